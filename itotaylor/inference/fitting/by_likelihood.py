"""A fit by a likelihood, with its checks."""

from collections.abc import Callable, Collection

from itotaylor.data import Sample
from itotaylor.errors import SimulationError
from itotaylor.inference.fitting.checks import gaps
from itotaylor.inference.fitting.checks.innovations import rate_checks, residual_checks
from itotaylor.inference.fitting.checks.reliability import sign_note
from itotaylor.inference.fitting.domain import outside_domain
from itotaylor.inference.fitting.likelihood.covariance import caveats, reported_covariance
from itotaylor.inference.fitting.likelihood.estimate import NoStartError, optimum
from itotaylor.inference.fitting.likelihood.indirect import corrected
from itotaylor.inference.fitting.likelihood.kalman import AffineFilter
from itotaylor.inference.fitting.likelihood.problem import Likelihood, Observations, Unknowns
from itotaylor.inference.fitting.likelihood.route import Route
from itotaylor.inference.fitting.replica import Process
from itotaylor.inference.fitting.result import Fit
from itotaylor.runtime.arrays import Array

_EVERY_CHECK = "correlation", "shape", "higher_moments"
_DOUBTFUL = 1e-4  # a p-value at which the search tries another start


def fit_by_likelihood(
    route: Route,
    unknowns: Unknowns,
    sample: Sample,
    wanted: Collection[str],
    progress: Callable[[], None],
    first: Array | None = None,
    across_gaps: bool = True,
) -> Fit:
    """`first` is a start to try before the others."""
    data, sde, record = Observations.of(sample), unknowns.sde, unknowns.record
    is_gap, notes = data.pairs[2] != sample.tau, list(sample.notes)
    if not across_gaps:
        data = data.without_gaps(sample.tau)
        notes.append(gaps.left_out(int(is_gap.sum())))

    def is_convincing(likelihood: Likelihood, theta: Array) -> bool:
        checks = residual_checks(likelihood, likelihood.residuals(theta), _EVERY_CHECK)
        return first is not None or all((check.p_value or 0) > _DOUBTFUL for check in checks)

    try:
        found = optimum(route, unknowns, data, is_convincing, progress, first)
    except NoStartError as error:
        plausible = Process(sde, record, unknowns.at(error.theta), error.units)
        raise outside_domain(sde, sample, plausible.outside(data.values)) from None
    likelihood, local, errors, units, unsigned = found
    theta, covariance, reference = local.theta, errors.covariance, None
    process, warnings = (
        Process(sde, record, unknowns.at(theta), units),
        list(caveats(likelihood, local, errors)),
    )
    if (
        record.is_direct(sde)
        and (outside := process.outside(data.values)).any()
        and not likelihood.is_exact
    ):
        raise outside_domain(sde, sample, outside)
    if isinstance(likelihood, AffineFilter) and not (likelihood.is_exact or record.is_direct(sde)):
        try:
            theta, covariance, reference = corrected(route, found, process)
        except SimulationError as error:
            warnings.append(
                "The filter is not exact for this model, and its bias of up to a few per cent "
                f"could not be removed, since the fitted model cannot be simulated. {error}"
            )
    residuals = likelihood.residuals(theta)
    if (
        across_gaps
        and is_gap.mean() < 1 / 2
        and gaps.contradict(residuals[is_gap], data.pairs[0][is_gap])
    ):
        return fit_by_likelihood(
            route, unknowns, sample, wanted, progress, theta, across_gaps=False
        )
    checks = rate_checks(likelihood, process)
    checks += residual_checks(likelihood, residuals, wanted, reference)
    initial = likelihood.first_terms(theta) if isinstance(likelihood, AffineFilter) else None
    return Fit(
        sde=unknowns.sde,
        sample=sample,
        pairs=len(data.later),
        method=likelihood.name,
        values=tuple(unknowns.named(unknowns.reported(theta)).values()),
        matrix=unknowns.embedded(reported_covariance(likelihood, theta, covariance)),
        naive=None,
        fixed=tuple(unknowns.fixed),
        verdicts=tuple(checks),
        caveats=tuple(warnings),
        notes=(*notes, *([sign_note(unknowns.listed(unsigned))] if unsigned.any() else [])),
        record=record,
        units=tuple(units.tolist()),
        estimator="likelihood" if likelihood.is_exact else "moments",
        log_likelihood=local.value if likelihood.is_exact else None,
        stationary_log_likelihood=None if initial is None else local.value + initial,
    )
