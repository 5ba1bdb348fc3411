"""The terms of the logarithm of the transition density, from the forward equation.

With the residuals ζ of a step in units of their own powers of ε = √τ, the logarithm is that of the
leading normal law plus Σ εⁿ ℓn(ζ). The forward equation gives each polynomial ℓn from the earlier
ones, as in Aït-Sahalia, Ann. Statist. 36, 906 (2008). Here the step is measured from the path
without noise, so the result is the logarithm of the Hermite expansion about the Euler step, and
the weights of the coordinates extend it to noise that acts only through the drift.
"""

import heapq
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Generic

import sympy

from itotaylor.algebra.structure import Monomial
from itotaylor.derive.density.gaussian import Gaussian
from itotaylor.derive.density.graded import Graded, Polynomial, Polynomials, Rational, T
from itotaylor.model.sde import SDE

# From a formula, the increment of each variable and a degree to the formula's series.
Expand = Callable[[sympy.Expr, Mapping[sympy.Symbol, Graded[T]], int], Graded[T]]


class ForwardEquation(Generic[T]):
    """The forward equation of the residuals, through ε^degree.

    Each residual counts in its entry of `units`, and `lag` stands for τ. Ones give the coefficients
    of a formula. With τ and the standard deviations, every coefficient is free of dimensions.
    """

    def __init__(
        self,
        sde: SDE,
        law: Gaussian,
        algebra: Polynomials[T],
        expand: Expand[T],
        degree: int,
        lag: sympy.Expr,
        units: Sequence[sympy.Expr],
    ) -> None:
        self._law, self._algebra, self._degree = law, algebra, degree
        self._lag, self._units, self._range = lag, units, range(sde.dimension)
        increments = {x: self._increment(i) for i, x in enumerate(sde.states)}
        increments[sde.time] = [{}, {}, algebra.constant(lag)]
        weights, adapted = law.weights, law.adapted

        def in_time(terms: list[tuple[sympy.Expr, sympy.Expr]], first: int) -> Graded[T]:
            """τ Σ factor × formula, through the part that lies `degree` past this one."""
            last = first + degree
            products = (
                (1, [algebra.constant(lag * factor)], expand(formula, increments, last))
                for factor, formula in terms
                if factor != 0 and formula != 0
            )
            return algebra.series(products, last)

        # Parts below the leading order. Unless all are 0, the leading law is not normal.
        self.excess: list[Polynomial[T]] = []
        drift, diffusion = [], {}
        for i, w in enumerate(weights):
            parts = in_time([(adapted[i, k], sde.drift[k]) for k in self._range], w - 2)
            for part in parts[:w]:  # the centre moves with these
                part.pop(algebra.origin, None)
            drift.append([{}, *parts][w - 1 :])
            self.excess += parts[: max(w - 2, 0)]
        for i, j in itertools.combinations_with_replacement(self._range, 2):
            pairs, first = itertools.product(self._range, repeat=2), weights[i] + weights[j] - 2
            terms = [(adapted[i, k] * adapted[j, m], sde.diffusion[k][m]) for k, m in pairs]
            parts = in_time(terms, first)
            diffusion[i, j] = diffusion[j, i] = parts[first:]
            self.excess += parts[:first]
        self.drift = self._unmixed(drift)
        halfway = [self._unmixed([diffusion[i, j] for j in self._range]) for i in self._range]
        self.diffusion = [self._unmixed([row[j] for row in halfway]) for j in self._range]

    def _increment(self, state: int) -> Graded[T]:
        law, lag = self._law, self._lag
        parts: Graded[T] = [{} for _ in range(max(law.weights) + 2)]
        for n in range(1, len(parts)):
            if n % 2:
                own = [i for i in self._range if law.weights[i] == n]
                parts[n] = self._algebra.linear(
                    unit
                    * sum(
                        law.restored[state, i] * law.mixing[i, j] * law.lag_between(i, j, lag)
                        for i in own
                    )
                    for j, unit in enumerate(self._units)
                )
            else:
                moved = (
                    law.restored[state, i] * sum(c[n // 2 - 1 : n // 2])
                    for i, c in enumerate(law.centre)
                )
                parts[n] = self._algebra.constant(sum(moved) * lag ** (n // 2))
        return parts

    def _in_units(self, expr: sympy.Expr, i: int, j: int) -> sympy.Expr:
        """An entry of a matrix that takes coordinate j to residual i."""
        return expr * self._law.lag_between(i, j, self._lag) / self._units[i]

    def _unmixed(self, vector: list[Graded[T]]) -> list[Graded[T]]:
        algebra, rows = self._algebra, self._law.unmixing.tolist()
        return [
            algebra.series(
                (
                    (1, [algebra.constant(self._in_units(c, i, j))], vector[j])
                    for j, c in enumerate(row)
                ),
                self._degree,
            )
            for i, row in enumerate(rows)
        ]

    def _leading_diffusion(self, i: int, j: int) -> sympy.Expr:
        power = (self._law.weights[i] + self._law.weights[j]) // 2
        return self._law.diffusion[i, j] * self._lag**power / (self._units[i] * self._units[j])

    def _precision(self, i: int) -> sympy.Expr:
        return self._units[i] ** 2 / self._law.spreads(self._lag)[i]

    def _solved(self, n: int, source: Polynomial[T]) -> Polynomial[T]:
        """ℓn, from (n/2 + Mζ·∇ − D:∇∇) ℓn = source with the leading diffusion D.

        Lyapunov's equation makes M triangular: half the weights on its diagonal, and 2 D over the
        variances above it. So a monomial follows from those of a higher degree or a lower weight.
        """
        algebra, weights = self._algebra, self._law.weights
        one, pairs = algebra.value(sympy.S.One), itertools.combinations_with_replacement
        coupled = [
            (i, j, algebra.value(entry), algebra.value(entry * self._precision(j)))
            for i, j in pairs(self._range, 2)
            if (entry := self._leading_diffusion(i, j)) != 0
        ]
        pending: dict[Monomial, list[tuple[Rational, T, T]]] = {}
        queue: list[tuple[int, int, Monomial]] = []

        def add(powers: Monomial, term: tuple[Rational, T, T]) -> None:
            if powers not in pending:
                weight = sum(p * w for p, w in zip(powers, weights, strict=True))
                heapq.heappush(queue, (-sum(powers), weight, powers))
            pending.setdefault(powers, []).append(term)

        for powers, c in source.items():
            add(powers, (1, c, one))
        solution: Polynomial[T] = {}
        while queue:
            _, weight, powers = heapq.heappop(queue)
            if (total := algebra.combine(pending.pop(powers))) is None:
                continue
            found = algebra.combine([(Fraction(2, n + weight), total, one)])
            assert found is not None
            solution[powers] = found
            for i, j, entry, field in coupled:
                lowered = algebra.raised(powers, i, -1)
                if powers[i] and lowered[j]:
                    count = powers[i] * lowered[j] * (1 if i == j else 2)
                    add(algebra.raised(lowered, j, -1), (count, entry, found))
                if powers[i] and i != j:
                    add(algebra.raised(lowered, j), (-2 * powers[i], field, found))
        return solution

    def terms(self) -> Iterator[Polynomial[T]]:
        """ℓ1, ℓ2, ..., from τ ∂ℓ/∂τ = −∇·V − V·∇ℓ for the velocity V of the probability."""
        algebra, one, each = self._algebra, self._algebra.one, self._range
        slopes = [[algebra.linear(-self._precision(i) * int(i == j) for j in each) for i in each]]
        velocities: list[list[Polynomial[T]]] = [[]]
        leading = [[algebra.constant(self._leading_diffusion(i, j)) for j in each] for i in each]

        def velocity(n: int, i: int) -> Polynomial[T]:
            """Without the part that ℓn itself adds."""
            row = self.diffusion[i]
            induced = ((-1, algebra.derivative(row[j][n], j), one) for j in each)
            osmotic = ((-1, row[j][n - k], slopes[k][j]) for k in range(n) for j in each)
            return algebra.sum([(1, self.drift[i][n], one), *induced, *osmotic])

        for n in range(1, self._degree + 1):
            known = [velocity(n, i) for i in each]
            velocities.append(known)
            divergence = ((-1, algebra.derivative(known[i], i), one) for i in each)
            carried = ((-1, velocities[n - k][i], slopes[k][i]) for k in range(n) for i in each)
            yield (term := self._solved(n, algebra.sum([*divergence, *carried])))
            if n < self._degree:
                slopes.append([algebra.derivative(term, i) for i in each])
                velocities[n] = [
                    algebra.sum(
                        [(1, known[i], one), *((-1, leading[i][j], slopes[n][j]) for j in each)]
                    )
                    for i in each
                ]
