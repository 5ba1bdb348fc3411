"""The expansion (11), and the classes of products of integrals that contribute when b2 = 0."""

import itertools
import math
from typing import NamedTuple

import sympy

from derivations.checks import Cases, Results, claim, coefficient, same
from derivations.models import D1, D2, OU, F, a1, b0, j, m, n, tau, x
from itotaylor import L0, L1, SDE, contributions, expectation, ito_taylor, km_exact

DEPTH = 6  # the products are listed one by one through this power of τ


class Class(NamedTuple):
    """The products in ⟨ΔX^k⟩ with `noisy` factors I(1,0,…,0); the others are I(0,…,0)."""

    k: int
    noisy: int
    prefactor: sympy.Expr  # c_α c_β …, the same for each product of order τ^(j+1)
    total: sympy.Expr  # the sum of their means, over τ^(j+1)
    listed: list[sympy.Expr]  # that sum for j = 0, 1, …, added up product by product


def quiet(length: int) -> tuple[int, ...]:
    return (0,) * length


def noisy(length: int) -> tuple[int, ...]:
    return (1, *quiet(length - 1))


def classes(k: int) -> list[Class]:
    found = {}
    for pairs in range(k // 2 + 1):
        power = k - 2 * pairs
        prefactor = (2 * b0) ** pairs * (-a1) ** (j + 1 - pairs) * x**power
        share = math.factorial(k) * coefficient(km_exact(OU, k).term(j), x, power) * x**power
        listed = [sympy.S.Zero] * (DEPTH + 1)
        found[2 * pairs] = Class(k, 2 * pairs, prefactor, share / prefactor, listed)
    for order in range(DEPTH + 1):
        for product in contributions(OU, k, order):
            kinds = [index in (quiet(len(index)), noisy(len(index))) for index in product.indices]
            own = found.get(sum(index[0] for index in product.indices))
            claim(all(kinds) and own is not None, "no other product contributes")
            assert own is not None
            claim(product.coefficient == own.prefactor.subs(j, order), "a class has one prefactor")
            own.listed[order] += product.count * product.expectation / tau ** (order + 1)
        for own in found.values():
            claim(same(own.total.subs(j, order), own.listed[order]), "the sums have that form")
    return list(found.values())


def derive() -> Results:
    general = SDE(drift=D1, diffusion=D2)
    results: Results = {"L0": L0(general, F), "L1": L1(general, F), "depth": DEPTH}
    results["mean of (0,0)"] = expectation((0, 0))

    lengths, expansion = range(1, DEPTH + 1), ito_taylor(OU, weak=DEPTH)
    results["quiet mean"] = Cases([({n: p}, expectation(quiet(p))) for p in lengths])
    results["quiet coefficient"] = Cases([({n: p}, expansion[quiet(p)]) for p in lengths])
    for name, index in (("quiet pair", quiet), ("noisy pair", noisy)):
        pairs = itertools.product(lengths, repeat=2)
        results[name] = Cases([({n: p, m: q}, expectation(index(p), index(q))) for p, q in pairs])

    results["classes"] = [own for k in range(1, 5) for own in classes(k)]
    for own in results["classes"]:
        name = f"class {own.k},{own.noisy}"
        results |= {f"{name} prefactor": own.prefactor, f"{name} sum": own.total}
        results[f"{name} listed"] = Cases([({j: i}, value) for i, value in enumerate(own.listed)])
    for k in (2, 3, 4):
        results[f"classes of {k}"] = sum(own.k == k for own in results["classes"])

    first, second = (km_exact(OU, k).term(j) for k in (1, 2))
    results |= {"additive D1 term": first, "additive D2 term": second}
    results["additive a1 term"] = -coefficient(first, x, 1)
    results["additive b0 term"] = coefficient(second, x, 0)
    results["additive b2 term"] = coefficient(second, x, 2)
    return results
