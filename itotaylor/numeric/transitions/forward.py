"""The transition density of one state, from the forward equation.

Finite volumes turn the equation into a birth and death chain, on cells that are equally wide after
the Lamperti transform. Its propagator comes from sums and products of positive numbers, so the
tails keep their relative accuracy. Two meshes give Richardson's extrapolation of the logarithm.
A boundary that the process reaches reflects it.
"""

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.ndimage import map_coordinates

from itotaylor.errors import ConvergenceError
from itotaylor.numeric.transitions.lags import lagrange_weights
from itotaylor.runtime.arrays import Array

# From states to D1 and D2, along a new first axis.
Coefficients = Callable[[Array], Array]

_REACH = 7  # standard deviations of a step, by which the mesh outruns the states and their drift
_DEPTH = 16  # it also ends where the stationary density has fallen by this many e-folds
_VANISHED = 1e-4  # or where the noise is down to this share of that at the last state
_FARTHEST = 1e6  # or so many times farther out than the states are spread
_MOST_CELLS = 1500
_FEWEST_DEVIATIONS = 12  # at a long lag the stationary law is narrower than a free step
_REFINEMENT = 3  # odd, so that the centres of the two meshes coincide
_TAYLOR_TERMS = 18  # of a step with one expected jump
_TINY = 1e-150  # smaller probabilities count as 0, since subnormal products are slow
_MOST_TABLES = 12  # distinct lags. More are interpolated, between tables this factor apart:
_LAG_RATIO = math.sqrt(2)
_STENCIL = 6
_PANELS = 60
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class _Rates(NamedTuple):
    """Across each inner face; and each cell's mass under the speed measure, and its ∫ D1/D2 dx."""

    up: Array
    down: Array
    log_mass: Array
    potential: Array


def _integrals(f: Callable[[Array], Array], low: Array, high: Array) -> Array:
    half = (high - low) / 2
    return np.asarray(f((low + half)[..., None] + half[..., None] * _NODES) @ _WEIGHTS * half)


class _Half(NamedTuple):
    """One side of a mesh: its `length` in u, and the scaled distance from the start at any u."""

    length: float
    distance: Callable[[Array], Array]


def _outwards(model: Coefficients, start: float, last: float, lag: float, size: float) -> _Half:
    """The solution of dx/du = ±σ from `start` through `last` and on, as far as a step can reach."""
    side, root = math.copysign(1, last - start), math.sqrt(lag)
    floor = _VANISHED**2 * model(np.array(last))[1]

    def rates(_: float, state: Array, beyond: bool) -> list[float]:
        """Of x, and past `last` of the potential and of the distance that a step must cover."""
        drift, diffusion = model(start + size * state[0])
        if not (diffusion > 0 and math.isfinite(drift + diffusion)):
            return [0.0, 0.0, 0.0]
        sigma = math.sqrt(2 * diffusion)
        outwards = side * drift / sigma if beyond else 0.0
        covered = beyond / (_REACH * root + lag * max(outwards, 0))
        return [root * side * sigma / size, root * 2 * outwards, root * covered]

    def noise_left(state: Array) -> float:
        return float(np.nan_to_num(model(start + size * state[0])[1] / floor, posinf=0.0)) - 1

    def ended(_: float, state: Array, beyond: bool) -> float:
        if not beyond:
            return float(min(noise_left(state), side * ((last - start) / size - state[0])))
        return float(
            min(noise_left(state), _DEPTH + state[1], 1 - state[2], _FARTHEST - abs(state[0]))
        )

    def solved(u: float, state: Array, beyond: bool) -> Any:
        options = {"rtol": 1e-10, "atol": [1e-12, 1e-1, 1e-2], "args": (beyond,)}
        return solve_ivp(rates, (u, _MOST_CELLS), state, "DOP853", None, True, ended, **options)

    # In two parts, since a step across `last` would not see the potential set in.
    ended.terminal = True  # type: ignore[attr-defined]
    inner = solved(0, np.zeros(3), False)
    turn = inner.t[-1]
    if inner.status != 1 or noise_left(inner.y[:, -1]) < 1:
        raise ConvergenceError(
            "The forward equation cannot span these states: the diffusion vanishes between them, "
            "or they are very many steps apart."
        )
    outer = solved(turn, inner.y[:, -1], True)
    return _Half(
        outer.t[-1],
        lambda u: np.where(
            u < turn, inner.sol(u.clip(max=turn))[0], outer.sol(u.clip(min=turn))[0]
        ),
    )


