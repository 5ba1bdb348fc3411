"""One step of dX = (c + βX) dt + sqrt(2D) dW + J dN, through its generating function.

Apart from the flow of the drift, the step is Y = G + Σ exp(β(τ − t_k)) J_k, with G normal. So

    log E exp(zY) = z² Var(G)/2 + Λ(z) − λτ,    Λ(z) = λ ∫ E exp(z exp(βs) J) ds over 0 < s < τ.

A model whose drift, noise and fixed jump are all proportional to X has this form in log |X|.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
import sympy
from numpy.polynomial import legendre
from scipy.special import exprel

from itotaylor.errors import ConvergenceError, ModelError
from itotaylor.locking import exclusive
from itotaylor.model.laws import EVERY_LAW, Lognormal
from itotaylor.model.sde import SDE
from itotaylor.numeric.coefficients import numeric_formula
from itotaylor.numeric.transitions.lags import require_autonomous
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.jump_laws import SIZE_LAWS

_NORMAL_REACH = 8.5  # standard deviations, past which the weight is below rounding
_CONTOUR_SHIFT = 2.0  # it costs a factor exp(shift²/2) in rounding
_NODES_IN_SHIFT = 6  # the trapezoidal rule's error is then about exp(−12π)
_LARGEST_LOG_SD = 5.0

_gauss = lru_cache(maxsize=32)(legendre.leggauss)


def _lognormal_transform(z: Any, mean: float, deviation: float) -> Any:
    """E exp(zJ) for Re z ≤ 0, on a contour in log J along which the integrand hardly turns."""
    deviation = abs(deviation)
    if deviation > _LARGEST_LOG_SD:
        raise ConvergenceError("The lognormal jumps spread over too many orders of magnitude.")
    shift = _CONTOUR_SHIFT / max(1, _CONTOUR_SHIFT * deviation / (math.pi / 2))
    step, total = shift / _NODES_IN_SHIFT, np.zeros(np.shape(z), dtype=complex)
    count = math.ceil(_NORMAL_REACH / step)
    turned = np.real(z) + 1j * np.abs(np.imag(z))
    for t in step * np.arange(-count, count + 1) + 1j * shift:
        total += np.exp(turned * np.exp(mean + deviation * t) - t * t / 2)
    return np.where(np.imag(z) < 0, total.conj(), total) * step / math.sqrt(2 * math.pi)


@cache
@exclusive
def _transform(name: str, count: int) -> Callable[..., Any]:
    """E exp(zJ) as a function of complex z and of the law's arguments."""
    z, *arguments = sympy.symbols(f"z a:{count}")
    law = EVERY_LAW[name](*arguments)
    if isinstance(law, Lognormal):
        return _lognormal_transform
    # The formula is the law's own, in our symbols: none of a user's text is in it.
    function: Callable[..., Any] = sympy.lambdify(
        [z, *arguments], law.generating_function(z), "numpy"
    )
    return function


@dataclass(frozen=True)
class JumpStep:
    """The law of Y at given values of the parameters."""

    slope: float
    diffusion: float
    rate: float
    transform: Callable[[Any], Any]
    size_mean: float
    size_deviation: float
    tail_scales: tuple[float, ...]
    heavy_tailed: bool

    def variance(self, lag: Any) -> Any:
        """Of the normal part."""
        return 2 * self.diffusion * lag * exprel(2 * self.slope * lag)

    def exponent(self, z: Any, lag: float, nodes: int) -> Any:
        """Λ(z), by a Gauss–Legendre sum over the time of the jump."""
        places, weights = _gauss(nodes if self.slope else 1)
        decays = np.exp(self.slope * lag * (1 + places) / 2)
        terms = (w * self.transform(z * decay) for w, decay in zip(weights, decays, strict=True))
        return self.rate * lag / 2 * sum(terms)

    def log_generating(self, tilt: Any, exponent: Any, lag: float) -> Any:
        """log E[exp(θY); at least one jump], from Λ(θ)."""
        normal = self.variance(lag) * tilt**2 / 2
        return normal + exponent - self.rate * lag + np.log(-np.expm1(-exponent))

    def steepest_tilt(self, side: float, lag: float) -> float:
        """The bound on |θ|, with the sign of `side`, below which E exp(θY) can be used."""
        if self.heavy_tailed:
            return 0.0
        scale = max((side * b for b in self.tail_scales), default=0.0)
        return math.exp(-max(self.slope * lag, 0)) / scale if scale > 0 else math.inf

    def extent(self, lag: float) -> tuple[float, float]:
        """Roughly, the mean and the standard deviation of Y given that there is a jump."""
        count, growth = self.rate * lag, math.exp(max(self.slope * lag, 0))
        mean = self.size_mean * exprel(self.slope * lag) / exprel(-count)
        square = (self.size_mean**2 + self.size_deviation**2) * growth**2
        return mean, math.sqrt(
            self.variance(lag) + square * (1 + count * exprel(-2 * abs(self.slope) * lag))
        )


