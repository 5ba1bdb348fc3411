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
from itotaylor.algebra.quadrature import NoZero
from itotaylor.algebra.structure import Monomial
from itotaylor.errors import InputError, ModelError, quoted
from itotaylor.limits import require, whole_number
from itotaylor.locking import exclusive
from itotaylor.model.echo import echo_symbols, typed
from itotaylor.model.formulas import Formula, as_list
from itotaylor.model.sde import SDE, alphabetical
from itotaylor.model.values import exact_number, match
from itotaylor.notation.boxes import Box, joined
from itotaylor.notation.equations import Equation, display
from itotaylor.notation.glossary import Glossary
from itotaylor.notation.matrices import with_commas
from itotaylor.notation.style import LatexStyle, PlainStyle, Style

# How many times its own memory a result takes while it is laid out as a formula.
TYPESET = 15
_RELATIONS = {">=": r"\geq", "<=": r"\leq"}


@dataclass(frozen=True)
class Quantity:
    """D̃k ("km"), E[f] ("moment"), a central moment, or the true Dk in terms of measured ones.

    The stationary "autocovariance" and its "spectrum" are those of the `observable` at the later
    time with its `partner` at the earlier one. The "density" is that of the transition.
    """

    kind: Literal["km", "moment", "central", "true", "autocovariance", "spectrum", "density"]
    k: Monomial = ()
    observable: sympy.Expr | None = None
    partner: sympy.Expr | None = None

    @property
    def is_stationary(self) -> bool:
        return self.partner is not None

    @property
    def name(self) -> str:
        """The stem of an exported function's name."""
        stem = {"km": "d", "true": "true_d", "density": "log_density"}.get(self.kind, self.kind)
        return stem + "_".join(map(str, self.k))

    @property
    def factorial(self) -> int:
        return math.prod(map(math.factorial, self.k))

    def label(self, style: Style) -> str:
        powers = ",".join(map(str, self.k))
        plain = powers if len(self.k) == 1 else f"[{powers}]"
        if self.kind == "moment":
            inside = short_name(self.observable, style)
            return style.pick(f"E[{inside}]", rf"\langle {inside} \rangle")
        if self.is_stationary:
            pair = dict.fromkeys(short_name(f, style) for f in (self.observable, self.partner))
            if self.kind == "spectrum":
                return style.pick("spectrum[{}]", r"\mathcal{{S}}[{}]").format(", ".join(pair))
            return style.pick("cov[{}]", r"\mathcal{{C}}[{}]").format(", ".join(pair))
        if self.kind == "density":
            return style.pick("log ", r"\ln ") + density_letter(style)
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
        if self.is_stationary:
            f, g = style.expr(self.observable), style.expr(self.partner)
            covariance = f"stationary covariance of {f} at {now} + {lag} with {g} at {now}"
            if self.kind == "spectrum":
                return f"The Fourier transform, over all {lag}, of the {covariance}"
            return f"The {covariance}"
        if self.kind == "density":
            return (
                f"The logarithm of the density of the state at {now} + {lag}, given that at {now}"
            )
        if self.kind == "true":
            return f"The true D{self.k[0]}, from the coefficients measured at the lag {lag}"
        factors = []
        for x, power in zip(map(style.expr, sde.states), self.k, strict=True):
            later = f"{x}({now}+{lag})"
            centre = x if self.kind == "km" else f"E[{later}]"
            factors += [f"({later} - {centre})" + f"^{power}" * (power > 1)] * bool(power)
        divisor = f" / ({self.factorial} {lag})" if self.factorial > 1 else f" / {lag}"
        return f"E[{' '.join(factors)}]" + divisor * (self.kind == "km")


def short_name(f: sympy.Expr, style: Style) -> str:
    """The observable as it stands in a label: itself, or a name if it is long."""
    if style.width(text := style.expr(f)) < style.line / 4:
        return text
    return style.expr(style.glossary.symbol(("observable", f), "f g h", "φ ψ"))


def density_letter(style: Style) -> str:
    return style.expr(sympy.Symbol(style.glossary.letter("density", "p q ρ")))


