"""Which likelihood suits a model and a record."""

from collections.abc import Callable

from itotaylor.errors import ModelError
from itotaylor.inference.fitting.likelihood.direct import SystemSteps, Transitions
from itotaylor.inference.fitting.likelihood.grid import GridFilter
from itotaylor.inference.fitting.likelihood.kalman import AffineFilter, PolynomialFilter, features
from itotaylor.inference.fitting.likelihood.problem import Likelihood, Observations, Unknowns
from itotaylor.inference.fitting.record import Record
from itotaylor.model.sde import SDE
from itotaylor.numeric.transitions.jump_step import JumpModel
from itotaylor.numeric.transitions.state_space import affine_steps, polynomial_steps
from itotaylor.runtime.arrays import Array

_MOST_NONLINEAR_STATES = 3

# From the unknowns, the data and the sizes of the states.
Route = Callable[[Unknowns, Observations, Array], Likelihood]


def _unsupported(combination: str, reason: str) -> ModelError:
    return ModelError(f"A fit cannot take {combination}: {reason}.")


def _plain(kind: Callable[[Unknowns, Observations], Likelihood]) -> Route:
    return lambda unknowns, data, _: kind(unknowns, data)


def _with_jumps(sde: SDE, record: Record, method: str | None) -> Route:
    if sde.dimension > 1:
        raise _unsupported("jumps in a system", "their likelihood is known for one state only")
    if record.exposure:
        raise _unsupported(
            "jumps with an exposure", "the likelihood of an averaged jump is not known"
        )
    if method == "moments":
        raise _unsupported(
            'jumps with method="moments"', "a mean and a variance cannot tell them from diffusion"
        )
    JumpModel(sde)  # which refuses the kinds that it lacks
    return _plain(GridFilter if any(record.noise) else Transitions)


def choose_route(sde: SDE, record: Record, method: str | None) -> Route:
    """A `ModelError` names a combination that no route takes."""
    if sde.jumps:
        return _with_jumps(sde, record, method)
    hidden, noisy = len(record.observed) < sde.dimension, any(record.noise)
    steps = affine_steps(sde, record.observed if record.exposure else ())
    exact = steps is not None and steps.is_gaussian
    if not exact and sde.dimension == 1 and not record.exposure:
        if method == "likelihood" or (noisy and method is None):
            return _plain(GridFilter if noisy else Transitions)
    elif not exact and method == "likelihood":
        what = "an exposure" if record.exposure else "a system"
        raise _unsupported(
            f'method="likelihood" for {what}',
            "that needs a linear model with additive noise. Leave the method out",
        )
    seen = features(sde, record)
    if steps is not None and len(seen) == len(record.observed):
        return lambda unknowns, data, units: AffineFilter(unknowns, data, steps, units)
    if noisy or record.exposure:
        what = "an exposure" if record.exposure else "noise of measurement"
        if steps is not None:
            raise _unsupported(
                f"{what} with a hidden strength of the noise", "it takes one or the other"
            )
        if sde.dimension == 1 and not record.exposure:
            raise _unsupported(
                'noise with method="moments" in this model',
                "its moments do not close. Leave the method out",
            )
        raise _unsupported(
            f"{what} in this model",
            "that needs an affine drift, and a diffusion of degree 2 at most",
        )
    if not hidden:
        if sde.dimension > _MOST_NONLINEAR_STATES:
            raise _unsupported(
                f"a nonlinear system of {sde.dimension} states",
                f"it takes {_MOST_NONLINEAR_STATES} at most",
            )
        return _plain(SystemSteps)
    if (polynomial := polynomial_steps(sde, seen)) is None:
        raise _unsupported("hidden states in this model", "its moments do not close")
    return lambda unknowns, data, units: PolynomialFilter(unknowns, data, polynomial, units)
