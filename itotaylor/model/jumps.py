"""Compound Poisson jumps: their rate, and the moments of their size."""

import itertools
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import sympy

from itotaylor.algebra.convert import to_form
from itotaylor.algebra.form import ONE, Form
from itotaylor.errors import FormulaError, ModelError
from itotaylor.model.formulas import as_list
from itotaylor.model.parser import parse_law

T = TypeVar("T")

LAWS = {"normal": ("mean", "standard deviation"), "exponential": ("mean",)}


@dataclass(frozen=True)
class JumpSize:
    """The law of one component of a jump: normal, exponential, fixed, or its first moments."""

    law: str
    arguments: tuple[sympy.Expr, ...]

    def moments(
        self,
        convert: Callable[[sympy.Expr], T],
        multiply: Callable[[T, T], T],
        add: Callable[[T, T], T],
    ) -> Iterator[T]:
        """E[J], E[J²], ... as far as they are known, in the arithmetic of the three functions."""
        arguments = list(map(convert, self.arguments))
        if self.law == "moments":
            yield from arguments
            return
        before, current = convert(sympy.S.One), arguments[0]
        for n in itertools.count(1):
            yield current
            following = multiply(current, arguments[0])
            if self.law == "normal":
                variance = multiply(arguments[1], arguments[1])
                spread = multiply(multiply(variance, convert(sympy.Integer(n))), before)
                following = add(following, spread)
            elif self.law == "exponential":
                following = multiply(following, convert(sympy.Integer(n + 1)))
            before, current = current, following

    def moment(self, n: int) -> Form:
        """E[J^n]."""
        if self.law == "moments" and n > len(self.arguments):
            raise ModelError(
                f"This needs the moment E[J^{n}] of the jump size, but jump_moments stops at "
                f"E[J^{len(self.arguments)}]. Give more moments, or a law as jump_size."
            )
        every = itertools.chain([ONE], self.moments(to_form, operator.mul, operator.add))
        return next(itertools.islice(every, n, None))


@dataclass(frozen=True)
class Jumps:
    """At `rate` per unit time, all states jump at once, by independent amounts."""

    rate: sympy.Expr
    sizes: tuple[JumpSize, ...]

    @property
    def formulas(self) -> list[sympy.Expr]:
        return [self.rate, *(argument for size in self.sizes for argument in size.arguments)]


def read_jumps(
    rate: Any,
    size: Any,
    moments: Any,
    dimension: int,
    symbols: Mapping[str, sympy.Symbol],
    read: Callable[[Any, str], sympy.Expr],
) -> Jumps | None:
    """The jumps of a model, from the arguments of `SDE`."""
    if rate is None and size is None and moments is None:
        return None
    if rate is None or (size is None) == (moments is None):
        raise ModelError("Jumps need jump_rate, and exactly one of jump_size and jump_moments.")
    if size is not None:
        sizes = [_read_size(entry, symbols, read) for entry in as_list(size) or [size]]
    else:
        rows = as_list(moments)
        if not rows:
            raise ModelError("jump_moments is a list: E[J], E[J^2], and so on.")
        nested = [as_list(row) or [row] for row in rows] if as_list(rows[0]) else [rows]
        sizes = [
            JumpSize("moments", tuple(read(entry, "jump_moments") for entry in row))
            for row in nested
        ]
    if len(sizes) != dimension:
        raise ModelError(
            f"The model has {dimension} state(s), but jump sizes for {len(sizes)}. Give one for "
            "each state, with 0 for a state that does not jump."
        )
    jumps = Jumps(read(rate, "jump_rate"), tuple(sizes))
    if jumps.rate.is_number and jumps.rate < 0:
        raise ModelError(f"The rate of the jumps is negative: {jumps.rate}.")
    for first, second, *_ in (s.arguments for s in sizes if s.law == "moments" and s.arguments[1:]):
        if first.is_number and second.is_number and second < first**2:
            raise ModelError(f"No law has E[J] = {first} and E[J^2] = {second}: E[J^2] ≥ E[J]^2.")
    return jumps


def _read_size(
    value: Any, symbols: Mapping[str, sympy.Symbol], read: Callable[[Any, str], sympy.Expr]
) -> JumpSize:
    if isinstance(value, JumpSize):
        law, arguments = value.law, list(value.arguments)
    else:
        try:
            parsed = parse_law(value, LAWS, symbols) if isinstance(value, str) else None
        except FormulaError as error:
            raise FormulaError(f"In jump_size: {error}") from None
        law, arguments = parsed or ("fixed", [value])
    if law in LAWS and len(arguments) != len(LAWS[law]):
        raise ModelError(f"Write the jump size as {law}({', '.join(LAWS[law])}).")
    if law not in (*LAWS, "moments") and (law != "fixed" or len(arguments) != 1):
        raise ModelError(f"A jump size is {' or '.join(LAWS)}, a fixed amount, or its moments.")
    return JumpSize(law, tuple(read(argument, "jump_size") for argument in arguments))
