"""`fit`: from a model and a series to the parameters, their errors and the checks."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from itotaylor.data import Sample, read_series
from itotaylor.errors import ConvergenceError, InputError, ItoTaylorError, quoted
from itotaylor.inference.fitting.checks.drift import drift_check
from itotaylor.inference.fitting.checks.higher import higher_check
from itotaylor.inference.fitting.checks.multiplicative import multiplicative_check
from itotaylor.inference.fitting.checks.order import order_check
from itotaylor.inference.fitting.checks.reliability import caveats, negative_diffusion
from itotaylor.inference.fitting.checks.residuals import lag_check, shape_check
from itotaylor.inference.fitting.checks.sampling import step_check
from itotaylor.inference.fitting.checks.verdict import Check
from itotaylor.inference.fitting.estimate import Estimate, estimate, uncorrected
from itotaylor.inference.fitting.family import Family
from itotaylor.inference.fitting.geometry import Geometry
from itotaylor.inference.fitting.pairs import Pairs
from itotaylor.inference.fitting.result import Fit
from itotaylor.inference.fitting.start import starts
from itotaylor.inference.fitting.uncertainty import Uncertainty, uncertainty
from itotaylor.model.sde import SDE
from itotaylor.numeric.arguments import real_lag

_MODEL_CHECKS = {
    "multiplicative": multiplicative_check,
    "shape": shape_check,
    "higher_moments": higher_check,
    "lags": lag_check,
    "order": order_check,
}
_OUTLYING = 20  # times the range of the bulk


def fit(
    sde: SDE,
    data: Any,
    tau: Any = None,
    *,
    fixed: Mapping[Any, Any] | None = None,
    bounds: Mapping[Any, Any] | None = None,
    checks: bool | Collection[str] = True,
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

    They match the model's exact conditional mean and variance to the data, with optimal weights.
    No starting values are needed. `fixed` maps names to values, and `bounds` to pairs (low, high)
    in which None leaves a side open. `checks` may be False, or name some of "multiplicative",
    "shape", "higher_moments", "lags" and "order"; warnings about the estimate itself always come.

    `data` is a `Sample`, or whatever `read_series` takes with `tau` and the other options.

    >>> from itotaylor import simulate
    >>> sde = SDE(drift="-a*x", diffusion="b")
    >>> r = fit(sde, simulate(sde, {"a": 1, "b": 1}, tau=1, n=200, paths=100, seed=1), tau=1)
    >>> round(r.params["a"], 1), round(r.uncorrected["a"], 1), round(r.stderr["a"], 2)
    (1.0, 0.6, 0.02)

    A series or a model that allows no estimate is an error, never a guess.
    """
    family, wanted = Family(sde, fixed, bounds), _wanted(checks)
    sample = _sample(
        data,
        tau=tau,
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
    with np.errstate(all="ignore"), _with_warnings(sample):
        try:
            return _fit(family, Pairs(sample, len(family.names)), wanted)
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(
                f"The fit broke down in its linear algebra ({error}). The parameters may be beyond "
                "the range of doubles: rescale the data, or simplify the model."
            ) from error


@contextmanager
def _with_warnings(sample: Sample) -> Iterator[None]:
    """A refusal leaves no result to hold the reader's warnings, which may name its cause."""
    try:
        yield
    except ItoTaylorError as error:
        if sample.warnings:
            error.args = (" ".join([str(error), "The reader warned:", *sample.warnings]),)
        raise


def _wanted(checks: Any) -> list[str]:
    if isinstance(checks, bool):
        return list(_MODEL_CHECKS) if checks else []
    names = list(checks) if isinstance(checks, list | tuple | set | frozenset) else [checks]
    for name in names:
        if not isinstance(name, str) or name not in _MODEL_CHECKS:
            raise InputError(
                f"checks is True, False or a list of some of {', '.join(_MODEL_CHECKS)}; got "
                f"{quoted(name)}."
            )
    return names


def _sample(data: Any, **options: Any) -> Sample:
    if not isinstance(data, Sample):
        return read_series(data, **options)
    unused = {"tau": data.tau, "skip_lines": 0}
    options["tau"] = None if options["tau"] is None else real_lag(options["tau"])
    for name, value in options.items():
        if value is not None and (name not in unused or value != unused[name]):
            raise InputError(f"A Sample has been read already. Give {name}= to read_series.")
    return data


def _fit(family: Family, pairs: Pairs, wanted: list[str]) -> Fit:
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
    checks += [check(found, errors) for name, check in _MODEL_CHECKS.items() if name in wanted]
    naive = uncorrected(found)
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
        yield (
            f"The model is the same with another sign of {found.family.listed(found.unsigned)}. "
            "The positive choice is shown."
        )
    place = negative_diffusion(found, errors, margin=0)
    if place is not None and negative_diffusion(found, errors, margin=2) is None:
        yield f"The fitted diffusion dips below zero at {place:.4g}, but only within its error."
