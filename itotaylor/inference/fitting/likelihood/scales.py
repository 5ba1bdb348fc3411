"""The sizes that the parameters and the hidden states should have, by dimensional analysis.

Every term of a drift should move its state by its own size in one correlation time, and every term
of a diffusion should explain the steps. In logarithms these are linear equations.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import sympy

from itotaylor.inference.fitting.likelihood.problem import Observations, Unknowns
from itotaylor.runtime.arrays import Array

_MOST_VALUES = 100_000  # that are looked at
_JUMPS_PER_STEP = 0.1
_NORMAL_MEDIAN = 0.6745  # of the absolute value


class Scales(NamedTuple):
    """`centres` are likely values of the unknowns, and `sizes` how far they may be off.

    Those that are `levels` lie about their centre, and the others are multiples of it. `units` are
    the sizes of the states.
    """

    centres: Array
    sizes: Array
    levels: Array
    units: Array


def correlation_time(data: Observations) -> float:
    """The time in which the mean square step gets halfway from its first value to its largest.

    Noise of measurement does not shorten it.
    """
    values, lags = data.values[:_MOST_VALUES], data.lags[:_MOST_VALUES]
    path, spread = np.cumsum(np.isinf(lags)), values.var(axis=0)
    first, offset = None, 1
    while offset < len(values) / 4 and (same := path[offset:] == path[:-offset]).sum() > 20:
        share = (
            ((values[offset:] - values[:-offset])[same] ** 2).mean(axis=0) / (2 * spread)
        ).mean()
        first = share if first is None else first
        if share > (1 + first) / 2:
            break
        offset = math.ceil(1.4 * offset)
    return float(max(offset - 0.5, 1) * np.mean(data.pairs[2][:_MOST_VALUES]))


class _Equations:
    """Linear equations for the logarithms of the `symbols`. A row ends in its constant."""

    def __init__(self, symbols: list[sympy.Symbol], known: dict[sympy.Symbol, float]) -> None:
        self.symbols, self._known = symbols, known
        self.rows: list[Array] = []
        self.spreads: dict[sympy.Symbol, float] = {}
        self.levels: dict[sympy.Symbol, tuple[sympy.Symbol, float]] = {}

    def constant(self, size: float) -> Array:
        return np.append(np.zeros(len(self.symbols)), math.log(size) if size > 0 else 0.0)

    def require(self, expr: sympy.Expr, size: Array) -> None:
        if expr != 0:
            self.rows += [self.size(term) - size for term in sympy.Add.make_args(expr)]

    def size(self, expr: sympy.Expr) -> Array:
        if expr in self.symbols:
            return np.asarray(np.eye(len(self.symbols) + 1)[self.symbols.index(expr)])
        if expr.is_number or expr in self._known:
            return self.constant(abs(self._known[expr] if expr.is_Symbol else complex(expr)))
        if expr.is_Mul:
            return np.asarray(sum(map(self.size, expr.args)))
        if expr.is_Pow:
            if not expr.exp.is_number:
                self.require(expr.exp, self.constant(1))
            return self.size(expr.base) * (float(expr.exp) if expr.exp.is_number else 1)
        if expr.is_Add:
            return self._sum(expr)
        if isinstance(expr, sympy.Abs | sympy.Max | sympy.Min):
            return self.size(sympy.Add(*expr.args))
        if not isinstance(expr, sympy.sign | sympy.Heaviside):
            self.rows.append(self.size(expr.args[0]))
        return self.constant(1)

    def _sum(self, expr: sympy.Expr) -> Array:
        terms = [term.as_coeff_Mul() for term in expr.args]
        if len(terms) == 2:
            for (a, state), (b, level) in (terms, terms[::-1]):
                if state in self.spreads and (level in self.symbols or level.is_number):
                    self.levels[level] = state, -float(a / b)
                    return self.constant(abs(float(a)) * self.spreads[state])
        first, *others = map(self.size, expr.args)
        self.rows += [other - first for other in others]
        return first


def scales(unknowns: Unknowns, data: Observations, time: float, from_zero: bool) -> Scales:
    """For this correlation time. A drift moves a state by its size `from_zero`, or its spread."""
    sde, record, (starts, ends, lags) = (
        unknowns.sde,
        unknowns.record,
        data.excerpt(_MOST_VALUES).pairs,
    )
    seen = [sde.states[i] for i in record.observed]
    free = [p for p in sde.parameters if p.name in unknowns.names]
    sizes, spreads = np.sqrt((ends**2).mean(axis=0)), ends.std(axis=0)
    known = dict(zip(seen, sizes.tolist(), strict=True))
    known |= {p: unknowns.fixed[p.name] for p in sde.parameters if p not in free}
    equations = _Equations([*free, *(x for x in sde.states if x not in seen)], known)
    equations.spreads = dict(zip(seen, spreads.tolist(), strict=True))
    constant, steps = equations.constant, (ends - starts) / np.sqrt(lags)[:, None]
    typical = np.median(np.abs(steps), axis=0) / _NORMAL_MEDIAN if sde.jumps else steps.std(axis=0)
    typical = np.where(typical > 0, typical, steps.std(axis=0))
    moves, noises = [], []
    for x in sde.states:
        i = seen.index(x) if x in seen else None
        moves.append(equations.size(x) if i is None or from_zero else constant(spreads[i]))
        noises.append(
            equations.size(x) - constant(time) / 2
            if i is None
            else constant(typical[i] / math.sqrt(2))
        )
    for rate, move in zip(sde.drift, moves, strict=True):
        equations.require(rate, move - constant(time))
    for i, j in itertools.combinations_with_replacement(range(sde.dimension), 2):
        equations.require(
            sde.diffusion[i][j], noises[i] + noises[j] + constant(1 if i == j else 0.3)
        )
    if sde.jumps:
        increments = (ends - starts)[:, 0]
        square = (increments**4).mean() / (increments**2).mean() / 3
        equations.require(sde.jumps.rate, constant(_JUMPS_PER_STEP / data.typical_lag))
        equations.require(sympy.expand(sde.jumps.sizes[0].moment(2).as_expr()), constant(square))
    rows = np.array(equations.rows)
    solved = np.exp(np.linalg.lstsq(rows[:, :-1], -rows[:, -1], rcond=1e-9)[0]).tolist()
    found = known | dict(zip(equations.symbols, solved, strict=True))
    centres = {p.name: (found[p], found[p], False) for p in free}
    for level, (state, factor) in equations.levels.items():
        if level in free:
            i = seen.index(state)
            centres[level.name] = factor * ends[:, i].mean(), abs(factor) * spreads[i], True
    # No noise exceeds the steps where these are smallest, so the large ones must not count.
    steps = ends - starts
    typical = (np.median(np.abs(steps - np.median(steps, axis=0)), axis=0) / _NORMAL_MEDIAN) ** 2
    variances = np.where(typical > 0, np.minimum(typical, steps.var(axis=0)), steps.var(axis=0))
    for size, variance in zip(record.noise, variances, strict=True):
        centres.setdefault(str(size), (variance / 8, variance / 8, False))
    centres.setdefault(str(record.exposure), (lags.min() / 2, lags.min() / 2, False))
    table = np.array([centres[name] for name in unknowns.names]).T
    return Scales(table[0], table[1], table[2] > 0, np.array([found[x] for x in sde.states]))
