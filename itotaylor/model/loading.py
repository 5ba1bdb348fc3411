"""Model files, and the catalogue of named models."""

import inspect
import os
import re
import tomllib
from decimal import Decimal
from importlib import resources
from pathlib import Path
from typing import Any

from itotaylor.errors import (
    InputError,
    LimitError,
    ModelError,
    quoted,
    suggestion,
    warn_caller,
)
from itotaylor.files import read_text
from itotaylor.model.sde import SDE

FORMAT = 1
_CATALOGUE = resources.files("itotaylor.model") / "catalogue"
_KEYS = ["format", *inspect.signature(SDE).parameters]


def catalogue() -> list[str]:
    """The names that `load_model` knows."""
    return sorted(entry.name.removesuffix(".toml") for entry in _CATALOGUE.iterdir())


def load_model(source: str | os.PathLike[str]) -> SDE:
    """The model of a TOML file, whose keys are the arguments of `SDE`, or of a catalogue name.

    >>> load_model("cir").parameters
    (kappa, s, theta)
    """
    if not isinstance(source, str | os.PathLike) or "\0" in str(source):
        raise InputError(f"Expected a path or a name from the catalogue; got {quoted(source)}.")
    name = str(source).lower().replace("_", "-")
    if isinstance(source, str) and name in catalogue():
        return read_model((_CATALOGUE / f"{name}.toml").read_text(encoding="utf-8"))
    if not os.path.exists(source) and not Path(source).suffix:
        raise ModelError(
            f"{quoted(str(source))} is neither a file nor a model of the catalogue."
            f"{suggestion(name, catalogue())} The catalogue has {', '.join(catalogue())}."
        )
    text, guessed = read_text(source)
    try:
        return read_model(text, guessed)
    except (InputError, LimitError) as error:
        raise type(error)(f"{source}: {error}") from None


def read_model(text: str, guessed: bool = False) -> SDE:
    """The model in the text of a file. `guessed` says that its code page is not known."""
    # Word processors and web pages bring no-break spaces, which TOML takes only inside quotes.
    text = re.sub("(?m)^[^\"'#\n]*|\u00a0+$", lambda m: m[0].replace("\u00a0", " "), text)
    try:
        table = tomllib.loads(text.removesuffix("\x1a"), parse_float=Decimal)
    except tomllib.TOMLDecodeError as error:
        hint = 'Formulas go in straight quotes, as in drift = "-a*x", and LaTeX in single ones.'
        hint = "The file is not UTF-8: save it as that." if guessed else hint
        raise ModelError(f"This is not valid TOML: {error}. {hint}") from None
    except (RecursionError, ValueError, ArithmeticError):
        raise ModelError("The file holds a list that is too deep or a number too long.") from None
    for key in table:
        if key not in _KEYS:
            hint = suggestion(key, _KEYS) or f" The keys are {', '.join(_KEYS)}."
            raise ModelError(f"Unknown key {quoted(key)}.{hint}")
    version = table.pop("format", FORMAT)
    if version != FORMAT:
        raise ModelError(
            f"The file has format {quoted(version)}, but this release reads format {FORMAT}. "
            "A newer release of itotaylor may read it."
        )
    if isinstance(table.get("latex"), dict) and (misplaced := _model_keys(table)):
        raise ModelError(f"{misplaced[0]} stands under [latex]. Move it above that line.")
    if guessed:
        _require_known_letters(table)
    return SDE(**table)


def _model_keys(table: dict[str, Any]) -> list[str]:
    """Keys that TOML has put in the [latex] table although the model lacks them."""
    needed = ["drift"] + ["diffusion", "sigma"] * (
        "diffusion" not in table and "sigma" not in table
    )
    return [key for key in needed if key in table["latex"] and key not in table]


def _require_known_letters(table: dict[str, Any]) -> None:
    """In a legacy code page, only signs that the common ones share are safe in a formula."""
    for key, value in table.items():
        if re.search("[^\x00-\x7f\u00a0µ²³·×–]", str(value)):
            message = (
                f"The file is not UTF-8, so the letters in {key} = {quoted(value)} cannot be "
                "told for certain. Save it as UTF-8."
            )
            if key not in ("name", "description"):
                raise ModelError(message)
            warn_caller(message)