def _conditions(condition: Any, style: Style) -> Box:
    cases = []
    for case in sorted(sympy.And.make_args(condition), key=style.expr):
        if isinstance(case, sympy.Gt | sympy.Ge | sympy.Lt | sympy.Le):
            case = case.reversed if case.lhs.is_number else case
            sign = style.pick(case.rel_op, _RELATIONS.get(case.rel_op, case.rel_op))
            cases.append(joined([typed(case.lhs, style), typed(case.rhs, style).wrap(f" {sign} ")]))
        elif isinstance(case, NoZero):
            f, low, high = case.args
            between = " < ".join(map(style.expr, (low, *f.variables, high)))
            words = style.pick(" != 0 for ", r" \neq 0 \text{ for } ")
            cases.append(typed(f.expr, style.with_arguments()).wrap(after=words + between))
        else:
            cases.append(Box(style.expr(case)))
    return with_commas(cases, style)


def condition_text(condition: Any) -> str:
    """The inequalities in one line of plain text."""
    return _conditions(condition, PlainStyle()).text


def condition_equation(condition: Any, style: Style) -> list[Equation]:
    """The line "if ...", unless the condition is always true."""
    if condition is sympy.true:
        return []
    return [Equation(style.pick("if", r"\text{if}"), _conditions(condition, style), "")]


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

    def text(self, style: PlainStyle) -> str:
        return "\n".join(filter(None, [self.lead, display(self.equations, style)]))


class Printable(ABC):
    """Anything that is derived from a model and can be shown and exported."""

    sde: SDE

    def sections(self, style: Style, brief: bool | None = None) -> list[Section]:
        """The displayed parts. `brief` leaves out all but the formula itself.

        By default a system, whose formulas are long, goes without general terms and limits.
        """
        style.glossary.reserve(self.names(), style.names.values())
        return self._sections(style, brief)

    @abstractmethod
    def _sections(self, style: Style, brief: bool | None) -> list[Section]: ...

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
        return "\n".join(section.text(style) for section in self.sections(style, brief=True))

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
        sections = self.sections(style, brief=True)
        shown = display([e for section in sections for e in section.equations], style, "aligned")
        shown = shown.replace("}\n\\begin", "}$$\n$$\\begin")
        return "\n\n".join(
            [f"$${shown}$$", *(section.lead for section in sections if section.lead)]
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
        given = self.quantity.observable, self.quantity.partner
        return tuple(dict.fromkeys(f for f in given if f is not None))

    @property
    def positional(self) -> tuple[sympy.Symbol, ...]:
        """The arguments of its function that go by position: the states, and then the lag."""
        return (*self.sde.states, self.sde.lag)

    @property
    def condition(self) -> Any:
        """Where the result holds, as a SymPy boolean. Elsewhere its functions give NaN."""
        return sympy.true

    @abstractmethod
    def as_expr(self) -> sympy.Expr:
        """The result as a SymPy expression."""

    def point(self, values: Mapping[Any, Any]) -> dict[sympy.Expr, sympy.Expr]:
        """The exact value of each argument, from a mapping by name."""
        arguments = {s.name: s for s in self.positional} | self.keywords()
        given = zip(arguments.items(), match(values, list(arguments)), strict=True)
        point = {argument: exact_number(value, name) for (name, argument), value in given}
        if point.get(self.sde.lag, 0) < 0:
            raise InputError(f"The lag {self.sde.lag} is negative: {float(point[self.sde.lag]):g}.")
        return point

    def _heading(self, style: Style) -> tuple[str, list[Equation]]:
        """The label, and the definition of f where the observable is too long for it."""
        names = {short_name(f, style): f for f in self.observables}
        definitions = [Equation(n, typed(f, style)) for n, f in names.items() if n != style.expr(f)]
        return self.quantity.label(style), definitions


def document_glossary(results: Iterable[Printable], latex: Iterable[str] = ()) -> Glossary:
    """The glossary for results that are shown together, after the equations of their models."""
    glossary, items = Glossary(), list(results)
    glossary.reserve((name for item in items for name in item.names()), latex)
    for sde in dict.fromkeys(item.sde for item in items):
        glossary.reserve(echo_symbols(sde), dict(sde.latex).values())
    return glossary


def require_room(results: Iterable[Printable], swelling: float, medium: str) -> None:
    """Refuse to write results whose text, `swelling` times their size, would not fit in memory."""
    size = sum(form.megabytes for result in results for form in result.forms())
    require("memory_mb", swelling * size, f"The megabytes to write this as {medium}")


def fresh_name(wanted: Iterable[str], taken: Iterable[str]) -> str:
    """The first of the wanted names, or of their numbered forms, that is not taken."""
    choices, used = list(wanted), set(taken)
    numbered = (f"{choices[0]}{n}" for n in itertools.count(1))
    return next(name for name in itertools.chain(choices, numbered) if name not in used)
