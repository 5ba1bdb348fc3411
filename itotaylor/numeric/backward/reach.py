"""How far the process can get within the lag, and so where the domain may be cut.

The chance of travelling a given way within τ is about exp(−S), with the action

    S = max over E of  ∫ (sqrt(b² + 4 D2 E) − b) / (2 D2) dx − E τ,

where b is the Stratonovich drift in that direction. This is Chernoff's bound on the time of first
passage, in the WKB approximation. It only proposes a cut: `refine` checks it with a wider one.
"""

from dataclasses import dataclass

import numpy as np

from itotaylor.errors import ConvergenceError
from itotaylor.numeric.backward.edges import Edge, walk
from itotaylor.numeric.backward.problem import Array, Problem

_ENERGIES = np.exp2(np.arange(-4.0, 44.0))[:, None]  # in units of 1/τ


@dataclass(frozen=True)
class Cut:
    """One end of the computed domain: a closed edge (a wall), or an artificial mirror."""

    position: float
    wall: bool


@dataclass(frozen=True)
class Reach:
    """The way from the outermost requested point, `points[0]`, to the edge on one side."""

    side: int
    edge: Edge
    points: Array
    action: Array
    rarity: Array  # the action, less what the highest moment gains by the distance
    delays: Array  # the time in which the drift alone makes each step, in units of τ
    spread: float  # a typical distance travelled
    stride: float  # the same, if the coefficients kept their first values
    length: float  # over which the coefficients change
    margin: float  # the least distance to a cut

    def action_at(self, x: Array) -> Array:
        """The action to get to x, which is zero behind the origin."""
        return np.asarray(np.interp(self.side * x, self.side * self.points, self.action))

    def fades(self, rarity: float) -> bool:
        """Whether paths beyond some point add less than exp(−rarity) to the moments."""
        return bool(self.rarity.max() >= rarity)

    def cuts(self, rarity: float) -> tuple[Cut, Cut]:
        """A cut that neglects about exp(−rarity), and a wider one to check it with."""
        origin, edge = float(self.points[0]), self.edge.position
        distance, room = np.abs(self.points - origin), abs(edge - origin)
        if self.fades(rarity + 2):
            wider = min(rarity + 12, float(self.rarity.max()))
            inner, outer = (float(distance[np.argmax(self.rarity >= r)]) for r in (rarity, wider))
            # With weak noise, the rarity leaps within one step of the walk.
            inner = max(inner, min(1.25 * self.spread, (inner + room) / 2))
            inner = max(self._downstream(inner, distance), self.margin)
            outer = max(self._downstream(outer, distance), 1.25 * self.margin)
            outer = max(outer, min(1.1 * inner, (inner + room) / 2))
        elif self.edge.closed:
            inner = outer = room
        elif room > 1e9 * self.spread:
            # Tails like a power: only the two cuts can tell whether the moment is finite.
            inner, outer = 1e6 * self.spread, 1e9 * self.spread
        else:
            raise ConvergenceError(
                f"The process can reach x = {edge:.6g} within the lag. The model or its domain "
                "ends there, but the drift and the diffusion do not hold the process back, so "
                "the answer depends on a boundary condition that the SDE does not fix."
            )
        if self.edge.closed and (outer >= 0.9 * room or room < self.stride / 100):
            return Cut(edge, True), Cut(edge, True)
        return Cut(origin + self.side * inner, False), Cut(origin + self.side * outer, False)

    def _downstream(self, cut: float, distance: Array) -> float:
        """The distance of a cut, moved on if the drift points out of it.

        There the mirror sends a sharp front inwards, which must stay clear of all that matters.
        """
        index = int(np.searchsorted(distance, cut))
        moved = distance[index + np.searchsorted(np.cumsum(self.delays[index:]), 1.2)]
        if moved == cut and not np.isfinite(self.delays[index : index + 1]).any():
            return cut
        factor = 4 if moved > 1.3 * cut else 1.3
        return float(min(factor * moved, (moved + distance[-1]) / 2))


def survey(
    problem: Problem, origin: float, side: int, edge: Edge, behind: Edge, max_k: int
) -> Reach:
    """The reach from `origin` towards `edge`, for moments up to `max_k`."""
    points = walk(origin, side, edge.position)
    if len(points) < 3:
        zero = np.zeros(1)
        return Reach(side, edge, np.array([origin]), zero, zero, np.empty(0), 0.0, 0.0, 0.0, 0.0)
    distance = np.abs(points - origin)
    steps = np.abs(np.diff(points))
    at_points = problem.envelope(points, side)[1]
    outward, diffusion = problem.envelope((points[1:] + points[:-1]) / 2, side)
    growth = np.nan_to_num(np.diff(at_points) / steps, posinf=0, neginf=0)
    # Unless D2 vanishes like a square, the wall behind hands back the paths that fall towards it.
    returned = (growth > 0) & (growth * np.abs(points[1:] - behind.position) < 1.9 * diffusion)
    drift = outward - np.where(returned, 0, growth / 2)

    energy = _ENERGIES / problem.tau
    root = np.hypot(drift, 2 * np.sqrt(diffusion) * np.sqrt(energy))
    rate = np.where(drift > 0, 2 * energy / (root + drift), (root - drift) / (2 * diffusion))
    costs = np.minimum(np.nan_to_num(rate * steps, nan=0.0), 1e30)
    action = np.append(0, (np.cumsum(costs, axis=1) - _ENERGIES).max(axis=0).clip(min=0))

    stride = float(np.sqrt(2 * diffusion[0] * problem.tau) + abs(outward[0]) * problem.tau)
    if action[-1] >= 1:
        spread = float(distance[np.argmax(action >= 1)])
    else:
        spread = float(distance[-1]) if np.isfinite(edge.position) else stride
    delays = np.where(drift > 0, steps / drift / problem.tau, np.inf)
    rarity = action - max_k * np.log1p(distance / spread)
    if not np.isfinite(edge.position):
        # Where D2 outgrows x², visits are brief and add less: this is the WKB prefactor.
        haste = np.where(distance >= spread, at_points * problem.tau / distance**2, 0)
        rarity += np.log(np.fmax(1, haste / max(1, haste[np.argmax(distance >= spread)]))) / 2

    # Differences over less than the model's own length would lose digits at a tiny lag.
    changed = np.abs(diffusion - diffusion[0]) > diffusion[0] / 4
    visible = np.maximum(diffusion[0] / 4 / distance[1:], abs(outward[0]) / 50)
    changed |= np.abs(outward - outward[0]) > visible
    length = distance[1 + np.argmax(changed)] if changed.any() else 1e-3 * abs(origin)
    margin = min(float(length), 1e12 * spread, abs(edge.position - origin) / 2)
    return Reach(side, edge, points, action, rarity, delays, spread, stride, float(length), margin)
