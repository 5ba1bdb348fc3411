"""A model as a function of its free parameters θ."""

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from itotaylor.algebra.kinks import KINKS, SWITCHES, by_sign
from itotaylor.errors import InputError
from itotaylor.inference.fitting.parameters import Parameters
from itotaylor.locking import exclusive
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import numeric_formula

Array = NDArray[np.float64]
Function = Callable[..., Any]

_X = sympy.Symbol("x")


class _Compiled(NamedTuple):
    """Functions of x and θ. Each pair is for D1 and D2."""

    coefficients: list[Function]
    gradient: list[list[Function]]
    taylor: list[Function] | None  # D1, D1', D2, D2', D2''/2, if that is all there is
    powers: dict[int, float]  # the model is linear in these powers of these parameters
    offset: list[Function]  # the model without them
    columns: list[list[Function]]  # what each of them multiplies


class Family(Parameters):
    """The coefficients D1 and D2 for every value of the parameters that are not fixed."""

    def __init__(
        self, sde: SDE, fixed: Mapping[Any, Any] | None, bounds: Mapping[Any, Any] | None
    ) -> None:
        super().__init__(sde, fixed, bounds)
        self._compiled = _compile(sde, tuple(self.fixed.items()))

    @property
    def closes(self) -> bool:
        """Whether the moments have a closed form."""
        return self._compiled.taylor is not None

    @property
    def linear(self) -> list[int]:
        """The parameters that `project` finds without a search."""
        return list(self._compiled.powers)

    def coefficient(self, k: int, theta: Array, x: Array) -> Array:
        """D1 or D2."""
        return np.asarray(self._compiled.coefficients[k - 1](x, *theta))

    def coefficients(self, theta: Array, x: Array) -> Array:
        """By (D1 or D2, point). A stack of θ adds a first axis."""
        return _stacked(self._compiled.coefficients, theta, x)

    def gradient(self, theta: Array, x: Array) -> Array:
        """By (D1 or D2, point, parameter)."""
        slopes = np.stack([_stacked(pair, theta, x) for pair in self._compiled.gradient], axis=-1)
        return np.where(np.isfinite(slopes), slopes, 0)  # x^g log x at 0

    def taylor(self, theta: Array, centre: float) -> Array:
        """D1, D1', D2, D2' and D2''/2 at one point, for a model that `closes`."""
        return np.array([f(centre, *theta) for f in self._compiled.taylor or ()])

    def project(self, thetas: Array, x: Array, targets: Array, weights: Array) -> Array:
        """For each target and each θ, that θ with the linear parameters that best meet the target.

        `thetas` is by (candidate, parameter), `targets` by (target, D1 or D2, point).
        """
        found = np.repeat(thetas[None], len(targets), axis=0)
        if not self.linear:
            return found
        columns = [weights * _stacked(pair, thetas, x) for pair in self._compiled.columns]
        design = np.stack(columns, axis=-1).reshape(len(thetas), -1, len(columns))
        design = np.where(np.isfinite(design), design, 0)
        sizes = np.abs(design).max(axis=1, keepdims=True)
        sizes[sizes == 0] = 1
        rest = weights * (targets[:, None] - _stacked(self._compiled.offset, thetas, x))
        inverse = np.linalg.pinv(design / sizes, rcond=1e-13)
        solved = (inverse @ rest.reshape(*found.shape[:2], -1, 1))[..., 0] / sizes[:, 0]
        for column, (index, power) in enumerate(self._compiled.powers.items()):
            value = solved[..., column]
            sign = np.sign(value) if power % 2 == 1 else np.where(thetas[:, index] < 0, -1, 1)
            found[..., index] = sign * np.abs(value) ** (1 / power)
        return found.clip(self.lower, self.upper)


def _stacked(pair: Sequence[Function], theta: Array, x: Array) -> Array:
    values = theta if theta.ndim == 1 else theta.T[..., None]
    return np.stack([f(x, *values) for f in pair], axis=-2)


