"""What all derived results share: the quantity that they give, and its arguments."""

from __future__ import annotations

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import sympy
from sympy.core.function import AppliedUndef

from itotaylor.algebra.form import Form
from itotaylor.algebra.structure import Monomial
from itotaylor.errors import InputError, ModelError, quoted
from itotaylor.limits import require, whole_number
from itotaylor.locking import exclusive
from itotaylor.model.echo import typed
from itotaylor.model.formulas import Formula, as_list
from itotaylor.model.sde import SDE, alphabetical
from itotaylor.model.values import exact_number, match
from itotaylor.notation.equations import Equation, display
from itotaylor.notation.style import LatexStyle, PlainStyle, Style

# How many times its own memory a result takes while it is laid out as a formula.
TYPESET = 15


@dataclass(frozen=True)
class Quantity:
    """D̃k ("km"), E[f] ("moment"), a central moment, or the true Dk in terms of measured ones."""

    kind: Literal["km", "moment", "central", "true"]
    k: Monomial = ()
    observable: sympy.Expr | None = None

    @property
    def name(self) -> str:
        """The stem of an exported function's name."""
        stem = {"km": "d", "true": "true_d"}.get(self.kind, self.kind)
        return stem + "_".join(map(str, self.k))

    @property
    def factorial(self) -> int:
        return math.prod(map(math.factorial, self.k))

    def label(self, style: Style) -> str:
        powers = ",".join(map(str, self.k))
        plain = powers if len(self.k) == 1 else f"[{powers}]"
        if self.kind == "moment":
            inside = style.expr(self.observable)
            inside = inside if style.width(inside) < style.line / 4 else "f"
            return style.pick(f"E[{inside}]", rf"\langle {inside} \rangle")
        if self.kind == "central":
            return style.pick(f"central{plain}", rf"\mathrm{{M}}_{{{powers}}}")
        if self.kind == "true":
            return style.pick(f"D{plain}", f"D_{{{powers}}}")
        return style.pick(f"D̃{plain}", rf"\tilde{{D}}_{{{powers}}}")

    def definition(self, sde: SDE) -> str:
        """In plain text, for the documentation of exported code."""
        style = PlainStyle()
        lag, now = style.expr(sde.lag), style.expr(sde.time)
        if self.kind == "moment":
            return f"E[{style.expr(self.observable)}] at {now} + {lag}, given the state at {now}"
        if self.kind == "true":
            return f"The true D{self.k[0]}, from the coefficients measured at the lag {lag}"
        factors = []
        for x, power in zip(map(style.expr, sde.states), self.k, strict=True):
            later = f"{x}({now}+{lag})"
            centre = x if self.kind == "km" else f"E[{later}]"
            factors += [f"({later} - {centre})" + f"^{power}" * (power > 1)] * bool(power)
        divisor = f" / ({self.factorial} {lag})" if self.factorial > 1 else f" / {lag}"
        return f"E[{' '.join(factors)}]" + divisor * (self.kind == "km")


def read_k(sde: SDE, k: Any) -> Monomial:
    """k as one power for each state."""
    entries = as_list(k)
    if len(entries := [k] if entries is None else entries) != sde.dimension:
        raise InputError(
            f"k needs one power for each of the states {', '.join(map(str, sde.states))}; "
            f"got {quoted(k)}."
        )
    powers = tuple(whole_number(entry, "k", least=int(len(entries) == 1)) for entry in entries)
    if not any(powers):
        raise InputError("k must have a power that is not zero.")
    require("k", sum(powers), "The degree k")
    return powers


def every_k(sde: SDE, max_k: int) -> list[Monomial]:
    """Every k up to a total degree, lowest first."""
    max_k, n = whole_number(max_k, "max_k", least=1), sde.dimension
    require("k", max_k, "The degree k")
    require("indices", math.comb(max_k + n, n), "The number of mixed moments")
    return [
        tuple(map(choice.count, range(n)))
        for degree in range(1, max_k + 1)
        for choice in itertools.combinations_with_replacement(range(n), degree)
    ]


def moment_of(sde: SDE, f: Formula) -> Quantity:
    return Quantity("moment", observable=sde.read(f, "the observable"))


def is_specified(sde: SDE, quantity: Quantity) -> bool:
    """Whether the quantity is a mean of known formulas, and not only a series."""
    unknown = quantity.observable is not None and quantity.observable.atoms(AppliedUndef)
    return not (sde.functions or unknown or quantity.kind == "true")


class Section(NamedTuple):
    """One displayed part of a result, and the words that lead to it."""

    name: str
    lead: str
    equations: list[Equation]