class JumpModel:
    """A model's formulas, read as those of such a step. Any other model is refused."""

    @exclusive
    def __init__(self, sde: SDE) -> None:
        require_autonomous(sde)
        if sde.jumps is None or sde.dimension != 1:
            raise ModelError("The density of a step with jumps needs one state, and jumps.")
        (x,), (size,), rate = sde.states, sde.jumps.sizes, sde.jumps.rate
        drift, diffusion, arguments = sde.drift[0], sde.diffusion[0][0], size.arguments
        if size.law == "moments":
            raise ModelError("The density of a step needs the law of the jumps, not their moments.")
        if diffusion == 0:
            raise ModelError("Without a diffusion, a step with no jump has no density.")
        shares = [sympy.cancel(f) for f in (drift / x, diffusion / x**2, arguments[0] / x)]
        self.proportional = size.law == "fixed" and not any(f.has(x) for f in shares)
        if self.proportional:
            drift, diffusion = shares[0] - shares[1], shares[1]
            arguments = (sympy.log(1 + shares[2]),)
        slope = sympy.expand(drift.diff(x))
        for clause, formulas in {
            "the drift is not affine in": [slope],
            "the diffusion depends on": [diffusion],
            "the rate of the jumps depends on": [rate],
            "the size of the jumps depends on": arguments,
        }.items():
            if any(formula.has(x) for formula in formulas):
                raise ModelError(
                    f"The density of a step with jumps is not available where {clause} {x}. It "
                    "needs an affine drift with all else constant, or a drift, a noise and a fixed "
                    "jump that are all proportional to the state."
                )
        self._name, law = size.law, EVERY_LAW[size.law](*arguments)
        self._heavy_tailed = law.heavy_tailed
        self._drift = numeric_formula(drift, (x, *sde.parameters))
        self._conditions = [
            (c, numeric_formula(c.quantity, sde.parameters)) for c in law.conditions()
        ]
        self._groups = [
            [numeric_formula(formula, sde.parameters) for formula in group]
            for group in ((slope, diffusion, rate), arguments, law.tail_scales())
        ]

    def step(self, values: Sequence[float]) -> JumpStep:
        """The law of Y, if a process has these values."""
        own, arguments, scales = ([float(f(*values)) for f in group] for group in self._groups)
        slope, diffusion, rate = own
        if not np.isfinite([*own, *arguments]).all():
            raise ConvergenceError("At these values the model's coefficients are not finite.")
        if diffusion <= 0:
            raise ConvergenceError("At these values the diffusion is not positive.")
        if rate < 0:
            raise ConvergenceError("At these values the rate of the jumps is negative.")
        for condition, formula in self._conditions:
            value = float(formula(*values))
            if not 0 <= value <= (condition.high or math.inf):
                raise ConvergenceError(f"At these values {condition.complaint(value)}.")
        with np.errstate(all="ignore"):
            size = SIZE_LAWS[self._name](*map(np.array, arguments)).mean_and_deviation()
        function = _transform(self._name, len(arguments))

        def transform(z: Any) -> Any:
            return function(z, *arguments)

        mean, deviation = map(float, size)
        return JumpStep(
            slope, diffusion, rate, transform, mean, deviation, tuple(scales), self._heavy_tailed
        )

    def flow(self, starts: Array, lags: Array, slope: float, values: Sequence[float]) -> Array:
        """How far the drift alone moves each start."""
        return np.asarray(self._drift(starts, *values) * lags * exprel(slope * lags))
