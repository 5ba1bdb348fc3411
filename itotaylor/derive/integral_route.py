"""τ-series as Anteneodo and Riera derive them: by summing c_α c_β … E[I_α I_β …]."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import sympy

from itotaylor.algebra.form import ONE, ZERO, Form, total
from itotaylor.algebra.indices import MultiIndex, hierarchical_set, weight
from itotaylor.algebra.structure import Monomial
from itotaylor.algebra.wick import Expectations
from itotaylor.derive.budget import Budget
from itotaylor.derive.expansion import Coefficients
from itotaylor.derive.operators import Operators
from itotaylor.derive.result import read_k
from itotaylor.limits import require, whole_number
from itotaylor.locking import exclusive
from itotaylor.model.sde import SDE


class Contribution(NamedTuple):
    """One product of integrals in E[(ΔX)^k]. It adds count × coefficient × expectation."""

    indices: tuple[MultiIndex, ...]  # in a system, those of the first state come first
    count: int  # type: ignore[assignment]  # the orderings of the factors
    coefficient: sympy.Expr  # c_α c_β …
    expectation: sympy.Expr  # E[I_α I_β …]


class _Products:
    """The products of `size` integrals, one for each factor of (ΔX)^k, whose mean is not zero."""

    def __init__(self, operators: Operators) -> None:
        self.columns = [Coefficients(operators, Form.of(x)) for x in operators.sde.states]
        self._noises = operators.sde.noises
        self._means = Expectations()
        self._by_weight: dict[int, list[MultiIndex]] = {}

    def prepare(self, k: Monomial, order: int) -> None:
        """List the multi-indices, and refuse before any work if the products are too many."""
        size = 2 * (order + 1)
        require("weight", size, "The total weight of the product")
        # A factor's noises need partners in the others, which a single factor lacks.
        partners = order + 1 if sum(k) > 1 else 0

        def belongs(index: MultiIndex) -> bool:
            noises = len(index) - index.count(0)
            return noises <= partners and weight(index) + max(noises, sum(k) - 1) <= size

        self._by_weight = {}
        for index in hierarchical_set(belongs, self._noises)[1:]:
            self._by_weight.setdefault(weight(index), []).append(index)
        ways = [1] + [0] * size
        for _ in range(sum(k)):
            ways = [
                sum(ways[n - w] * len(found) for w, found in self._by_weight.items() if w <= n)
                for n in range(size + 1)
            ]
        count = ways[size] // math.prod(map(math.factorial, k))
        require("products", count, "The number of products of integrals")

    def of(self, k: Monomial, power: int) -> Iterator[tuple[tuple[MultiIndex, ...], int, Fraction]]:
        """Those with a mean of order τ^(power + 1): the indices, the orderings and the mean."""
        slots = [i for i, count in enumerate(k) for _ in range(count)]
        for indices in self._choices(slots, 2 * (power + 1), ()):
            if mean := self._means.of(indices):
                repeats = Counter(zip(slots, indices, strict=True)).values()
                orderings = math.prod(map(math.factorial, k))
                yield indices, orderings // math.prod(map(math.factorial, repeats)), mean

    def _choices(
        self, slots: list[int], left: int, chosen: tuple[MultiIndex, ...]
    ) -> Iterator[tuple[MultiIndex, ...]]:
        place = len(chosen)
        if place == len(slots):
            yield chosen
            return
        state = slots[place]
        # Factors of one state commute, so they are listed in rising order only.
        floor = (weight(chosen[-1]), chosen[-1]) if place and slots[place - 1] == state else (1, ())
        alike = slots[place:].count(state)
        most = (left - (len(slots) - place - alike)) // alike
        for w in range(max(floor[0], left if place == len(slots) - 1 else 1), most + 1):
            for index in self._by_weight.get(w, ()):
                if (w, index) >= floor and self.columns[state][index]:
                    yield from self._choices(slots, left - w, (*chosen, index))

    def coefficient(self, k: Monomial, indices: Sequence[MultiIndex]) -> Form:
        columns = (c for c, count in zip(self.columns, k, strict=True) for _ in range(count))
        return math.prod((c[index] for c, index in zip(columns, indices, strict=True)), start=ONE)


def km_coefficients(
    operators: Operators, ks: Sequence[Monomial], order: int, budget: Budget
) -> list[list[Form]]:
    products = _Products(operators)
    for k in ks:
        products.prepare(k, order)
    result: list[list[Form]] = [[] for _ in ks]
    for power in range(order + 1):
        for k, coefficients in zip(ks, result, strict=True):
            products.prepare(k, power)
            terms = (
                products.coefficient(k, indices) * (mean * count)
                for indices, count, mean in products.of(k, power)
            )
            coefficients.append(total(terms) / math.prod(map(math.factorial, k)))
        budget.count(coefficients[-1] for coefficients in result)
    return result


def moment_coefficients(operators: Operators, f: Form, order: int, budget: Budget) -> list[Form]:
    """Σ c_α E[I_α]. Only integrals without noise have a mean, so no others are listed."""
    coefficients, means = Coefficients(operators, f), Expectations()
    result = [ZERO] * (order + 1)
    for index in hierarchical_set(lambda index: len(index) <= order, noises=0):
        result[len(index)] = coefficients[index] * means.of([index])
        budget.count(result[len(index) :][:1])
    return result


@exclusive
def contributions(sde: SDE, k: Any, order: int) -> list[Contribution]:
    """The products of integrals that make up the τ^order term of D̃k, as in the paper's appendix.

    Their sum, over k! τ, is that term.

    >>> for c in contributions(SDE(drift="-a*x", diffusion="b"), k=2, order=1):
    ...     print(c.indices, c.count, c.coefficient, c.expectation)
    ((1,), (1, 0)) 2 -2*a*b tau**2/2
    ((0,), (0,)) 1 a**2*x**2 tau**2
    """
    products = _Products(Operators(sde))
    powers, order = read_k(sde, k), whole_number(order, "The order")
    products.prepare(powers, order)
    return [
        Contribution(
            indices,
            count,
            products.coefficient(powers, indices).as_expr(),
            sympy.Rational(mean.numerator, mean.denominator) * sde.lag ** (order + 1),
        )
        for indices, count, mean in products.of(powers, order)
    ]
