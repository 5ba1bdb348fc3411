"""Expectations of products of multiple Itô integrals."""

import math
from collections import Counter
from collections.abc import Iterable
from fractions import Fraction

from itotaylor.algebra.indices import MultiIndex, weight
from itotaylor.limits import require

_Product = tuple[MultiIndex, ...]


class Expectations:
    """E[Π I_α] at τ = 1, remembering the smaller products on the way.

    By Itô's product rule, the rate of change of the expectation is a sum over dropping one
    trailing 0, or one pair of equal trailing noises. The expectation is the number of ways to
    drop everything, times τ^n/n!, where n is half the total weight.

    >>> Expectations().of([(1, 0), (0, 1)])
    Fraction(1, 6)
    """

    def __init__(self) -> None:
        self._known: dict[_Product, int] = {(): 1}

    def of(self, factors: Iterable[MultiIndex]) -> Fraction:
        product = tuple(sorted(index for index in factors if index))
        size = sum(map(weight, product))
        require("weight", size, "The total weight of the product")
        return Fraction(self._ways(product), math.factorial(size // 2))

    def _ways(self, product: _Product) -> int:
        if product in self._known:
            return self._known[product]
        ways = 0
        if _can_pair(product):
            counts = list(Counter(product).items())
            for place, (first, count) in enumerate(counts):
                if first[-1] == 0:
                    ways += count * self._ways(_shortened(product, first))
                    continue
                for second, other in counts[place:]:
                    pairs = math.comb(count, 2) if second == first else count * other
                    if pairs and second[-1] == first[-1]:
                        ways += pairs * self._ways(_shortened(product, first, second))
        require("products", len(self._known), "The number of products of integrals")
        self._known[product] = ways
        return ways


def _can_pair(product: _Product) -> bool:
    """Each dW needs a partner of the same noise in another factor."""
    for noise in {j for index in product for j in index} - {0}:
        counts = [index.count(noise) for index in product]
        if sum(counts) % 2 or 2 * max(counts) > sum(counts):
            return False
    return True


def _shortened(product: _Product, *indices: MultiIndex) -> _Product:
    rest = list(product)
    for index in indices:
        rest.remove(index)
    return tuple(sorted(rest + [index[:-1] for index in indices if len(index) > 1]))
