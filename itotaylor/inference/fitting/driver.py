"""`fit`: from a model and a record to the parameters, their errors and the checks."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from itotaylor.data import Sample, read_series
from itotaylor.derive.budget import Progress
from itotaylor.derive.operators import require_model
from itotaylor.errors import (
    ConvergenceError,
    InputError,
    ItoTaylorError,
    ModelError,
    listed,
    quoted,
)
from itotaylor.inference.fitting.by_likelihood import fit_by_likelihood
from itotaylor.inference.fitting.by_moments import (
    MODEL_CHECKS,
    fit_by_moments,
    with_gaps,
    with_log_likelihood,
)
from itotaylor.inference.fitting.family import Family
from itotaylor.inference.fitting.likelihood.problem import Observations, Unknowns
from itotaylor.inference.fitting.likelihood.route import choose_route
from itotaylor.inference.fitting.pairs import FEWEST_PAIRS, Pairs, require_enough
from itotaylor.inference.fitting.parameters import Parameters
from itotaylor.inference.fitting.record import read_observed, read_record
from itotaylor.inference.fitting.result import Fit
from itotaylor.model.sde import SDE
from itotaylor.numeric.arguments import real_lag

# Where this share of the pairs is one step apart, those alone give the first estimate and the
# checks.
_MOSTLY_EVEN = 0.3
_PACE = 0.88  # the share of a search that is taken to be left after each of its steps


def fit(
    sde: SDE,
    data: Any,
    tau: Any = None,
    *,
    noise: Any = None,
    exposure: float | str | None = None,
    observe: Any = None,
    method: str | None = None,
    fixed: Mapping[Any, Any] | None = None,
    bounds: Mapping[Any, Any] | None = None,
    checks: bool | Collection[str] = True,
    progress: Progress | None = None,
    column: str | int | Sequence[str | int] | None = None,
    time_column: str | int | None = None,
    id_column: str | int | Sequence[str | int] | bool | None = None,
    paths_in_rows: bool | None = None,
    trading_days: bool | None = None,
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
    """The parameters of a model, from a record that is sampled however coarsely.

    No starting values are needed, and units do not matter.

    Parameters
    ----------
    sde
        The model. It may be a system or have jumps, but must not depend on time.
    data, tau
        A `Sample`, or whatever `read_series` takes, and the time between its rows. An array is by
        time, then by path, and then by observed state if there are several.
    noise, exposure
        The standard deviation of the noise of measurement, and the time over which each value is
        averaged. A number is held; a name is estimated, and stands under that name in `params`. A
        system's noise may be given by state, as in {"x": "ex", "y": 0.1}.
    observe
        The states that the record shows: a name, a list, or a mapping to their columns. The others
        are hidden. By default it shows all.
    method
        "likelihood" or "moments". By default, one state that is seen directly is fitted by its
        exact conditional mean and variance, and all else by the true likelihood wherever that is
        known.
    fixed, bounds
        By name: a value to hold, or a pair (low, high) in which None leaves a side open.
    checks
        False, or some of "correlation", "multiplicative", "shape", "higher_moments", "lags" and
        "order". Warnings about the estimate itself always come.
    progress
        Called now and then with a rough share of the search that is done.
    column, time_column, id_column, paths_in_rows, trading_days, reverse, missing, delimiter, \
