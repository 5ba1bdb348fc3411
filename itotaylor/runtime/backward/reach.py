"""How far the process can get within the lag, and so where the domain may be cut.

The chance of travelling a given way within τ is about exp(−S), with the action

    S = max over E of  ∫ (sqrt(b² + 4 D2 E) − b) / (2 D2) dx − E τ,

where b is the Stratonovich drift in that direction. This is Chernoff's bound on the time of first
passage, in the WKB approximation (Freidlin and Wentzell, Random Perturbations of Dynamical
Systems, chapters 3 and 4). It only proposes a cut: `refine` checks it with a wider one.
"""

from dataclasses import dataclass

import numpy as np

from itotaylor.errors import ConvergenceError, UndefinedMomentError
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.backward.edges import POINTS_PER_OCTAVE, StateEdge, outward_points
from itotaylor.runtime.backward.problem import BackwardProblem

_WKB_ENERGIES = np.exp2(np.arange(-4.0, 44.0))[:, None]  # in units of 1/τ
LARGEST_ACTION = 1e12  # beyond it, these energies give too low a value

_CUT_HEADROOM = 2  # the least action between a cut and the wider one that checks it
_CHECK_ACTION = 12  # and the most
_CHECK_RATIO = 1.1  # the least ratio of their distances
_CUT_CLEARANCE = 1.25  # a cut stays this far beyond a distance that the process does cover
_NEAR_EDGE = 0.9  # a cut past this share of the way to a closed edge saves nothing
_HEAVY_TAIL_CUTS = 1e6, 1e9  # in typical distances, where the action sets no bound
_LEAST_GAIN = 0.3  # in decay between those two, without which their difference proves nothing
_FRONT_DELAY = 1.2  # in lags: the time that the drift must take from what matters to a cut
_DEEPEST_OCTAVE, _LEAST_DIFFUSION = -460, 1e-290
SQUARE_LIKE = 1.9  # from this power of the distance on, D2 keeps the process off an edge


@dataclass(frozen=True)
class DomainCut:
    """One end of the computed domain: a closed edge, or an artificial reflecting boundary."""

    position: float
    closed: bool


