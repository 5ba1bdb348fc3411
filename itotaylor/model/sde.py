"""The model: dX = D1 dt + sqrt(2 D2) dW, for n states and m noises."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from itotaylor.algebra.convert import require_smooth
from itotaylor.algebra.ring import natural_key
from itotaylor.errors import ModelError, quoted, suggestion
from itotaylor.locking import exclusive
from itotaylor.model.echo import echo
from itotaylor.model.formulas import callers_symbols, read_formula
from itotaylor.model.jumps import Jumps, read_jumps
from itotaylor.model.parts import (
    Matrix,
    Vector,
    checked_diffusion,
    half_square,
    read_calculus,
    read_matrix,
    read_states,
    read_symbol,
    read_text_field,
    read_vector,
)
from itotaylor.model.slips import warn_of_slips
from itotaylor.model.tokens import canonical
from itotaylor.notation import tex
from itotaylor.notation.style import LatexStyle, PlainStyle


class SDE:
    """A stochastic differential equation, dX = D1 dt + σ dW with D2 = σσᵀ/2.

    `drift` is D1. Give exactly one of `diffusion` (D2) and `sigma` (σ). A system takes lists:
    one drift for each state, and a matrix with one row for each state. With
    `calculus="stratonovich"` the equation is read in that sense and converted.

    Jumps come at `jump_rate`, with `jump_size` as "normal(mean, sd)", "exponential(mean)" or a
    fixed amount, or with `jump_moments` as the list E[J], E[J²], ... `latex` maps names of
    symbols to their LaTeX.

    >>> SDE(drift="-a1*x", diffusion="b0 + b2*x^2").parameters
    (a1, b0, b2)
    """

    states: tuple[sympy.Symbol, ...]
    time: sympy.Symbol
    lag: sympy.Symbol
    drift: Vector  # always in Itô's sense
    given_drift: Vector  # in the sense of `calculus`
    diffusion: Matrix
    sigma: Matrix | None  # None where the model gave the diffusion
    calculus: str
    jumps: Jumps | None
    name: str
    description: str
    latex: tuple[tuple[str, str], ...]

    @exclusive
    def __init__(
        self,
        drift: Any = None,
        diffusion: Any = None,
        *,
        sigma: Any = None,
        state: Any = None,
        time: str | sympy.Symbol = "t",
        lag: str | sympy.Symbol = "tau",
        calculus: str = "ito",
        jump_rate: Any = None,
        jump_size: Any = None,
        jump_moments: Any = None,
        name: str = "",
        description: str = "",
        latex: Mapping[str, str] | None = None,
    ) -> None:
        if drift is None:
            raise ModelError('The model has no drift. For none, give drift = "0".')
        if (diffusion is None) == (sigma is None):
            given = "neither diffusion nor sigma" if sigma is None else "both diffusion and sigma"
            raise ModelError(
                f"The model gives {given}. "
                "Give exactly one: diffusion is D2 in dX = D1 dt + sqrt(2 D2) dW, and "
                "sigma is the factor of dW."
            )
        symbols = callers_symbols(
            drift, diffusion, sigma, state, time, lag, jump_rate, jump_size, jump_moments
        )
        rates = read_vector(drift)
        states = read_states(state, len(rates), symbols)
        fields = vars(self)
        fields.update(states=states, calculus=read_calculus(calculus))
        fields.update(time=read_symbol(time, "time", symbols), lag=read_symbol(lag, "lag", symbols))
        fields.update(
            name=read_text_field(name, "name"),
            description=read_text_field(description, "description"),
        )

        @exclusive
        def read(value: Any, what: str) -> sympy.Expr:
            return read_formula(value, what, symbols, self.variables)

        fields["given_drift"] = tuple(read(rate, "the drift") for rate in rates)
        what = "diffusion" if sigma is None else "sigma"
        rows = read_matrix(diffusion if sigma is None else sigma, what, len(states))
        noise = tuple(tuple(read(entry, f"the {what}") for entry in row) for row in rows)
        fields["sigma"] = None if sigma is None else noise
        fields["diffusion"] = checked_diffusion(noise) if sigma is None else half_square(noise)
        fields["jumps"] = read_jumps(jump_rate, jump_size, jump_moments, len(states), symbols, read)
        self._check_names()
        fields["drift"] = self.given_drift if self.calculus == "ito" else self._ito_drift()
        fields["latex"] = self.checked_latex(latex)
        warn_of_slips(self.formulas, states)

    @property
    def dimension(self) -> int:
        return len(self.states)

    @property
    def noises(self) -> int:
        return len(self.sigma[0]) if self.sigma else self.dimension

    @property
    def variables(self) -> tuple[sympy.Symbol, ...]:
        """The states, then the time."""
        return (*self.states, self.time)

    @property
    def formulas(self) -> list[sympy.Expr]:
        """Every formula that the model was given."""
        noise = itertools.chain(*(self.sigma or self.diffusion))
        return [*self.given_drift, *noise, *(self.jumps.formulas if self.jumps else ())]

    @cached_property
    def parameters(self) -> tuple[sympy.Symbol, ...]:
        """In alphabetical order, without the states and the time."""
        found = {symbol for formula in self.formulas for symbol in formula.free_symbols}
        return alphabetical(found - set(self.variables))

    @property
    def time_dependent(self) -> bool:
        return any(formula.has(self.time) for formula in self.formulas)

    @property
    def jumping_states(self) -> tuple[sympy.Symbol, ...]:
        """The states that a jump moves."""
        sizes = zip(self.states, self.jumps.sizes, strict=True) if self.jumps else ()
        return tuple(x for x, size in sizes if any(argument != 0 for argument in size.arguments))

    @cached_property
    def functions(self) -> tuple[sympy.Expr, ...]:
        """The unspecified functions, such as D1(x)."""
        found = {f for formula in self.formulas for f in formula.atoms(AppliedUndef)}
        return tuple(sorted(found, key=lambda f: natural_key(str(f))))

    @property
    def names(self) -> list[str]:
        """Every name in use."""
        symbols = (*self.states, self.time, self.lag, *self.parameters)
        return [symbol.name for symbol in symbols] + [f.func.__name__ for f in self.functions]

    @exclusive
    def read(self, formula: Any, what: str = "the formula") -> sympy.Expr:
        """A further formula in the symbols of this model."""
        symbols = {s.name: s for s in (*self.variables, self.lag, *self.parameters)}
        expr = read_formula(formula, what, symbols, self.variables)
        expr = expr.xreplace({s: symbols.get(s.name, s) for s in expr.free_symbols})
        self._check_lag(expr)
        return expr

    def _check_lag(self, formula: sympy.Expr) -> None:
        lag = self.lag.name
        for symbol in formula.free_symbols:
            if symbol.name == lag or {symbol.name, lag} == {"τ", "tau"}:
                raise ModelError(
                    f"{symbol.name} is ambiguous: it stands in a formula, but it also names the "
                    'sampling lag. Rename the parameter, or the lag with lag="h" or --lag h.'
                )

    def _check_names(self) -> None:
        for formula in self.formulas:
            self._check_lag(formula)
        names = self.names
        for name in names:
            if names.count(name) > 1:
                raise ModelError(
                    f"The name {quoted(name)} has two uses among the states, the time (time=, "
                    "--time), the lag (lag=, --lag), the parameters and the unspecified functions."
                )

    def checked_latex(
        self, latex: Any, others: tuple[str, ...] = ()
    ) -> tuple[tuple[str, str], ...]:
        """A user's LaTeX for symbols, checked against the names in use."""
        if not isinstance(latex, Mapping | None):
            raise ModelError(f"latex maps names to LaTeX; got {quoted(latex)}.")
        names, pairs = [*self.names, *others], {}
        for key, value in (latex or {}).items():
            name = str(key) if str(key) in names else canonical(str(key))
            if name not in names:
                raise ModelError(
                    f"LaTeX is given for {quoted(name)}, which the model does not use."
                    + suggestion(name, names)
                )
            pairs[name] = tex.check_symbol(name, read_text_field(value, f"LaTeX for {name}"))
        return tuple(sorted(pairs.items()))

    def _ito_drift(self) -> Vector:
        if self.sigma is None and self.dimension > 1:
            raise ModelError("A Stratonovich system needs sigma: its diffusion does not fix it.")
        for entry, x in itertools.product(
            itertools.chain(*(self.sigma or self.diffusion)), self.states
        ):
            require_smooth(entry, x)
        if self.sigma is None:
            return (self.given_drift[0] + self.diffusion[0][0].diff(self.states[0]) / 2,)
        return tuple(
            rate
            + sum(
                other[j] * row[j].diff(x) / 2
                for x, other in zip(self.states, self.sigma, strict=True)
                for j in range(self.noises)
            )
            for rate, row in zip(self.given_drift, self.sigma, strict=True)
        )

    def _key(self) -> tuple[Any, ...]:
        equation = (self.given_drift, self.diffusion, self.sigma, self.calculus, self.jumps)
        return *equation, self.variables, self.lag, self.name, self.description, self.latex

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, SDE) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A model cannot be changed. Make a new SDE.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    def latex_style(
        self, line: float = 345, latex: Mapping[str, str] | None = None, names: Sequence[str] = ()
    ) -> LatexStyle:
        """For the model's own names, or for `names` where a result adds some."""
        chosen = dict(self.latex) | dict(latex or {})
        return LatexStyle(tex.symbol_table(names or self.names, chosen), line)

    @exclusive
    def __repr__(self) -> str:
        return echo(self, PlainStyle())

    @exclusive
    def _repr_latex_(self) -> str:
        return f"$${echo(self, self.latex_style(600), 'aligned')}$$"


def alphabetical(symbols: Any) -> tuple[sympy.Symbol, ...]:
    """Sorted by name, whatever the case."""
    return tuple(sorted(symbols, key=lambda symbol: (symbol.name.casefold(), symbol.name)))
