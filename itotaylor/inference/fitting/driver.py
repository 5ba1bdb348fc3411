"""`fit`: from a model and a series to the parameters, their errors and the checks."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from itotaylor.errors import ConvergenceError, InputError, quoted
from itotaylor.inference.data import Sample, read_series
from itotaylor.inference.fitting.checks.higher import higher_check
from itotaylor.inference.fitting.checks.multiplicative import multiplicative_check
from itotaylor.inference.fitting.checks.order import order_check
from itotaylor.inference.fitting.checks.reliability import caveats, negative_diffusion
from itotaylor.inference.fitting.checks.residuals import lag_check, shape_check
from itotaylor.inference.fitting.checks.sampling import drift_check, step_check
from itotaylor.inference.fitting.estimate import Estimate, estimate, uncorrected
from itotaylor.inference.fitting.family import Family
from itotaylor.inference.fitting.geometry import Geometry
from itotaylor.inference.fitting.pairs import Pairs
from itotaylor.inference.fitting.result import Fit
from itotaylor.inference.fitting.start import starts
from itotaylor.inference.fitting.uncertainty import Uncertainty, uncertainty
from itotaylor.model.sde import SDE
from itotaylor.model.values import real_number

_MODEL_CHECKS = (multiplicative_check, shape_check, higher_check, lag_check, order_check)


def fit(
    sde: SDE,
    data: Any,
    tau: Any = None,
    *,
    fixed: Mapping[Any, Any] | None = None,
    bounds: Mapping[Any, Any] | None = None,
    checks: bool = True,
    column: str | int | Sequence[str | int] | None = None,
    time_column: str | int | None = None,
    reverse: bool | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    skip_lines: int = 0,
    encoding: str | None = None,
    date_format: str | None = None,
    timezone: str | None = None,
) -> Fit:
    """The parameters of a 1-D diffusion, from a series sampled every `tau`, however coarsely.

    They maximise the Gaussian quasi-likelihood of the model's exact conditional mean and variance.
    No starting values are needed. `fixed` maps names to values, and `bounds` to pairs (low, high)
    in which None leaves a side open. `checks=False` skips the tests of the model and the
    uncorrected estimates, but no warning about the estimate itself.

    `data` is a `Sample`, or whatever `read_series` takes with `tau` and the other options.

    >>> from itotaylor import simulate
    >>> sde = SDE(drift="-a*x", diffusion="b")
    >>> r = fit(sde, simulate(sde, {"a": 1, "b": 1}, tau=1, n=200, paths=100, seed=1), tau=1)
    >>> round(r.params["a"], 1), round(r.uncorrected["a"], 1), round(r.stderr["a"], 2)
    (1.0, 0.6, 0.02)

    A series or a model that allows no estimate is an error, never a guess.
    """
    family = Family(sde, fixed, bounds)
    if not isinstance(checks, bool):
        raise InputError(f"checks must be True or False; got {quoted(checks)}.")
    sample = _sample(
        data,
        tau=None if tau is None else real_number(tau, "tau"),
        column=column,
        time_column=time_column,
        reverse=reverse,
        missing=missing,
        delimiter=delimiter,
        decimal=decimal,
        header=header,
        skip_lines=skip_lines,
        encoding=encoding,
        date_format=date_format,
        timezone=timezone,
    )
    # Trial parameters overflow and leave the domain; every stage looks for that itself.
    with np.errstate(all="ignore"):
        try:
            return _fit(family, Pairs(sample, len(family.names)), checks)
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(
                f"The fit broke down in its linear algebra ({error}). The parameters may be beyond "
                "the range of doubles: rescale the data, or simplify the model."
            ) from error


def _sample(data: Any, **options: Any) -> Sample:
    if not isinstance(data, Sample):
        return read_series(data, **options)
    unused = {"tau": data.tau, "skip_lines": 0}
    for name, value in options.items():
        if value is not None and (name not in unused or value != unused[name]):
            raise InputError(f"A Sample has been read already. Give {name}= to read_series.")
    return data


def _fit(family: Family, pairs: Pairs, check_model: bool) -> Fit:
    geometry, step = Geometry(family, pairs), step_check(pairs)
    guesses = starts(geometry)
    try:
        found = estimate(geometry, guesses)
        errors = uncertainty(found)
    except ConvergenceError as error:
        if step.status == "failed":
            raise ConvergenceError(f"The fit has no answer. {step.message}") from error
        raise
    checks = [step, drift_check(found)]
    checks += [check(found, errors) for check in _MODEL_CHECKS if check_model]
    naive = uncorrected(found, guesses[0]) if check_model else None
    free = np.array([symbol.name in family.names for symbol in family.sde.parameters])
    covariance = np.zeros((len(free), len(free)))
    covariance[np.ix_(free, free)] = errors.of_parameters
    return Fit(
        sde=family.sde,
        sample=pairs.sample,
        pairs=pairs.count,
        method="closed form" if family.closes else "backward equation",
        values=tuple(family.named(found.theta).values()),
        matrix=tuple(map(tuple, covariance.tolist())),
        naive=None if naive is None else tuple(family.named(naive).values()),
        fixed=tuple(family.fixed),
        verdicts=tuple(checks),
        caveats=tuple(caveats(found, errors)),
        notes=(*pairs.sample.notes, *_notes(found, errors)),
    )


def _notes(found: Estimate, errors: Uncertainty) -> Iterator[str]:
    if found.unsigned.any():
        yield (
            f"The model is the same with another sign of {found.family.listed(found.unsigned)}. "
            "The positive choice is shown."
        )
    place = negative_diffusion(found, errors, margin=0)
    if place is not None and negative_diffusion(found, errors, margin=2) is None:
        yield f"The fitted diffusion dips below zero at {place:.4g}, but only within its error."
