"""A fit of one state by its exact conditional mean and variance, with its checks."""

import contextlib
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from itotaylor.errors import ConvergenceError, ModelError
from itotaylor.inference.fitting.checks import correlation, gaps
from itotaylor.inference.fitting.checks.drift import drift_check
from itotaylor.inference.fitting.checks.higher import higher_check
from itotaylor.inference.fitting.checks.multiplicative import multiplicative_check
from itotaylor.inference.fitting.checks.order import order_check
from itotaylor.inference.fitting.checks.reliability import caveats, negative_diffusion, sign_note
from itotaylor.inference.fitting.checks.residuals import lag_check, shape_check
from itotaylor.inference.fitting.checks.sampling import step_check
from itotaylor.inference.fitting.checks.verdict import Check
from itotaylor.inference.fitting.estimate import Estimate, estimate, uncorrected
from itotaylor.inference.fitting.family import Family
from itotaylor.inference.fitting.geometry import Geometry
from itotaylor.inference.fitting.likelihood import covariance
from itotaylor.inference.fitting.likelihood.direct import Anchored, step_moments, whitened
from itotaylor.inference.fitting.likelihood.maximiser import maximise
from itotaylor.inference.fitting.likelihood.problem import Observations, Unknowns
from itotaylor.inference.fitting.likelihood.route import choose_route
from itotaylor.inference.fitting.pairs import Pairs
from itotaylor.inference.fitting.result import Fit
from itotaylor.inference.fitting.start import starts
from itotaylor.inference.fitting.uncertainty import Uncertainty, uncertainty
from itotaylor.numeric.transitions.state_space import affine_steps

_OUTLYING = 20  # times the range of the bulk


def _correlation_check(found: Estimate, _: Uncertainty) -> Check:
    sample, curves = found.pairs.sample, found.moments.at(found.theta)
    residuals = np.concatenate(
        [
            (step - mean) / np.sqrt(variance)
            for _, start, step in found.pairs.chunks()
            for mean, variance in [curves(start)[:2]]
        ]
    )
    steps = Observations.of(sample).without_gaps(sample.tau)
    starts, ends = (values[:, None] for values in sample.pairs())
    return correlation.correlation_check(
        residuals[:, None], starts, ends, steps.age, [found.family.sde.states[0].name]
    )


MODEL_CHECKS = {
    correlation.NAME: _correlation_check,
    "multiplicative": multiplicative_check,
    "shape": shape_check,
    "higher_moments": higher_check,
    "lags": lag_check,
    "order": order_check,
}


def fit_by_moments(family: Family, pairs: Pairs, wanted: Collection[str]) -> Fit:
    geometry, step = Geometry(family, pairs), step_check(pairs)
    guesses = starts(geometry)
    try:
        found = estimate(geometry, guesses)
        errors = uncertainty(found)
    except ConvergenceError as error:
        raise ConvergenceError(_diagnosis(error, pairs, step)) from None
    if _forgets(step) and found.frame.gradient[0].any():
        raise ConvergenceError(f"The fit has no answer. {step.message}")
    checks = [step, drift_check(found, errors, step)]
    for name in filter(wanted.__contains__, MODEL_CHECKS):
        # How short a series in τ would have done is of no comfort if the model does not hold.
        if name == "order" and any(check.status == "failed" for check in checks):
            checks.append(
                Check(
                    name, "untested", "The order that would do is of no use after a failed check."
                )
            )
        else:
            checks.append(MODEL_CHECKS[name](found, errors))
    naive = uncorrected(found)
    return Fit(
        sde=family.sde,
        sample=pairs.sample,
        pairs=pairs.count,
        method="closed form" if family.closes else "backward equation",
        values=tuple(family.named(found.theta).values()),
        matrix=family.embedded(errors.of_parameters),
        naive=None if naive is None else tuple(family.named(naive).values()),
        fixed=tuple(family.fixed),
        verdicts=tuple(checks),
        caveats=tuple(caveats(found, errors)),
        notes=(*pairs.sample.notes, *_notes(found, errors)),
    )


def _forgets(step: Check) -> bool:
    """Whether the interval of the correlation takes in 0, and so that of a rate infinity."""
    return bool(step.details["correlation"] < 2 * step.details["error"])


def _diagnosis(error: ConvergenceError, pairs: Pairs, step: Check) -> str:
    """A failure of the search, with what in the data may have caused it."""
    if _forgets(step):
        return f"The fit has no answer. {step.message}"
    sentences = [str(error), *([step.message] if step.status == "failed" else [])]
    low, high = pairs.quantiles[[2, -3]]
    for end in pairs.span:
        if max(low - end, end - high) > _OUTLYING * (high - low) > 0:
            sentences.append(f"The value {end:.6g} lies far from the others: is it an outlier?")
    return " ".join(sentences)


def _notes(found: Estimate, errors: Uncertainty) -> Iterator[str]:
    if found.unsigned.any():
        yield sign_note(found.family.listed(found.unsigned))
    place = negative_diffusion(found, errors, margin=0)
    if place is not None and negative_diffusion(found, errors, margin=2) is None:
        yield f"The fitted diffusion dips below zero at {place:.4g}, but only within its error."


def with_gaps(result: Fit, unknowns: Unknowns) -> Fit:
    """The fit joined by the pairs that are not one step apart, each at its own lag."""
    sample = result.sample
    later = np.flatnonzero(np.isfinite(sample.lags) & (sample.lags != sample.tau))
    if not len(later):
        return result
    lags = np.column_stack([np.full(len(later), np.inf), sample.lags[later]]).ravel()
    data = Observations(sample.values[np.column_stack([later - 1, later]).ravel(), None], lags)
    free = [result.names.index(name) for name in unknowns.names]
    theta, matrix = np.array(result.values)[free], result.covariance[np.ix_(free, free)]
    units = np.abs(sample.values).max(keepdims=True)
    with contextlib.suppress(ConvergenceError, ModelError, np.linalg.LinAlgError):
        further = choose_route(result.sde, result.record, None)(unknowns, data, units)
        further.prepare(theta, rough=True)
        if gaps.contradict(further.residuals(theta), data.pairs[0]):
            return replace(result, notes=(*result.notes, gaps.left_out(len(later))))
        likelihood = Anchored(further, theta, matrix)
        local, converged = maximise(
            likelihood, theta, np.maximum(np.abs(theta), np.sqrt(np.diag(matrix)))
        )
        if converged:
            return replace(
                result,
                pairs=result.pairs + len(later),
                values=tuple(unknowns.named(local.theta).values()),
                matrix=unknowns.embedded(covariance.errors(likelihood, local).covariance),
            )
    note = (
        f"The {len(later)} pair(s) across gaps are left out: the fitted model has no moments at "
        "their lags."
    )
    return replace(result, notes=(*result.notes, note))


def with_log_likelihood(result: Fit) -> Fit:
    """For a linear model the steps are normal, and the estimate is that of maximum likelihood."""
    sde = result.sde
    if sde.diffusion[0][0].has(*sde.states) or affine_steps(sde) is None:
        return result
    data = Observations.of(result.sample)
    starts, ends, lags = (
        data if result.pairs == len(data.later) else data.without_gaps(result.tau)
    ).pairs
    mean, variance = step_moments(sde, np.array(result.values), starts[:, 0], lags)
    terms = whitened(ends.T - mean, np.broadcast_to(variance, (1, 1, len(lags))))[1]
    return replace(result, log_likelihood=float(terms.sum()))
