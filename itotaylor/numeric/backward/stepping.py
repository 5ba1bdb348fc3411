"""Equal steps in the lag, by the Radau IIA method with six stages (order 11, L-stable).

Each step solves for the change of the moments, one k after the other, with one banded
factorisation for all k. If the coefficients do not depend on time, the stages decouple into three
complex systems and one factorisation serves every step.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import get_lapack_funcs
from scipy.special import roots_jacobi

from itotaylor.numeric.backward.generator import Generator, Values, discretise
from itotaylor.numeric.backward.mesh import Mesh
from itotaylor.numeric.backward.problem import EPSILON, Array, Problem

_STAGES = 6

Solve = Callable[[Values], Values]


def integrate(
    problem: Problem, mesh: Mesh, degree: int, steps: int, max_k: int, jitter: bool = False
) -> Array:
    """M_k at the lag τ by (k, element, node), from k = 0 on."""
    step = problem.tau / steps
    layout = degree * np.arange(len(mesh))[:, None] + np.arange(degree + 1)
    moments = np.zeros((max_k + 1, *layout.shape))
    moments[0] = 1
    fractions, _ = _radau()
    merits = _merits(mesh, degree, max_k)
    if not problem.time_dependent:
        generator = discretise(problem, mesh, degree, [problem.start], jitter)
        solve, weights = _decoupled(generator, step, merits), _poles()[1]
    for index in range(steps):
        if problem.time_dependent:
            # The backward equation starts from the end of the interval.
            times = problem.start + step * (steps - index - fractions)
            generator = discretise(problem, mesh, degree, times.tolist(), jitter)
            solve, weights = _coupled(generator, step, merits), np.eye(_STAGES)[-1]
        changes: list[Values] = []
        noise = EPSILON / 4 * step * np.abs(generator.diagonals()).sum(axis=-1) if jitter else 0
        for k, rate in enumerate(generator.rates(moments, jitter), start=1):
            if k > 1:
                rate = rate + generator.coupling(k, changes[-1], changes[-2] if k > 2 else 0.0)
            change = solve(step * rate)
            changes.append(change[:, layout])
            moments[k] += (weights @ change).real[layout]
            if jitter:
                # Long steps round in the solve as well, and the stages do not cancel that.
                moments[k] += (np.abs(weights) @ np.abs(solve(noise * np.abs(change))))[layout]
    return moments


@cache
def _radau() -> tuple[Array, Array]:
    """The times of the stages within a step, and the inverse of the Butcher matrix."""
    nodes = np.concatenate([[0], (1 + roots_jacobi(_STAGES - 1, 1, 0)[0]) / 2, [1]])
    gaps = nodes[:, None] - nodes + np.eye(_STAGES + 1)
    products = gaps.prod(axis=1)
    derivative = products[:, None] / products / gaps - np.eye(_STAGES + 1)
    derivative -= np.diag(derivative.sum(axis=1))
    return nodes[1:], derivative[1:, 1:]


@cache
def _poles() -> tuple[Values, Values]:
    """Poles p and weights w such that a step of y' = z y adds Re Σ w z y / (p − z)."""
    poles, vectors = np.linalg.eig(_radau()[1])
    weights = 2 * vectors[-1] * np.linalg.solve(vectors, np.ones(_STAGES))
    poles, weights = poles[poles.imag > 0], weights[poles.imag > 0]
    # The eigenvectors are ill-conditioned, and a constant rate must come out exactly.
    return poles, weights / (weights / poles).real.sum()


def _merits(mesh: Mesh, degree: int, max_k: int) -> Array:
    """How much each node's equation is preferred as a pivot.

    Moments grow like a power of the distance from the requested points. The equations from far
    out must not serve to find the small values there, or rounding would swamp them.
    """
    low, high = mesh.span
    unit = max(high - low, mesh.widths[mesh.locate(np.array(mesh.span))].max())
    distances = np.maximum(low - mesh.breaks[1:], mesh.breaks[:-1] - high).clip(min=0)
    merits = np.exp(-np.minimum(max_k * np.log1p(distances / unit), 400))
    return np.append(np.repeat(merits, degree), merits[-1])


def _decoupled(generator: Generator, step: float, merits: Array) -> Solve:
    poles, _ = _poles()
    rows = np.repeat(-step * generator.diagonals(), len(poles), axis=0).astype(complex)
    _, size, width = rows.shape
    rows[:, :, width // 2] += poles[:, None]
    solve = _factorise(rows.reshape(-1, width), np.tile(merits, len(poles)))
    return lambda rate: solve(np.broadcast_to(rate, (len(poles), size)).ravel()).reshape(-1, size)


def _coupled(generator: Generator, step: float, merits: Array) -> Solve:
    diagonals = generator.diagonals()
    _, size, width = diagonals.shape
    # With the stages of a node side by side, the system is still banded.
    middle = _STAGES * (width // 2)
    rows = np.zeros((size, _STAGES, 2 * middle + 1))
    rows[:, :, ::_STAGES] = -step * diagonals.swapaxes(0, 1)
    for stage, weights in enumerate(_radau()[1]):
        rows[:, stage, middle - stage : middle - stage + _STAGES] += weights
    solve = _factorise(rows.reshape(size * _STAGES, -1), np.repeat(merits, _STAGES))
    return lambda rate: solve(rate.T.ravel()).reshape(size, _STAGES).T


def _factorise(rows: Values, merits: Array) -> Solve:
    """A solver for the banded matrix with these rows, each centred on the diagonal."""
    size, width = rows.shape
    half = width // 2
    # Rows differ by many orders of magnitude, which would mislead the pivoting.
    scales = merits / np.abs(rows).max(axis=1)
    rows = rows * scales[:, None]
    band = np.zeros((3 * half + 1, size), dtype=rows.dtype, order="F")
    for offset in range(-half, half + 1):
        first, last = max(0, -offset), min(size, size - offset)
        band[2 * half - offset, first + offset : last + offset] = rows[first:last, half + offset]
    decompose, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
    factors, pivots, _ = decompose(band, half, half, overwrite_ab=True)
    return lambda right: substitute(factors, half, half, scales * right, pivots)[0]