class Chain:
    """A mesh for steps between the states of `span`, at the lags from `shortest` to `longest`.

    It has `resolution` cells in a standard deviation of the shortest step. On one mesh, the density
    is a smooth function of the coefficients.
    """

    def __init__(
        self,
        model: Coefficients,
        span: tuple[float, float],
        shortest: float,
        longest: float,
        resolution: float,
    ) -> None:
        middle, (low, high) = (span[0] + span[1]) / 2, span
        with np.errstate(all="ignore"):
            size = high - low + np.sqrt(2 * longest * model(np.array(middle))[1])
            if not (size > 0 and np.all(model(np.array(span))[1] > 0)):
                raise ConvergenceError("The diffusion is not positive at all of the states.")
            ends = np.nextafter([low, high], [-np.inf, np.inf])
            down, up = (_outwards(model, middle, end, longest, size) for end in ends)
        self._origin, self._size, self._halves = middle, size, (down, up)
        self._deviations = (down.length + up.length) * math.sqrt(longest / shortest)
        self._divide(resolution)

    def _divide(self, resolution: float) -> None:
        self.cells = math.ceil(max(self._deviations, _FEWEST_DEVIATIONS) * resolution)
        if _REFINEMENT * self.cells > _MOST_CELLS:
            raise ConvergenceError(
                f"The forward equation would need more than {_MOST_CELLS} cells for these steps."
            )
        # The state as a function of the position, which counts the cells of the coarse mesh.
        (down, up), places = (
            self._halves,
            np.linspace(0, self.cells, 8 * _REFINEMENT * self.cells + 1),
        )
        u = places / self.cells * (down.length + up.length) - down.length
        moved = self._size * np.concatenate([down.distance(-u[u < 0]), up.distance(u[u >= 0])])
        self._state, self._knots = CubicSpline(places, moved), (moved, places)

    def refined(self, resolution: float) -> "Chain":
        """A mesh on the same states, with another resolution."""
        other = copy.copy(self)
        other._divide(resolution)
        return other

    @property
    def states(self) -> Array:
        """Many states from one end of the mesh to the other, evenly spaced after the transform."""
        return np.asarray(self._origin + self._knots[0])

    def _position(self, x: Array) -> Array:
        place = np.interp(x - self._origin, *self._knots)
        for _ in range(2):
            place -= np.nan_to_num(
                (self._state(place) - (x - self._origin)) / self._state(place, 1)
            )
        return np.asarray(place.clip(0, self.cells))

    def _potential(self, model: Coefficients, low: Array, high: Array) -> Array:
        """∫ D1/D2 dx between positions."""
        return _integrals(
            lambda u: np.divide(*model(self._origin + self._state(u))) * self._state(u, 1),
            low,
            high,
        )

    def _rates(self, model: Coefficients, refinement: int) -> _Rates:
        width, count = 1 / refinement, refinement * self.cells
        faces = np.linspace(0.0, self.cells, count + 1)
        inner = faces[:-1, None] + width * (1 + _NODES) / 2
        centres = inner[:, 1]
        left = self._potential(model, faces[1:-1], centres[1:])
        right = self._potential(model, centres[:-1], faces[1:-1])
        potential = np.append(0, np.cumsum(left + right))
        speed = np.exp(self._potential(model, centres[:, None], inner)) * self._state(inner, 1)
        mass = speed / model(self._origin + self._state(inner))[1] @ _WEIGHTS * width / 2
        conductance = 1 / (width * self._state(faces[1:-1], 1))
        up, down = np.exp(right) * conductance / mass[:-1], np.exp(-left) * conductance / mass[1:]
        if not (np.isfinite(up + down).all() and (mass > 0).all()):
            raise ConvergenceError("The model is not defined wherever a step can reach.")
        potential -= potential[count // (2 * refinement) * refinement + refinement // 2]
        return _Rates(up, down, potential + np.log(mass), potential)

    def _log_speed(self, model: Coefficients, potential: Array, x: Array, place: Array) -> Array:
        """The log density of the speed measure, from the potential at the fine mesh's centres."""
        cell = (np.ravel(place) * _REFINEMENT).astype(int).clip(max=len(potential) - 1)
        states, centres = np.ravel(x), self._origin + self._state((cell + 0.5) / _REFINEMENT)

        def slope(at: Array) -> Array:
            return np.asarray(np.divide(*model(at)))

        rise = _integrals(slope, centres, states)
        # At a boundary the potential may be singular, so there the panels shrink towards the state.
        outer = np.flatnonzero((cell == 0) | (cell == len(potential) - 1))
        shares = np.append(0.5 ** np.arange(_PANELS), 0)
        edges = states[outer, None] + (centres - states)[outer, None] * shares
        rise[outer] = _integrals(slope, edges[:, :-1], edges[:, 1:]).sum(axis=1)
        return np.asarray(potential[cell] + rise - np.log(model(states)[1])).reshape(np.shape(x))

    def densities(self, starts: Array, ends: Array, lags: Array) -> Callable[[Coefficients], Array]:
        """From the coefficients to log p(ends | starts, lags). The arrays broadcast."""
        starts, ends, lags = np.broadcast_arrays(starts, ends, lags)
        states, which = np.unique([starts, ends], return_inverse=True)
        with np.errstate(all="ignore"):
            positions, which = self._position(states), which.reshape(2, -1)
        tables = [
            (lag, chosen, weights, positions[which[:, chosen]] - 0.5)
            for lag, chosen, weights in _tables(lags.ravel())
        ]
        shared = slice(_REFINEMENT // 2, None, _REFINEMENT)

        @np.errstate(all="ignore")
        def log_density(model: Coefficients) -> Array:
            coarse, fine = self._rates(model, 1), self._rates(model, _REFINEMENT)
            total = self._log_speed(model, fine.potential, states, positions)[which[1]]
            both = zip(
                *(_propagators(r, [table[0] for table in tables]) for r in (coarse, fine)),
                strict=True,
            )
            for (_, chosen, weights, places), (rough, sharp) in zip(tables, both, strict=True):
                rough, sharp = (np.log(p.clip(min=_TINY)) for p in (rough, sharp[shared, shared]))
                resolved = np.minimum(rough, sharp) > math.log(_TINY)
                # Over the speed measure the density is symmetric, and smooth up to a boundary.
                rough, sharp = rough - coarse.log_mass, sharp - fine.log_mass[shared]
                kernel = sharp + np.where(resolved, sharp - rough, 0) / (_REFINEMENT**2 - 1)
                total[chosen] += weights * map_coordinates(kernel, places, order=3, mode="reflect")
            return np.asarray(total.reshape(lags.shape))

        return log_density


def _tables(lags: Array) -> Iterator[tuple[float, Any, Any]]:
    """The lags to solve for, each with the pairs that it serves and its weight in them."""
    if lags.min() == lags.max():
        yield float(lags.min()), slice(None), 1.0
    elif len(distinct := np.unique(lags)) <= _MOST_TABLES:
        yield from ((lag, lags == lag, 1.0) for lag in distinct)
    else:
        place = np.log(lags / distinct[0]) / math.log(_LAG_RATIO)
        count = max(math.ceil(place.max()) + 1, _STENCIL)
        first = (place.astype(int) - _STENCIL // 2 + 1).clip(0, count - _STENCIL)
        weights = lagrange_weights(np.arange(_STENCIL, dtype=np.float64), place - first)
        for k in range(count):
            if (chosen := (first <= k) & (k < first + _STENCIL)).any():
                yield distinct[0] * _LAG_RATIO**k, chosen, weights[chosen, k - first[chosen]]


def _product(first: Array, second: Array) -> Array:
    matrix = first @ second
    matrix /= matrix.sum(axis=1, keepdims=True)
    np.putmask(matrix, matrix < _TINY, 0)
    return np.asarray(matrix)


def _propagators(rates: _Rates, lags: list[float]) -> Iterator[Array]:
    """For rising lags, each from two earlier ones where it is their sum."""
    known: dict[float, Array] = {}
    for lag in lags:
        pairs = itertools.combinations_with_replacement(known, 2)
        if parts := next((pair for pair in pairs if math.isclose(sum(pair), lag)), None):
            known[lag] = _product(known[parts[0]], known[parts[1]])
        else:
            known[lag] = _propagator(rates.up, rates.down, lag)
        yield known[lag]


def _propagator(up: Array, down: Array, lag: float) -> Array:
    """exp(lag × generator), by uniformisation and squaring."""
    leaving = np.append(up, 0) + np.append(0, down)
    squarings = max(math.ceil(math.log2(lag * leaving.max())), 4)
    step, count = lag / 2**squarings, len(leaving)
    stay, up, down = (
        (leaving.max() - leaving) * step,
        np.append(up, 0) * step,
        np.append(0, down) * step,
    )
    # By (row, offset from the diagonal), since the first terms fill only a narrow band.
    band = np.zeros((count + 2, 2 * _TAYLOR_TERMS + 3))
    for k in range(_TAYLOR_TERMS, -1, -1):
        moved = stay[:, None] * band[1:-1, 1:-1] + up[:, None] * band[2:, :-2]
        band[1:-1, 1:-1] = (moved + down[:, None] * band[:-2, 2:]) / (k + 1)
        band[1:-1, _TAYLOR_TERMS + 1] += 1
    wide, rows = np.zeros((count, count + band.shape[1])), np.arange(count)[:, None]
    wide[rows, rows + np.arange(band.shape[1])] = band[1:-1]
    matrix = wide[:, _TAYLOR_TERMS + 1 :][:, :count]
    matrix = np.where(matrix < _TINY, 0, matrix)
    for _ in range(squarings):
        matrix = _product(matrix, matrix)
    return matrix
