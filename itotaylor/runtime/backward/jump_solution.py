"""The moments of a jump diffusion on one mesh, and where on it their errors arise.

With P = exp(τG), the mean of g(X) from node i is Σ_j P_ij g(y_j). An element adds to its error
about as much as the chance of being there, times the last Chebyshev coefficients of the solution
there. An end of the mesh adds the chance of meeting it, times the size of g beyond it.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.element import lobatto_element
from itotaylor.runtime.backward.jump_domain import JumpSide, beyond_jump_cut
from itotaylor.runtime.backward.jump_generator import (
    JumpProblem,
    jump_generator,
    jump_nodes,
    jump_propagators,
    jump_squarings,
)
from itotaylor.runtime.backward.mesh import ElementMesh
from itotaylor.runtime.backward.problem import MACHINE_EPSILON, StateFunction

JumpRequest = tuple[str, int | StateFunction]

_JUMP_SIZE_FLOOR = 1e-3  # of the natural size, for quantities that change sign
_JUMP_ROUNDINGS = 256  # in a term of Σ_j P_ij g(y_j), from forming G and from squaring
_JUMP_CANCELLATION = 1e3  # of terms to their sum, above which an element counts as too wide
_JUMP_SAMPLES = 256  # in each element, to find what the nodes miss
_JUMP_HIDDEN = 30.0  # a feature is hidden if it is this much larger than the nodes suggest
_JUMP_RESOLVED = 0.9  # the least ratio of an element's chance to the sum of its terms' sizes
_JUMP_UNDEFINED_SIZE = 1e3  # taken for f where it is undefined, relative to its largest value
_JUMP_SETUP_WORK = 2e6  # for each node, in multiplications of a matrix product


class JumpSolution(NamedTuple):
    """Arrays by (request, point), unless noted."""

    values: Array
    sizes: Array
    rounding: Array
    element_errors: Array  # (request, point, element)
    cut_errors: Array  # (request, point, end)
    contacts: Array  # how often a path meets an end, on average: (point, end)
    steep: list[bool]  # at which ends the density falls too fast for the last element
    work: float


def solve_jumps(
    problem: JumpProblem,
    sides: list[JumpSide],
    mesh: ElementMesh,
    degree: int,
    requests: list[JumpRequest],
    x: Array,
) -> JumpSolution:
    """The requests at the points x, with polynomials of this degree."""
    tau = problem.continuous.tau
    starts, offsets = jump_nodes(mesh, degree)
    nodes, steps = starts + offsets, (starts - starts[:, None]) + (offsets - offsets[:, None])
    elements = degree * np.arange(len(mesh))[:, None] + np.arange(degree + 1)
    to_tail = lobatto_element(degree).to_chebyshev[-2:].T
    samples = mesh.breaks[:-1, None] + np.outer(
        mesh.widths / _JUMP_SAMPLES, np.arange(0.5, _JUMP_SAMPLES)
    )
    above = np.clip(np.searchsorted(nodes, x), 1, len(nodes) - 1)

    def tail(values: Array) -> Array:
        return np.asarray(np.abs(values[..., elements] @ to_tail).sum(axis=-1))

    def hidden(values: Array, sampled: Array) -> Array:
        fitted = mesh.interpolate(values[:, elements], samples.ravel()).reshape(sampled.shape)
        miss = np.abs(fitted - sampled).max(axis=-1)
        noise = _JUMP_ROUNDINGS * MACHINE_EPSILON * np.abs(sampled).max(axis=-1)
        return np.where(miss <= _JUMP_HIDDEN * (tail(values) + noise), 0, miss)

    def near(values: Array) -> Array:
        return np.asarray(np.maximum(values[above - 1], values[above]))

    generator, leaks = jump_generator(problem, mesh, degree)
    weights, tails = np.zeros((len(nodes), len(mesh))), np.zeros((len(requests), len(mesh)))
    for change, contacts in jump_propagators(generator, leaks, tau):  # noqa: B007
        weights = np.maximum(weights, np.abs(change)[:, elements].sum(axis=-1))
        means = [_nodal_jump_mean(change, nodes, steps, request) for request in requests]
        for row, (mean, terms) in enumerate(means):
            noise = _JUMP_ROUNDINGS * MACHINE_EPSILON * terms[elements].max(axis=1)
            tails[row] = np.maximum(tails[row], tail(mean) - noise)
    weights = np.minimum(near(weights), 1)
    weights[np.arange(len(x)), mesh.locate(x)] = 1

    # The chances of the nodes oscillate in sign where the density is not resolved.
    outermost = change[above, :degree], change[above, -degree:]
    steep = [bool(part.sum() < _JUMP_RESOLVED * np.abs(part).sum()) for part in outermost]

    touching = (elements[:, 0] <= above[:, None]) & (above[:, None] - 1 <= elements[:, -1])
    _, diffusion, rate, _, _ = problem.at(x)
    random = diffusion + rate > 0
    sampled = problem.at(samples)
    unseen = np.nan_to_num(hidden(problem.at(nodes), sampled) / np.abs(sampled).max(axis=-1))
    beyond = [beyond_jump_cut(problem, s, c) for s, c in zip(sides, nodes[[0, -1]], strict=True)]
    contacts, results = near(contacts), []
    for (kind, what), (mean, terms), misses in zip(requests, means, tails, strict=True):
        value = mesh.interpolate(mean[None, elements], x)[0]
        rounding = _JUMP_ROUNDINGS * MACHINE_EPSILON * near(terms)
        if callable(what):
            start = jump_function_values(what, nodes)
            natural = np.abs(np.abs(start) + change @ np.abs(start))
            unit, outside = 1.0, [np.abs(what(y) + 0 * y) @ chance for y, chance in beyond]
            effects = np.tile(
                np.where(np.isnan(outside), np.abs(start).max(), outside), (len(x), 1)
            )
            fit = hidden(start[None], jump_function_values(what, samples)[None])[0]
            misses = misses + fit
            undefined = ~np.isfinite(what(nodes) + 0 * nodes)
            if undefined.any():
                lost = near(np.abs(change) @ undefined + undefined)
                rounding += lost * _JUMP_UNDEFINED_SIZE * np.abs(start).max()
        else:
            natural = terms
            if what % 2:  # Cauchy–Schwarz, where the mesh is too coarse to sum |ΔX|^k
                even = [
                    _nodal_jump_mean(change, nodes, steps, (kind, what + d))[0] for d in (-1, 1)
                ]
                natural = np.fmin(terms, np.sqrt(np.abs(even[0])) * np.sqrt(np.abs(even[1])))
            else:
                natural = np.abs(mean)
            unit = factorial(what) * tau if kind == "km" else 1.0
            span = np.ptp(nodes)
            outside = [(np.abs(y - x.mean()) + span) ** what @ c for y, c in beyond]
            effects = np.tile(outside, (len(x), 1))
        natural = np.interp(x, nodes, natural)
        # On an element much wider than the increment, high powers cancel. Splitting it helps.
        cancels = not callable(what) and what > 2
        curable = rounding * (cancels & random & (near(terms) > _JUMP_CANCELLATION * natural))
        rounding -= curable
        # Far from zero, the coefficients are evaluated at visibly rounded nodes.
        slope = np.abs(mean[above] - mean[above - 1]) / steps[above - 1, above]
        rounding += (
            2 * np.abs(np.spacing(x)) * (slope + np.abs(value) / mesh.widths[mesh.locate(x)])
        )
        rounding += MACHINE_EPSILON * rate * tau * natural
        inside = np.where(
            weights > 0, weights * (misses + np.outer(natural, unseen.max(axis=0))), 0
        )
        inside += curable[:, None] * touching
        cuts = np.where(contacts > 0, contacts * (effects + np.abs(value)[:, None]), 0)
        size = np.maximum(np.abs(value), _JUMP_SIZE_FLOOR * natural)
        results.append([part / unit for part in (value, size, rounding, inside, cuts)])
    work = len(nodes) * (len(nodes) ** 2 * (jump_squarings(generator, tau) + 5) + _JUMP_SETUP_WORK)
    values, sizes, roundings, element_errors, cut_errors = map(np.array, zip(*results, strict=True))
    return JumpSolution(values, sizes, roundings, element_errors, cut_errors, contacts, steep, work)


def jump_function_values(f: StateFunction, x: Array) -> Array:
    """f in the shape of x, with zero where it is undefined or overflows."""
    values = np.broadcast_to(f(x.ravel()), x.size).reshape(x.shape)
    return np.where(np.isfinite(values), values, 0.0)


def _nodal_jump_mean(
    change: Array, nodes: Array, steps: Array, request: JumpRequest
) -> tuple[Array, Array]:
    """The mean from each node, and the sum of the sizes of its terms. `change` is P − I."""
    kind, what = request
    if callable(what):
        start = jump_function_values(what, nodes)
        return start + change @ start, np.abs(start) + np.abs(change) @ np.abs(start)
    centre = np.einsum("ij,ij->i", change, steps) if kind == "central" else np.zeros(len(nodes))
    terms, distances = change.copy(), steps - centre[:, None]
    for _ in range(what):
        terms *= distances
    own = (-centre) ** what
    return terms.sum(axis=1) + own, np.abs(terms).sum(axis=1) + np.abs(own)