@dataclass(frozen=True)
class Reach:
    """The way from the outermost requested point, `points[0]`, to the edge on one side."""

    side: int
    edge: StateEdge
    points: Array
    action: Array
    decay: Array  # −log of the share of the result that comes from beyond each point
    delays: Array  # the time in which the drift alone makes each step, in units of τ
    spread: float = 0.0  # a typical distance travelled
    stride: float = 0.0  # the same, if the coefficients kept their first values
    length: float = 0.0  # over which the coefficients change
    margin: float = 0.0  # the least distance to a cut
    avoids_edge: bool = False  # whether the domain must stop short of a closed edge

    @property
    def distances(self) -> Array:
        return np.asarray(np.abs(self.points - self.points[0]))

    def action_at(self, x: Array) -> Array:
        """The action to get to x, which is zero behind the origin."""
        return np.asarray(np.interp(self.side * x, self.side * self.points, self.action))

    def gain_at(self, x: Array) -> Array:
        """How much the growth of what is averaged takes from the action at x."""
        gains = (self.action - self.decay).clip(min=0)
        return np.asarray(np.interp(self.side * x, self.side * self.points, gains, left=0))

    def fades(self, level: float) -> bool:
        """Whether paths beyond some point add well under exp(−level) of the result."""
        return bool(self.decay.max() >= level + _CUT_HEADROOM)

    def bounded(self, level: float) -> bool:
        """Whether the domain can end on this side, at a cut or at the edge."""
        return self.fades(level) or (self.edge.closed and not self.avoids_edge)

    def cuts(self, level: float) -> tuple[DomainCut, DomainCut]:
        """A cut that neglects about exp(−level), and a wider one to check it with."""
        origin, edge = float(self.points[0]), self.edge.position
        room = abs(edge - origin)
        if self.fades(level):
            inner, outer = (float(self.distances[index]) for index in self._crossings(level))
            # With weak noise, the action leaps from one point to the next.
            inner = max(inner, min(_CUT_CLEARANCE * self.spread, (inner + room) / 2))
            inner = max(self._downstream(inner), self.margin)
            outer = max(self._downstream(outer), _CUT_CLEARANCE * self.margin)
            outer = max(outer, min(_CHECK_RATIO * inner, (inner + room) / 2))
        elif self.edge.closed:
            inner = outer = room
        elif np.isinf(edge):
            inner, outer = (factor * self.spread for factor in _HEAVY_TAIL_CUTS)
            if not np.ptp(np.interp([inner, outer], self.distances, self.decay)) > _LEAST_GAIN:
                raise ConvergenceError(
                    "The result depends on paths that go too far out within the lag to be computed."
                )
        else:
            raise UndefinedMomentError(
                f"The process can reach x = {edge:.6g} within the lag. The model or its domain "
                "ends there, but the drift and the diffusion do not hold the process back, so "
                "the answer depends on a boundary condition that the SDE does not fix."
            )
        if self.edge.closed and (outer >= _NEAR_EDGE * room or room < self.stride / 100):
            if self.avoids_edge:
                return self._short_of_edge(level)
            return DomainCut(edge, True), DomainCut(edge, True)
        near, far = (DomainCut(origin + self.side * cut, False) for cut in (inner, outer))
        return near, far

    def _crossings(self, level: float) -> tuple[int, int]:
        """The first points at which the decay is enough for a cut, and for its check."""
        wider = min(level + _CHECK_ACTION, float(self.decay.max()))
        return int(np.argmax(self.decay >= level)), int(np.argmax(self.decay >= wider))

    def _short_of_edge(self, level: float) -> tuple[DomainCut, DomainCut]:
        """Cuts so near the edge that their distances from the origin could not tell them apart."""
        last = len(self.points) - 1
        gaps = np.abs(self.points - self.edge.position)
        nearby = int(np.argmax(gaps <= (1 - _NEAR_EDGE) * gaps[0]))
        inner, outer = self._crossings(level) if self.fades(level) else (3 * last // 4, last)
        outer = min(max(outer, nearby, inner) + 2 * POINTS_PER_OCTAVE, last)
        inner = min(max(inner, nearby) + POINTS_PER_OCTAVE, last - 10 * POINTS_PER_OCTAVE)
        if inner < 1:
            raise ConvergenceError(
                f"x = {float(self.points[0])!r} is too near the edge of the state space to be "
                "resolved at this lag."
            )
        near, far = (DomainCut(float(self.points[index]), False) for index in (inner, outer))
        return near, far

    def _downstream(self, cut: float) -> float:
        """The distance of a cut, moved on if the drift points out of it.

        Such a cut sends a sharp front inwards, which must stay clear of all that matters.
        """
        distances = self.distances
        index = min(int(np.searchsorted(distances, cut)), len(self.delays))
        moved = distances[index + np.searchsorted(np.cumsum(self.delays[index:]), _FRONT_DELAY)]
        if moved == cut and not np.isfinite(self.delays[index : index + 1]).any():
            return cut
        # Where the drift carries the front far, it also widens it.
        factor = 4 if moved > 1.3 * cut else 1.3
        return float(min(factor * moved, (moved + distances[-1]) / 2))


def survey_reach(
    problem: BackwardProblem,
    origin: float,
    side: int,
    edge: StateEdge,
    behind: StateEdge,
    deep: bool = False,
) -> Reach:
    """The reach from `origin` towards `edge`. Its decay is that of the probability.

    `deep` follows the way to an edge at 0 for as long as doubles hold the square of x.
    """
    points = outward_points(origin, side, edge.position)
    if edge.overflow is not None:
        points = points[side * points <= side * edge.overflow]
    if deep and edge.position == 0 and len(points) > 1:
        octaves = np.arange(np.log2(abs(points[-1])), _DEEPEST_OCTAVE, -1 / POINTS_PER_OCTAVE)
        nearer = -side * np.exp2(octaves[1:])
        points = np.append(points, nearer[problem.envelope(nearer, side)[1] > _LEAST_DIFFUSION])
    if len(points) < 3:
        return Reach(side, edge, np.array([origin]), np.zeros(1), np.zeros(1), np.empty(0))
    distance = np.abs(points - origin)
    steps = np.abs(np.diff(points))
    at_points = problem.envelope(points, side)[1]
    outward, diffusion = problem.envelope((points[1:] + points[:-1]) / 2, side)
    growth = np.nan_to_num(np.diff(at_points) / steps, posinf=0, neginf=0)
    # Unless D2 vanishes like a square, paths that fall towards the edge behind come back from it.
    behind_gap = np.abs(points[1:] - behind.position)
    returned = (growth > 0) & (growth * behind_gap < SQUARE_LIKE * diffusion)
    drift = outward - np.where(returned, 0, growth / 2)
    action = _passage_action(drift, diffusion, steps, problem.tau)
    # Paths are lost at an edge, unless the drift sends them back from it.
    traps = bool(np.isfinite(edge.position)) and (
        not edge.closed or bool(problem.rests(np.array([edge.position]))[0])
    )
    action[1:] -= _repeated_attempts(drift, diffusion, steps, problem.tau, traps)
    action = np.maximum.accumulate(action)

    stride = float(np.sqrt(2 * diffusion[0] * problem.tau) + abs(outward[0]) * problem.tau)
    if action[-1] >= 1:
        spread = float(distance[np.argmax(action >= 1)])
    else:
        spread = float(distance[-1]) if np.isfinite(edge.position) else stride
    delays = np.where(drift > 0, steps / drift / problem.tau, np.inf)
    decay = action.copy()
    if not np.isfinite(edge.position):
        # Where D2 outgrows x², visits are brief and add less: this is the WKB prefactor.
        rate = np.where(distance >= spread, at_points * problem.tau / distance**2, 0)
        decay += np.log(np.fmax(1, rate / max(1, rate[np.argmax(distance >= spread)]))) / 2

    # Differences over less than the model's own length would lose digits at a tiny lag.
    changed = np.abs(diffusion - diffusion[0]) > diffusion[0] / 4
    visible = np.maximum(diffusion[0] / 4 / distance[1:], abs(outward[0]) / 50)
    changed |= np.abs(outward - outward[0]) > visible
    length = float(distance[1 + np.argmax(changed)]) if changed.any() else 1e-3 * abs(origin)
    margin = min(length, 1e12 * spread, abs(edge.position - origin) / 2)
    return Reach(side, edge, points, action, decay, delays, spread, stride, length, margin)


def _passage_action(drift: Array, diffusion: Array, steps: Array, tau: float) -> Array:
    """The action S to the start of each step, and to the end of the last."""
    energy = _WKB_ENERGIES / tau
    root = np.hypot(drift, 2 * np.sqrt(diffusion) * np.sqrt(energy))
    momentum = np.where(drift > 0, 2 * energy / (root + drift), (root - drift) / (2 * diffusion))
    costs = np.minimum(np.nan_to_num(momentum * steps, nan=0.0), 1e30)
    return np.append(0, (np.cumsum(costs, axis=1) - _WKB_ENERGIES).max(axis=0).clip(min=0))


def _repeated_attempts(
    drift: Array, diffusion: Array, steps: Array, tau: float, traps: bool
) -> Array:
    """What to take from the action because a long lag holds many attempts at a barrier.

    That is the logarithm of their number, as in Kramers' rate. Paths pile up beyond a barrier only
    as far as the potential falls again there, unless the edge `traps` them.
    """
    uphill = (drift < 0) & (diffusion > 0)
    log_rates = np.where(uphill, 2 * np.log(-drift) - np.log(4 * diffusion), -np.inf)
    attempts = np.logaddexp(0, np.maximum.accumulate(log_rates) + np.log(tau))
    if traps:
        return np.asarray(attempts)
    past_barrier = (drift > 0) & np.logical_or.accumulate(uphill)
    fall = np.nansum(np.where(past_barrier, drift / diffusion * steps, 0))
    return np.asarray(np.minimum(attempts, fall))