class Printable(ABC):
    """Anything that is derived from a model and can be shown and exported."""

    sde: SDE

    @abstractmethod
    def sections(self, style: Style, brief: bool = False) -> list[Section]:
        """The displayed parts. `brief` leaves out all but the formula itself."""

    @abstractmethod
    def forms(self) -> Iterable[Form]:
        """The forms that it consists of."""

    @property
    def observables(self) -> tuple[sympy.Expr, ...]:
        return ()

    def keywords(self) -> dict[str, sympy.Expr]:
        """What needs a value besides the states and the lag, by name, in alphabetical order.

        That is every parameter, the time if it occurs, and the values of unspecified functions:
        D1, D1_x, D1_xx and so on.
        """
        sde = self.sde
        formulas = [*sde.formulas, *self.observables]
        symbols = {s for formula in formulas for s in formula.free_symbols} - set(sde.states)
        found = {symbol.name: symbol for symbol in symbols}
        if any(formula.atoms(AppliedUndef) for formula in formulas):
            bases = {g.base for form in self.forms() for g in form.generators}
            for jet in {j for base in bases for j in base.atoms(AppliedUndef, sympy.Derivative)}:
                function, by = (jet.expr, jet.variables) if jet.is_Derivative else (jet, ())
                name = function.func.__name__ + "_" * bool(by) + "".join(v.name for v in by)
                if found.setdefault(name, jet) != jet:
                    raise ModelError(f"The name {name} would stand for two different things.")
        return {s.name: found[s.name] for s in alphabetical(map(sympy.Symbol, found))}

    def names(self) -> list[str]:
        """Every name in use, the observable's too."""
        extra = {symbol.name for f in self.observables for symbol in f.free_symbols}
        return self.sde.names + sorted(extra - set(self.sde.names))

    def latex_style(self, line: float, latex: Mapping[str, str] | None = None) -> LatexStyle:
        return self.sde.latex_style(line, latex, self.names())

    def count_terms(self, enough: int) -> int:
        """The number of terms, or as soon as it is past `enough`, the number so far."""
        count = 0
        for form in self.forms():
            if (count := count + len(form)) > enough:
                break
        return count

    @exclusive
    def text(self, style: PlainStyle) -> str:
        """The formula itself, as plain text."""
        require_room([self], TYPESET, "text")
        return "\n".join(display(s.equations, style) for s in self.sections(style, brief=True))

    def __str__(self) -> str:
        return self.text(PlainStyle())

    def __repr__(self) -> str:
        count = sum(len(form) for form in self.forms())
        if count > 2000:
            return f"<{type(self).__name__} with {count:,} terms; print() shows it>"
        return str(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    @exclusive
    def _repr_latex_(self) -> str | None:
        if self.count_terms(2000) > 2000:
            return None
        style = self.latex_style(520)
        equations = [e for section in self.sections(style, brief=True) for e in section.equations]
        return (
            "$$"
            + display(equations, style, "aligned").replace("}\n\\begin", "}$$\n$$\\begin")
            + "$$"
        )


@dataclass(frozen=True, repr=False)
class Result(Printable):
    """A function of the states, the lag and the parameters."""

    sde: SDE
    quantity: Quantity

    @property
    def k(self) -> int | Monomial | None:
        """A number in one dimension, a tuple in more, and None for the mean of an observable."""
        k = self.quantity.k
        return k[0] if len(k) == 1 else k or None

    @property
    def observables(self) -> tuple[sympy.Expr, ...]:
        return () if self.quantity.observable is None else (self.quantity.observable,)

    @abstractmethod
    def as_expr(self) -> sympy.Expr:
        """The result as a SymPy expression."""

    def point(self, values: Mapping[Any, Any]) -> dict[sympy.Expr, sympy.Expr]:
        """The exact value of each argument, from a mapping by name."""
        arguments = {s.name: s for s in (*self.sde.states, self.sde.lag)} | self.keywords()
        given = zip(arguments.items(), match(values, list(arguments)), strict=True)
        point = {argument: exact_number(value, name) for (name, argument), value in given}
        if point[self.sde.lag] < 0:
            raise InputError(f"The lag {self.sde.lag} is negative: {float(point[self.sde.lag]):g}.")
        return point

    def _heading(self, style: Style) -> tuple[str, list[Equation]]:
        """The label, and the definition of f where the observable is too long for it."""
        label = self.quantity.label(style)
        named = [f for f in self.observables if style.expr(f) not in label]
        return label, [Equation("f", typed(f, style)) for f in named]


def require_room(results: Iterable[Printable], swelling: float, medium: str) -> None:
    """Refuse to write results whose text, `swelling` times their size, would not fit in memory."""
    size = sum(form.megabytes for result in results for form in result.forms())
    require("memory_mb", swelling * size, f"The megabytes to write this as {medium}")


def fresh_name(wanted: Iterable[str], taken: Iterable[str]) -> str:
    """The first of the wanted names, or of their numbered forms, that is not taken."""
    choices, used = list(wanted), set(taken)
    numbered = (f"{choices[0]}{n}" for n in itertools.count(1))
    return next(name for name in itertools.chain(choices, numbered) if name not in used)
