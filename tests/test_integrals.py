import math
import pickle

import pytest
import sympy
from hypothesis import given
from hypothesis import strategies as st
from sympy import Rational

from itotaylor import (
    InputError,
    ItoIntegral,
    StratonovichIntegral,
    expectation,
    multi_indices,
    remainder_set,
)

tau = sympy.Symbol("tau")
Ito, Strat = ItoIntegral, StratonovichIntegral
INDICES = st.lists(st.integers(0, 2), max_size=3).map(tuple)


@pytest.mark.parametrize(
    ("factors", "value"),
    [
        ([(1, 0), (0, 1)], tau**3 / 6),
        ([(1, 0), (1, 0)], tau**3 / 3),
        ([(1,), (1, 0), (1, 1)], tau**3 / 2),
        ([(1, 1)] * 3, tau**3),
        ([(1, 1)] * 4, 15 * tau**4 / 4),
        ([(1, 2)] * 4, 7 * tau**4 / 4),
        ([(1, 2), (1, 2), (2, 1), (2, 1)], 7 * tau**4 / 12),
        ([(1, 0, 1), (0, 1, 1), (1, 1)], 13 * tau**5 / 120),
        ([(1,), (2,)], 0),
        ([], 1),
    ],
)
def test_reference_expectations(factors, value):
    assert expectation(*factors) == value


@pytest.mark.parametrize("n", range(1, 13))
def test_gaussian_moments(n):
    standard = 0 if n % 2 else sympy.factorial2(n - 1)
    assert expectation(*[(1,)] * n) == standard * tau ** (n // 2)
    assert expectation(*[(1, 0)] * n) == standard * (tau**3 / 3) ** (n // 2)


@pytest.mark.parametrize("n", range(7))
def test_repeated_integrals_are_hermite_polynomials(n):
    w = sympy.Symbol("w")
    hermite = sympy.Poly(sympy.hermite_prob(n, w), w)
    total = sum(c * Ito(1) ** p * Ito(0) ** ((n - p) // 2) for (p,), c in hermite.terms())
    assert total == math.factorial(n) * Ito(*[1] * n)
    assert Strat(1) ** n == math.factorial(n) * Strat(*[1] * n)


@pytest.mark.parametrize(("a", "b", "c"), [(1, 2, 3), (2, 2, 2), (3, 4, 5), (1, 1, 4), (4, 4, 4)])
def test_triple_products_of_hermite_polynomials(a, b, c):
    s = (a + b + c) // 2
    value = 0 if max(a, b, c) > s else tau**s / math.prod(math.factorial(s - n) for n in (a, b, c))
    assert expectation((1,) * a, (1,) * b, (1,) * c) == value


@given(INDICES, INDICES, st.integers(1, 2), st.integers(1, 2))
def test_ito_isometry(alpha, beta, i, j):
    inner = sympy.integrate(expectation(alpha, beta), (tau, 0, tau))
    assert expectation((*alpha, i), (*beta, j)) == (inner if i == j else 0)


@given(INDICES, INDICES, INDICES, st.sampled_from([Ito, Strat]))
def test_the_product_is_commutative_associative_and_keeps_expectations(alpha, beta, gamma, kind):
    a, b, c = kind(alpha), kind(beta), kind(gamma)
    assert a * b == b * a
    assert (a * b) * c == a * (b * c)
    assert expectation(a * b * c) == expectation(a, b, c)


def test_conversions_of_kloeden_and_platen():
    half = Rational(1, 2)
    assert Strat(1, 2) == Ito(1, 2)
    assert Strat(1, 1, 1) == Ito(1, 1, 1) + half * (Ito(0, 1) + Ito(1, 0))
    assert Ito(1, 1, 2, 2).to_stratonovich().terms == {
        (1, 1, 2, 2): 1,
        (0, 2, 2): -half,
        (1, 1, 0): -half,
        (0, 0): half**2,
    }
    assert expectation(Strat(1, 1, 1, 1)) == tau**2 / 8  # W⁴/24


@given(INDICES, INDICES)
def test_conversion_is_invertible_and_respects_products(alpha, beta):
    assert Ito(alpha + beta).to_stratonovich().to_ito().terms == {alpha + beta: 1}
    assert (Strat(alpha) * Strat(beta)).to_ito() == Strat(alpha).to_ito() * Strat(beta).to_ito()


def test_polynomials_take_numbers_and_symbols():
    a = sympy.Symbol("a")
    assert Ito(1) * Ito(1) == 2 * Ito(1, 1) + Ito(0)
    assert expectation(a * Ito(1) + 1, 1 - Ito(1) / 2) == 1 - a * tau / 2
    assert pickle.loads(pickle.dumps(Strat(1, 1))) == Strat(1, 1) != Ito(1, 1)
    assert len({Strat(1, 1), Ito(1, 1) + 0.5 * Ito(0)}) == 1


def test_the_hierarchical_sets_of_kloeden_and_platen():
    euler = {(), (0,), (1,)}
    assert set(multi_indices(strong=0.5)) == set(multi_indices(weak=1)) == euler
    assert set(multi_indices(strong=1.5)) == euler | {(1, 1), (1, 0), (0, 1), (0, 0), (1, 1, 1)}
    assert set(multi_indices(strong=2)) - set(multi_indices(strong=1.5)) == {
        (0, 1, 1),
        (1, 0, 1),
        (1, 1, 0),
        (1, 1, 1, 1),
    }
    assert len(multi_indices(length=3, noises=2)) == 1 + 3 + 9 + 27
    assert set(remainder_set(multi_indices(strong=1))) == {
        (0, 0),
        (1, 0),
        (0, 1),
        (0, 1, 1),
        (1, 1, 1),
    }
    assert {len(index) for index in remainder_set(multi_indices(weak=2, noises=2), 2)} == {3}


@pytest.mark.parametrize(
    "call",
    [
        lambda: multi_indices(),
        lambda: multi_indices(strong=1, weak=1),
        lambda: multi_indices(strong=0.7),
        lambda: multi_indices(weak=1.5),
        lambda: remainder_set([(1, 1)]),
        lambda: Ito(-1),
        lambda: Ito(1) ** -1,
        lambda: expectation(1, 0),
    ],
)
def test_bad_arguments_are_refused(call):
    with pytest.raises(InputError):
        call()
