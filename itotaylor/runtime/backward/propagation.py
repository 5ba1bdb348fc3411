"""Three forms of the backward equation, each free of cancellation where the others are not.

- The moments of the increment keep their digits at short lags. Their rounding grows with the lag.
- The central moments have equations of their own, which keep their digits under weak noise.
- The mean of a function is advanced by resolvents alone, which is accurate at any lag. Moments
  follow from the powers of X − c, if some centre c is near where the process ends.

Results are by (row, element, node). `jitter` adds deliberate rounding errors.
"""

from collections.abc import Sequence
from math import comb

import numpy as np
from numpy.typing import NDArray

from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.collocation import NodalValues, sum_at_joints
from itotaylor.runtime.backward.mesh import ElementMesh
from itotaylor.runtime.backward.problem import MACHINE_EPSILON, BackwardProblem
from itotaylor.runtime.backward.stepping import radau_steps

# The rounding of a step that goes through the ill-conditioned eigenvectors of the Radau method.
_STEP_ROUNDING = 32 * MACHINE_EPSILON


def propagate_moments(
    problem: BackwardProblem,
    mesh: ElementMesh,
    degree: int,
    steps: int,
    max_k: int,
    centres: Sequence[float] = (),
    central: bool = False,
    jitter: bool = False,
) -> Array:
    """E[(X − x)^k] from k = 0 on; if `central`, E[(X − E X)^k] from k = 2 on.

    With `centres`, they are found from the powers about the best of these.
    """
    if centres:
        return _moments_by_centres(problem, mesh, degree, steps, max_k, centres, central, jitter)
    direct = _central_moment_system if central else _increment_moment_system
    return direct(problem, mesh, degree, steps, max_k, jitter)


def propagate_means(
    problem: BackwardProblem, mesh: ElementMesh, steps: int, functions: Array, jitter: bool
) -> Array:
    """E[f(X)] for functions that are given at the nodes, by (function, element, node)."""
    degree = functions.shape[-1] - 1
    layout = _node_numbers(mesh, degree)
    values = np.empty((layout[-1, -1] + 1, len(functions)))
    values[layout] = np.moveaxis(functions, 0, -1)
    for step in radau_steps(problem, mesh, degree, steps, jitter):
        values = step.advance(values)
    means: Array = values.T[:, layout]
    return means * (1 + jitter * steps * _STEP_ROUNDING)


def _node_numbers(mesh: ElementMesh, degree: int) -> NDArray[np.intp]:
    return np.asarray(degree * np.arange(len(mesh))[:, None] + np.arange(degree + 1))


def _increment_moment_system(
    problem: BackwardProblem, mesh: ElementMesh, degree: int, steps: int, max_k: int, jitter: bool
) -> Array:
    layout = _node_numbers(mesh, degree)
    moments = np.zeros((max_k + 1, *layout.shape))
    moments[0] = 1
    for step in radau_steps(problem, mesh, degree, steps, jitter):
        operator = step.operator
        changes: list[NodalValues] = []
        for k, rate in enumerate(operator.rates(moments, jitter), start=1):
            if k > 1:
                rate = rate + operator.coupling(k, changes[-1], changes[-2] if k > 2 else 0.0)
            change = step.modes(rate)
            changes.append(change[:, layout])
            moments[k] += (step.weights @ change).real[layout]
            if jitter:
                # Long steps round in the solve as well, and the stages do not cancel that.
                response = step.modes(operator.rounding * np.abs(change))
                moments[k] += (np.abs(step.weights) @ np.abs(response))[layout]
    return moments


def _central_moment_system(
    problem: BackwardProblem, mesh: ElementMesh, degree: int, steps: int, max_k: int, jitter: bool
) -> Array:
    """With the mean m, the backward equation for E exp(λ (X − m)) gives, power by power,

    ∂τ C_k = L C_k + k D2 m' (2 C_{k−1}' + (k − 1) m' C_{k−2}),   C_0 = 1,  C_1 = 0.
    """
    layout = _node_numbers(mesh, degree)
    moments = np.zeros((max_k + 1, *layout.shape))
    moments[0] = 1
    for step in radau_steps(problem, mesh, degree, steps, jitter):
        operator = step.operator
        rate = operator.rates(moments[:2], jitter)[0]
        increment = moments[1] + step.stages(rate)[:, layout]
        moments[1] = increment[-1]
        stretch = 1 + operator.slope(increment)
        before, previous = np.ones_like(stretch), np.zeros_like(stretch)
        for k in range(2, max_k + 1):
            source = k * stretch * (2 * operator.slope(previous) + (k - 1) * stretch * before)
            rate = operator.apply(moments[k]) + sum_at_joints(operator.second * source)
            change = step.stages(rate * (1 + jitter * _STEP_ROUNDING))
            before, previous = previous, moments[k] + change[:, layout]
            moments[k] = previous[-1]
    return moments


def _moments_by_centres(
    problem: BackwardProblem,
    mesh: ElementMesh,
    degree: int,
    steps: int,
    max_k: int,
    centres: Sequence[float],
    central: bool,
    jitter: bool,
) -> Array:
    nodes = mesh.nodes(degree)
    offsets = nodes - np.array(centres)[:, None, None] + mesh.shortfalls(nodes)
    powers = np.cumprod([offsets] * max_k, axis=0)
    means = propagate_means(problem, mesh, steps, powers.reshape(-1, *nodes.shape), jitter)
    raw = [np.ones_like(offsets), *means.reshape(powers.shape)]
    moments = np.ones((max_k + 1, *nodes.shape))
    for k in range(1, max_k + 1):
        origin = raw[1] if central and k > 1 else offsets
        terms = np.array([comb(k, j) * raw[j] * (-origin) ** (k - j) for j in range(k + 1)])
        sizes = np.abs(terms).sum(axis=0)
        values = terms.sum(axis=0) + jitter * steps * _STEP_ROUNDING * sizes
        moments[k] = np.take_along_axis(values, sizes.argmin(axis=0)[None], axis=0)[0]
    return moments