decimal, header, skip_lines, encoding, date_format, timezone
        As for `read_series`.

    Returns
    -------
    Fit
        The estimates and their errors. Its `verdict` says whether they can be used.

    Raises
    ------
    DataError
        If the data cannot be read, are too few, or lie outside the model's domain.
    ModelError
        For a combination that is not supported, or parameters that cannot be told apart.
    ConvergenceError
        If there is no optimum. A fit never gives a guess.

    Examples
    --------
    >>> from itotaylor import simulate
    >>> sde = SDE(drift="-a*x", diffusion="b")
    >>> r = fit(sde, simulate(sde, {"a": 1, "b": 1}, tau=1, n=200, paths=100, seed=1), tau=1)
    >>> round(r.params["a"], 1), round(r.uncorrected["a"], 1), round(r.stderr["a"], 2)
    (1.0, 0.6, 0.02)
    """
    request = Request(sde, noise, exposure, observe, method, fixed, bounds, checks)
    sample = request.read(
        data,
        tau=tau,
        column=column,
        time_column=time_column,
        id_column=id_column,
        paths_in_rows=paths_in_rows,
        trading_days=trading_days,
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
    return request.fit(sample, progress)


class Request:
    """The arguments of `fit` but for the data. What cannot be done is refused here, at once."""

    def __init__(
        self,
        sde: SDE,
        noise: Any,
        exposure: Any,
        observe: Any,
        method: Any,
        fixed: Any,
        bounds: Any,
        checks: Any,
    ) -> None:
        _require_autonomous(sde)
        if method not in (None, "moments", "likelihood"):
            raise InputError(f'The method is "moments" or "likelihood"; got {quoted(method)}.')
        self._sde, self._method, self._fixed, self._bounds = sde, method, fixed, bounds
        self._columns, self._wanted = read_observed(observe, sde), _wanted(checks)
        self._record = record = read_record(sde, tuple(self._columns), noise, exposure)
        Parameters(sde, fixed, bounds, record.names)
        self._is_plain = sde.dimension == 1 and not sde.jumps and record.is_direct(sde)
        if not self._is_plain:
            choose_route(sde, record, method)

    def read(self, data: Any, **options: Any) -> Sample:
        """The sample, with one column for each observed state."""
        columns, count = list(self._columns.values()), len(self._columns)
        given = {
            name: value
            for name, value in options.items()
            if value is not None and not (isinstance(value, tuple) and not value)
        }
        if isinstance(data, Sample):
            tau = real_lag(given.pop("tau", data.tau))
            given = given | {"tau": tau} if tau != data.tau else given
            if unused := [n for n, value in given.items() if (n, value) != ("skip_lines", 0)]:
                raise InputError(
                    f"A Sample has been read already. Give {unused[0]}= to read_series."
                )
            sample = data
        else:
            if columns[0] is not None and "column" in given:
                raise InputError(
                    "The columns are given twice: by observe= (--observe) and by column= "
                    "(--column)."
                )
            if count > 1:
                given["states"] = (
                    columns if columns[0] is not None else given.pop("column", None) or True
                )
            elif columns[0] is not None:
                given["column"] = columns[0]
            sample = read_series(data, **given)
        if (found := 1 if sample.values.ndim == 1 else sample.values.shape[1]) != count:
            names = listed(self._sde.states[i] for i in self._columns)
            raise ModelError(
                f"The data show {'one state' if found == 1 else f'{found} states'}, but the fit "
                f"observes {names}. Name the recorded states, and their columns, with observe= "
                "(--observe)."
            )
        return sample

    def fit(self, sample: Sample, progress: Progress | None = None) -> Fit:
        steps = itertools.count(1)

        def tick() -> None:
            if progress:
                progress(1 - _PACE ** next(steps))

        # Trial parameters overflow and leave the domain; every stage looks for that itself.
        with np.errstate(all="ignore"), _with_warnings(sample):
            try:
                return self._estimated(sample, tick)
            except np.linalg.LinAlgError as error:
                raise ConvergenceError(
                    f"The fit broke down in its linear algebra ({error}). The parameters may be "
                    "beyond the range of doubles: rescale the data, or simplify the model."
                ) from error

    def _estimated(self, sample: Sample, tick: Callable[[], None]) -> Fit:
        sde, record, lags = self._sde, self._record, sample.lags[np.isfinite(sample.lags)]
        unknowns = Unknowns(sde, record, self._fixed, self._bounds, lags.min(initial=np.inf))
        even = np.count_nonzero(lags == sample.tau)
        rough, first = None, None
        if self._is_plain and (
            even == len(lags)
            or even >= max(_MOSTLY_EVEN * len(lags), FEWEST_PAIRS, 5 * len(unknowns.names))
        ):
            family = Family(sde, self._fixed, self._bounds)
            with suppress(ConvergenceError) if self._method == "likelihood" else nullcontext():
                rough = fit_by_moments(family, Pairs(sample, len(family.names)), self._wanted)
                first = np.array([rough.params[name] for name in unknowns.names])
            if rough is not None and self._method != "likelihood":
                return with_log_likelihood(with_gaps(rough, unknowns))
        starts, ends, _ = Observations.of(sample).pairs
        for start, end in zip(starts.T, ends.T, strict=True):
            require_enough(start, end, len(unknowns.names))
        route = choose_route(sde, record, self._method)
        result = fit_by_likelihood(
            route, unknowns, sample, [] if rough else self._wanted, tick, first
        )
        # The checks of the moments are the sharper ones, and they test the same model.
        return (
            result if rough is None else replace(result, verdicts=rough.verdicts, naive=rough.naive)
        )


def _require_autonomous(sde: SDE) -> None:
    require_model(sde)
    if sde.functions:
        raise ModelError(f"A fit needs formulas, but {sde.functions[0]} is unspecified.")
    if sde.time_dependent:
        raise ModelError(
            f"A fit needs coefficients that do not depend on the time {sde.time}. If {sde.time} "
            'is a parameter, rename the time with time="s" or --time s.'
        )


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
        return list(MODEL_CHECKS) if checks else []
    names = list(checks) if isinstance(checks, list | tuple | set | frozenset) else [checks]
    for name in names:
        if not isinstance(name, str) or name not in MODEL_CHECKS:
            raise InputError(
                f"checks is True, False or a list of some of {', '.join(MODEL_CHECKS)}; got "
                f"{quoted(name)}."
            )
    return names
