"""The best maximum of a likelihood over a few starts, or the reason why there is none."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import sympy
from numpy.typing import NDArray

from itotaylor.errors import ConvergenceError, ModelError, listed
from itotaylor.inference.fitting.likelihood.covariance import Errors, errors, undetermined
from itotaylor.inference.fitting.likelihood.maximiser import Local, Maximum, maximise, totals
from itotaylor.inference.fitting.likelihood.problem import Likelihood, Observations, Unknowns
from itotaylor.inference.fitting.likelihood.route import Route
from itotaylor.inference.fitting.likelihood.scales import Scales, correlation_time, scales
from itotaylor.inference.fitting.likelihood.search import starts
from itotaylor.runtime.arrays import Array

_PILOT = 20_000  # values of a longer record, on which the search is made first
_SAME = 0.1  # two maxima within this are taken for one
_MOST_COSTLY_STARTS = 2
# A noise and an exposure are not told apart if the exposure's error exceeds this share of a lag.
_VAGUE = 0.25


class NoStartError(ConvergenceError):
    """The likelihood was defined nowhere. `theta` and the `units` of the states are plausible."""

    def __init__(self, theta: Array, units: Array) -> None:
        super().__init__("No parameters were found at which the model gives the data any chance.")
        self.theta, self.units = theta, units


class Optimum(NamedTuple):
    likelihood: Likelihood
    local: Local
    errors: Errors
    units: Array  # the sizes of the states
    unsigned: NDArray[np.bool_]  # the unknowns whose sign the model leaves open


def _positive(likelihood: Likelihood, theta: Array) -> tuple[Array, NDArray[np.bool_]]:
    """With each sign positive that does not matter, and which those are.

    The strength of a noise may change its sign together with one other unknown, such as a
    correlation.
    """
    unknowns, single = likelihood.unknowns, np.eye(len(theta), dtype=bool)
    factors = {
        f
        for i, row in enumerate(unknowns.sde.diffusion)
        for f in sympy.Mul.make_args(sympy.factor_terms(row[i].expand()))
    }
    strengths = [
        i
        for i, name in enumerate(unknowns.names)
        if theta[i] < 0 and any(f.is_Pow and str(f.base) == name for f in factors)
    ]
    flips = np.array([*single, *(single[i] | other for i in strengths for other in single)])
    flipped = np.where(flips, -theta, theta)
    allowed = (
        (unknowns.lower <= flipped) & (flipped <= unknowns.upper) & ~(flips & (theta == 0))
    ).all(axis=1)
    values = totals(likelihood, np.vstack([theta, flipped[allowed]]))
    same = flips[allowed][np.isclose(values[1:], values[0], rtol=1e-13, atol=1e-9)]
    unsigned = same[same.sum(axis=1) == 1].any(axis=0)
    theta = np.where(unsigned, np.abs(theta), theta)
    for i, flip in itertools.product(strengths, same):
        if theta[i] < 0 and flip[i]:
            theta = np.where(flip, -theta, theta)
    return theta, unsigned


def _confounded(unknowns: Unknowns) -> ModelError:
    record = unknowns.record
    return ModelError(
        f"The data cannot tell the noise {listed(record.noise_names)} from the exposure "
        f"{record.exposure}: a longer exposure is undone by more noise. Give one of them as a "
        "number. The exposure is a setting of the instrument, and often the whole lag."
    )


def _require_determined(likelihood: Likelihood, local: Local) -> None:
    unknowns = likelihood.unknowns
    if not (idle := undetermined(likelihood, local)).any():
        return
    if (idle & unknowns.is_noise).any() and (idle & unknowns.of_record & ~unknowns.is_noise).any():
        raise _confounded(unknowns)
    where = f"at {unknowns.describe(local.theta)}"
    if idle.sum() == 1:
        raise ModelError(
            f"The parameter {unknowns.listed(idle)} cannot be determined: {where}, it has no "
            "effect on what is recorded. Remove it, or fix it with fixed= (--fix)."
        )
    raise ModelError(
        f"The parameters {unknowns.listed(idle)} cannot be told apart: {where}, a change in one is "
        "undone by the others in what is recorded. Merge them, or fix one with fixed= (--fix)."
    )


def _searched(
    make: Callable[[Observations], Likelihood],
    data: Observations,
    thetas: Iterable[Array],
    sizes: Array,
    is_convincing: Callable[[Likelihood, Array], bool],
    progress: Callable[[], None],
) -> tuple[Likelihood, Maximum] | None:
    """A further start is tried only while the fit is in doubt and no maximum has come twice."""
    found: list[tuple[Likelihood, Maximum]] = []
    refusal = None
    for attempt, theta in enumerate(thetas, 1):
        likelihood = make(data)
        try:
            if (pilot := data.excerpt(_PILOT)) is not data:
                theta = maximise(make(pilot), theta, sizes, 0.1, progress=progress).local.theta
            maximum = maximise(likelihood, theta, sizes, progress=progress)
        except ConvergenceError as error:
            refusal = refusal or error
            continue
        again = any(abs(other.local.value - maximum.local.value) < _SAME for _, other in found)
        found.append((likelihood, maximum))
        if again or (attempt >= _MOST_COSTLY_STARTS and not likelihood.is_quick):
            break
        if maximum.converged and is_convincing(likelihood, maximum.local.theta):
            break
    if refusal and not found:
        raise refusal
    return max(found, key=lambda pair: pair[1].local.value + pair[1].converged, default=None)


def optimum(
    route: Route,
    unknowns: Unknowns,
    data: Observations,
    is_convincing: Callable[[Likelihood, Array], bool],
    progress: Callable[[], None],
    first: Array | None = None,
) -> Optimum:
    """`first` is a start to try before the others."""
    time = correlation_time(data)
    guesses: list[Scales] = [scales(unknowns, data, time, from_zero) for from_zero in (False, True)]
    _, sizes, _, units = guesses[0]

    def make(part: Observations) -> Likelihood:
        return route(unknowns, part, units)

    thetas = itertools.chain(
        [] if first is None else [first], starts(make, unknowns, data, guesses)
    )
    if (best := _searched(make, data, thetas, sizes, is_convincing, progress)) is None:
        raise NoStartError(guesses[0].centres.clip(unknowns.lower, unknowns.upper), units)
    likelihood, (local, converged) = best
    _require_determined(likelihood, local)
    if not converged:
        raise ConvergenceError(
            f"The fit did not converge. It stopped at {unknowns.describe(local.theta)}, which is "
            "not an estimate. The best fit may lie where a parameter is zero or infinite.",
            "Try a simpler model, or hold a parameter with fixed= (--fix) or bounds= (--bound).",
        )
    theta, unsigned = _positive(likelihood, local.theta)
    signs = np.where(theta == local.theta, 1, -1)
    local = local._replace(
        theta=theta,
        scores=local.scores * signs[:, None],
        curvature=local.curvature * signs * signs[:, None],
    )
    local = local._replace(value=float(totals(likelihood, theta[None])[0]))
    found = errors(likelihood, local)
    both = unknowns.is_noise.any() and unknowns.record.exposure in unknowns.names
    if both and np.sqrt(found.covariance[-1, -1]) > _VAGUE * data.pairs[2].min():
        raise _confounded(unknowns)
    return Optimum(likelihood, local, found, units, unsigned)
