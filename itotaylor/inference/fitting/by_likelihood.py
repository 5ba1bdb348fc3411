"""A fit by a likelihood, with its checks."""

from collections.abc import Callable, Collection

import numpy as np

from itotaylor.data import Sample
from itotaylor.inference.fitting.checks.innovations import rate_checks, rates, residual_checks
from itotaylor.inference.fitting.checks.reliability import sign_note
from itotaylor.inference.fitting.domain import outside_domain
from itotaylor.inference.fitting.likelihood.covariance import caveats, reported_covariance
from itotaylor.inference.fitting.likelihood.estimate import NoStartError, optimum
from itotaylor.inference.fitting.likelihood.kalman import AffineFilter
from itotaylor.inference.fitting.likelihood.problem import Likelihood, Observations, Unknowns
from itotaylor.inference.fitting.likelihood.route import Route
from itotaylor.inference.fitting.result import Fit
from itotaylor.numeric.coefficients import coefficient_function
from itotaylor.runtime.arrays import Array

_EVERY_CHECK = "correlation", "shape", "higher_moments"
_DOUBTFUL = 1e-4  # a p-value at which the search tries another start


def _outside(unknowns: Unknowns, data: Observations, theta: Array) -> Array:
    """Which values lie where the model gives no process."""
    sde, order = unknowns.sde, np.argsort(unknowns.record.observed)
    if len(order) < sde.dimension:
        return np.zeros(len(data.values), dtype=bool)
    values = unknowns.settings(theta[None]).model[0]
    drift, diffusion = coefficient_function(sde)(*data.values.T[order], *values)
    noisy = [i for i in range(sde.dimension) if sde.diffusion[i][i] != 0]
    return np.asarray(~(np.isfinite(drift).all(axis=0) & (diffusion[noisy, noisy] > 0).all(axis=0)))


def fit_by_likelihood(
    route: Route,
    unknowns: Unknowns,
    sample: Sample,
    wanted: Collection[str],
    progress: Callable[[], None],
    first: Array | None = None,
) -> Fit:
    """`first` is a start to try before the others."""
    data, record = Observations.of(sample), unknowns.record

    def is_convincing(likelihood: Likelihood, theta: Array) -> bool:
        checks = residual_checks(likelihood, likelihood.residuals(theta), _EVERY_CHECK)
        return first is not None or all((check.p_value or 0) > _DOUBTFUL for check in checks)

    try:
        likelihood, local, errors, units, unsigned = optimum(
            route, unknowns, data, is_convincing, progress, first
        )
    except NoStartError as error:
        raise outside_domain(unknowns.sde, sample, _outside(unknowns, data, error.theta)) from None
    theta = local.theta
    if (
        not any(record.noise)
        and (outside := _outside(unknowns, data, theta)).any()
        and not record.exposure
    ):
        raise outside_domain(unknowns.sde, sample, outside)
    residuals = likelihood.residuals(theta)
    checks = rate_checks(likelihood, rates(likelihood, theta, units))
    initial = likelihood.first_terms(theta) if isinstance(likelihood, AffineFilter) else None
    return Fit(
        sde=unknowns.sde,
        sample=sample,
        pairs=len(data.later),
        method=likelihood.name,
        values=tuple(unknowns.named(unknowns.reported(theta)).values()),
        matrix=unknowns.embedded(reported_covariance(likelihood, theta, errors.covariance)),
        naive=None,
        fixed=tuple(unknowns.fixed),
        verdicts=(*checks, *residual_checks(likelihood, residuals, wanted)),
        caveats=tuple(caveats(likelihood, local, errors)),
        notes=(*sample.notes, *([sign_note(unknowns.listed(unsigned))] if unsigned.any() else [])),
        record=record,
        estimator="likelihood" if likelihood.is_exact else "moments",
        log_likelihood=local.value if likelihood.is_exact else None,
        stationary_log_likelihood=None if initial is None else local.value + initial,
    )