@lru_cache(maxsize=64)
@exclusive
def _compile(sde: SDE, fixed: tuple[tuple[str, float], ...]) -> _Compiled:
    # Fixed values go into the formulas, where an exponent of 1/2 may give a closed form.
    numbers = {name: sympy.Rational(Fraction(repr(value))) for name, value in fixed}
    free = [symbol for symbol in sde.parameters if symbol.name not in numbers]
    thetas = [sympy.Symbol(f"p{i}") for i in range(len(free))]
    renamed = {sde.states[0]: _X, **dict(zip(free, thetas, strict=True))}
    renamed |= {s: numbers[s.name] for s in sde.parameters if s.name in numbers}
    model = [sde.drift[0].xreplace(renamed), sde.diffusion[0][0].xreplace(renamed)]
    if any(f.has(sympy.zoo, sympy.nan, sympy.oo, sympy.I) for f in model):
        raise InputError("With these fixed values, the drift or the diffusion is not defined.")

    def compiled(formulas: Sequence[sympy.Expr]) -> list[Function]:
        return [numeric_formula(formula, (_X, *thetas)) for formula in formulas]

    taylor = _taylor(*model)
    powers, linear = _separate(model, thetas)
    return _Compiled(
        compiled(model),
        [compiled([_slope(f, p) for f in model]) for p in thetas],
        compiled(taylor) if taylor else None,
        powers,
        compiled([f.xreplace({thetas[i]: sympy.S.Zero for i in powers}) for f in linear]),
        [compiled([_slope(f, thetas[i]) for f in linear]) for i in powers],
    )


def _slope(formula: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """The derivative for real arguments, away from the kinks."""
    signs: dict[sympy.Expr, sympy.Symbol] = {}

    def sign(argument: sympy.Expr) -> sympy.Symbol:
        return signs.setdefault(argument, sympy.Dummy())

    while formula.has(*SWITCHES):
        formula = formula.replace(lambda part: isinstance(part, SWITCHES), by_sign)
    smooth = formula.replace(sympy.Abs, lambda u: u * sign(u)).replace(sympy.sign, sign)
    slope = smooth.diff(symbol)
    for argument, stand_in in reversed(signs.items()):
        slope = slope.xreplace({stand_in: sympy.sign(argument, evaluate=False)})
    return slope


def _taylor(drift: sympy.Expr, diffusion: sympy.Expr) -> list[sympy.Expr] | None:
    if not (drift.is_polynomial(_X) and diffusion.is_polynomial(_X)):
        return None
    slope, tilt = _slope(drift, _X), _slope(diffusion, _X)
    bend = _slope(tilt, _X) / 2
    return None if slope.has(_X) or bend.has(_X) else [drift, slope, diffusion, tilt, bend]


def _separate(
    model: list[sympy.Expr], thetas: list[sympy.Symbol]
) -> tuple[dict[int, float], list[sympy.Expr]]:
    """Powers such as s² or 1/T in which the model is jointly linear, and the model in those."""
    powers: dict[int, float] = {}
    # In kappa*(theta - x) the rate goes first: the data suggest values for the level.
    for p in sorted(thetas, key=lambda p: not any(_slope(f, p).has(_X) for f in model)):
        found = {e for f in model for e in f.atoms(sympy.Pow) if e.base == p}
        trial, power = model, sympy.S.One
        if len(found) == 1:
            (term,) = found
            if term.exp.is_Rational and not any(f.xreplace({term: _X}).has(p) for f in model):
                trial, power = [f.xreplace({term: p}) for f in model], term.exp
        kinked = any(e.has(p) for f in trial for e in f.atoms(*KINKS))
        if not kinked and not any(_slope(f, p).has(p, *(thetas[i] for i in powers)) for f in trial):
            model, powers[thetas.index(p)] = trial, float(power)
    return powers, model
