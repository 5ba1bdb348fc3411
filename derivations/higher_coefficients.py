"""D̃3 to D̃6: Eqs. (24) to (31), and the closed forms that the paper lacks."""

import sympy

from derivations.checks import Results, claim, coefficient, powers_of, same
from derivations.exponentials import EXACT, RATES, abbreviated
from derivations.models import OU, PAPER, TWO_NOISES, W, Z, a1, b2, j, tau, x
from itotaylor import SDE, km_exact, km_table

# The paper's names for the coefficient of x^power in D̃k.
NAMES = {"c1": (3, 1), "c3": (3, 3), "d0": (4, 0), "d2": (4, 2), "d4": (4, 4)}
PRINTED_ORDER = 3
INTEGRAL_ORDER = 4  # the products of integrals multiply quickly with the order


def additive_noise() -> Results:
    """b2 = 0: the general terms (26) and (27), and their sums (28) and (29)."""
    results: Results = {}
    for name, (k, power) in NAMES.items():
        exact = km_exact(OU, k)
        results[f"{name} term"] = coefficient(exact.term(j), x, power)
        results[f"{name} exact"] = coefficient(abbreviated(exact), x, power)
        results[f"{name} at zero lag"] = results[f"{name} term"].subs(j, 0)
        general = abbreviated(EXACT[k]).subs({b2: 0, W: 1})
        claim(same(general, abbreviated(exact)), f"the general D̃{k} has this limit at b2 = 0")
    return results


def multiplicative_noise(order: int) -> Results:
    """Any b2: the tables (30) and (31) through `order`, and the sums to all orders."""
    table = km_table(PAPER, max(order, PRINTED_ORDER), max_k=6)
    results: Results = {}
    for k in range(3, 7):
        results[f"D{k} exact"] = abbreviated(EXACT[k])
        results[f"D{k} powers"] = powers_of(results[f"D{k} exact"], x)
        results[f"D{k} term"] = EXACT[k].term(j)
        for n, term in enumerate(table[k]):
            results[f"D{k}^{n}"] = term
            claim(same(EXACT[k].term(n), term), f"the closed form of D̃{k} has the term {n}")
            if k <= 4:
                general = results[f"D{k} term"].subs(j, n)
                claim(same(general, term), f"the general term of D̃{k} holds at {n}")
    return results


def vanishing_third() -> Results:
    """Where two pairs of rates meet, the four exponentials of D̃3 cancel."""
    (threshold,) = sympy.solve(RATES[1] - RATES[2], a1)
    moment = sympy.expand(tau * abbreviated(EXACT[3]), deep=False)
    weights = [coefficient(sympy.cancel(moment), Z, n).subs(W, 1) for n in range(4)]
    rates = [rate.subs(a1, threshold) for rate in RATES[:4]]
    weights = [sympy.expand(sympy.cancel(weight.subs(a1, threshold))) for weight in weights]
    for first, second in ((0, 3), (1, 2)):
        claim(same(rates[first], rates[second]), "the rates meet in pairs")
        claim(same(weights[first], -weights[second]), "the weights of a pair are opposite")
    at_threshold = SDE(PAPER.drift[0].subs(a1, threshold), PAPER.diffusion[0][0])
    claim(km_exact(at_threshold, 3).as_expr() == 0, "D̃3 vanishes for that model")
    return {"threshold": threshold, "cancelling": list(zip(rates, weights, strict=True))}


def two_noises() -> Results:
    """Eq. (6) has the same generator. The integrals, which tell the noises apart, agree."""
    for k, exact in EXACT.items():
        other = km_exact(TWO_NOISES, k)
        claim(same(abbreviated(other), abbreviated(exact)), f"two noises give the same D̃{k}")
    expected = km_table(PAPER, INTEGRAL_ORDER)
    for model in (PAPER, TWO_NOISES):
        for k, series in km_table(model, INTEGRAL_ORDER, method="integrals").items():
            claim(same(series.as_expr(), expected[k].as_expr()), f"the integrals give D̃{k}")
    return {"two-noise diffusion": TWO_NOISES.diffusion[0][0], "integral order": INTEGRAL_ORDER}


def derive(order: int) -> Results:
    return additive_noise() | multiplicative_noise(order) | vanishing_third() | two_noises()
