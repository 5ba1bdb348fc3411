"""Timing with cold caches, and the rows of the table."""

import gc
import multiprocessing
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple


class Row(NamedTuple):
    """`ratio` is compared with `target`: it must be at least that, or at most if `ceiling`."""

    task: str
    ours: str
    peer: str
    ratio: float
    target: float
    ceiling: bool = False

    @property
    def met(self) -> bool:
        return self.ratio <= self.target if self.ceiling else self.ratio >= self.target


class Run(NamedTuple):
    seconds: float
    megabytes: float  # the peak of the whole process
    value: Any


def stopwatch(work: Callable[[], Any]) -> tuple[float, Any]:
    gc.collect()
    start = time.perf_counter()
    value = work()
    return time.perf_counter() - start, value


def _measured(job: Callable[..., tuple[float, Any]], arguments: tuple[Any, ...]) -> Run:
    seconds, value = job(*arguments)
    return Run(seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, value)


def cold(job: Callable[..., tuple[float, Any]], *arguments: Any, repeats: int = 3) -> Run:
    """The best of several runs, each in a new process. A job returns (seconds, value)."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        runs = [pool.submit(_measured, job, arguments).result() for _ in range(repeats)]
    return min(runs, key=lambda run: run.seconds)


def process(*arguments: str) -> float:
    """The best time of a whole Python process."""
    command = [sys.executable, *arguments]
    return min(
        stopwatch(lambda: subprocess.run(command, check=True, capture_output=True))[0]
        for _ in range(7)
    )


def agree(ours: Sequence[Any], theirs: Sequence[Any], tolerance: float) -> None:
    """A ratio counts only if both sides worked out the same thing."""
    for a, b in zip(ours, theirs, strict=True):
        if not abs(a - b) <= tolerance * abs(b):
            raise AssertionError(f"The values differ: {a} and {b}.")


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def faster(task: str, ours: float, name: str, peer: float, target: float) -> Row:
    """We must be `target` times faster than the peer."""
    return Row(task, duration(ours), f"{name}, {duration(peer)}", peer / ours, target)


def within(task: str, ours: float, name: str, peer: float, target: float) -> Row:
    """We may take at most `target` times as long as the peer."""
    return Row(task, duration(ours), f"{name}, {duration(peer)}", ours / peer, target, True)


def memory(task: str, megabytes: float, allowed: float) -> Row:
    return Row(task, f"{megabytes:.0f} MB", f"{allowed:.0f} MB", megabytes / allowed, 1, True)
