"""Fits of real records beside statsmodels and StochasticForceInference, and their growth.

Each side fits one record in a new process, after its imports. The time is that of the processor.
"""

import importlib
import time
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import linalg

from benchmarks.harness import Row, cold, faster, within
from benchmarks.record_cases import (
    BLURRED_OU,
    CASES,
    LENGTH,
    NOISY_OU,
    NOISY_WELL,
    OSCILLATOR,
    SYSTEM,
    TAU,
    Array,
    RecordCase,
)


def _timed(work: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    value = work()
    return time.process_time() - start, value


def _case(title: str) -> RecordCase:
    return next(case for case in CASES if case.title == title)


def ours(title: str, record: Array) -> tuple[float, Any]:
    importlib.import_module("itotaylor.inference.fitting")
    seconds, result = _timed(lambda: _case(title).fit(record))
    return seconds, (result.params, result.log_likelihood, result.stationary_log_likelihood)


def peak_memory(title: str, record: Array) -> tuple[float, float]:
    """The megabytes that a fit allocates, after one that has derived what the model needs."""
    _case(title).fit(record[:2000])
    tracemalloc.start()
    _case(title).fit(record)
    return 0.0, tracemalloc.get_traced_memory()[1] / 1e6


def _matrices(title: str, p: dict[str, float]) -> tuple[Array, Array, float]:
    """By hand, with Van Loan's exponential. The observed state is the last."""
    if title == OSCILLATOR.title:
        drift, noise = np.array([[-p["g"], -p["w2"]], [1, 0]]), np.diag([2 * p["D"], 0])
    elif title == BLURRED_OU.title:
        drift, noise = np.array([[-p["a"], 0], [1 / TAU, 0]]), np.diag([2 * p["D"], 0])
    else:
        drift, noise = np.array([[-p["a"]]]), np.array([[2 * p["D"]]])
    n = len(drift)
    block = linalg.expm(TAU * np.block([[-drift, noise], [0 * drift, drift.T]]))
    move = block[n:, n:].T
    covariance = move @ block[:n, n:]
    move[:, -1] *= title != BLURRED_OU.title  # the mean starts afresh in each frame
    return move, covariance, p.get("e", 0) ** 2


def by_statsmodels(title: str, record: Array, point: dict[str, float]) -> tuple[float, Any]:
    """From 0.7 times the truth, with standard errors. It gives its log-likelihoods at `point`."""
    from statsmodels.tsa.statespace.mlemodel import MLEModel

    truth = _case(title).truth
    size = len(_matrices(title, truth)[0])

    class Model(MLEModel):
        start_params = 0.7 * np.array(list(truth.values()))

        def transform_params(self, free: Array) -> Array:
            return free**2

        def untransform_params(self, values: Array) -> Array:
            return values**0.5

        def update(self, params: Array, **options: Any) -> None:
            values = dict(zip(truth, super().update(params, **options), strict=True))
            self["transition"], self["state_cov"], self["obs_cov", 0, 0] = _matrices(title, values)

    def build() -> Any:
        model = Model(record, k_states=size, k_posdef=size, initialization="stationary")
        model["design", 0, size - 1], model["selection"] = 1.0, np.eye(size)
        return model

    seconds, _ = _timed(lambda: build().fit(disp=False).bse)
    exact = build()
    exact.ssm.tolerance = 0  # by default it stops updating the gain early
    terms = exact.loglikeobs(np.array([point[name] for name in truth]))
    return seconds, (terms[1:].sum(), terms.sum())


def by_force_inference(title: str, record: Array) -> tuple[float, Any]:
    """Its parametric estimator, which allows for noise and a finite step, on the true terms."""
    import SFI
    from SFI.bases import unit_axes, x_components

    def work() -> Any:
        states = record.reshape(len(record), -1)
        (x, *others), axes = x_components(states.shape[1]), unit_axes(states.shape[1])
        basis = (x * axes[0]) & (x * x * x * axes[0])
        for y in others:
            basis = basis & (y * axes[0]) & (x * axes[1]) & (y * axes[1])
        inference = SFI.OverdampedLangevinInference(
            SFI.TrajectoryCollection.from_arrays(X=states, dt=TAU)
        )
        inference.infer_force(basis)
        return np.asarray(inference.force_coefficients).tolist()

    return _timed(work)


def rows() -> Iterator[Row]:
    long = {case.title: next(case.records(1, 10 * LENGTH)) for case in CASES}
    short = {case.title: cold(ours, case.title, long[case.title][:LENGTH]) for case in CASES}
    for title in (case.title for case in (NOISY_OU, OSCILLATOR, BLURRED_OU)):
        params, *values = short[title].value
        peer = cold(by_statsmodels, title, long[title][:LENGTH], params)
        yield within(f"{title}, 1e4 points", short[title].seconds, "statsmodels", peer.seconds, 1)
        gap = float(np.abs(np.subtract(values, peer.value)).max())
        yield Row("The same: log-likelihoods differ by", f"{gap:.0e}", "1e-6", gap / 1e-6, 1, True)
    for title in (NOISY_WELL.title, SYSTEM.title):
        peer = cold(by_force_inference, title, long[title][:LENGTH], repeats=2)
        yield faster(
            f"{title}, 1e4 points",
            short[title].seconds,
            "StochasticForceInference",
            peer.seconds,
            3,
        )
    for title, record in long.items():
        seconds = cold(ours, title, record, repeats=1).seconds
        yield within(f"{title}, 1e5 points", seconds, "1e4 points", short[title].seconds, 12)
        small, large = (
            cold(peak_memory, title, r, repeats=1).value for r in (record[:LENGTH], record)
        )
        yield Row(
            "The same: memory",
            f"{large:.0f} MB",
            f"1e4 points, {small:.0f} MB",
            large / small,
            12,
            True,
        )
