"""D̃1 and D̃2: Eqs. (12) to (23)."""

import sympy

from derivations.checks import Results, claim, coefficient, powers_of, same
from derivations.exponentials import EXACT, MEANING, RATE, RATES, abbreviated
from derivations.models import PAPER, W, Z, a1, a1t, b0, b0t, b2, b2t, j, tau, x
from itotaylor import SDE, km_table, stationary_density, stationary_moment


def parameters(first: sympy.Expr, second: sympy.Expr) -> dict[str, sympy.Expr]:
    """ã1, b̃0 and b̃2, read off from D̃1 = -ã1 x and D̃2 = b̃0 + b̃2 x²."""
    return {
        "a1": -coefficient(first, x, 1),
        "b0": coefficient(second, x, 0),
        "b2": coefficient(second, x, 2),
    }


def invariant(found: dict[str, sympy.Expr]) -> sympy.Expr:
    return (found["a1"] - found["b2"]) / found["b0"]


def inverse(formula: sympy.Expr, value: sympy.Expr, unknown: sympy.Symbol) -> sympy.Expr:
    """Solve formula = value, where the unknown stands in one exponential."""
    (exponential,) = formula.atoms(sympy.exp)
    (level,) = sympy.solve(formula.subs(exponential, Z) - value, Z)
    logarithm, gathered = sympy.Dummy(), sympy.collect(sympy.expand(level), tau, sympy.factor)
    (solution,) = sympy.solve(exponential.exp - logarithm, unknown)
    return sympy.expand(solution).subs(logarithm, sympy.log(gathered))


def derive(order: int) -> Results:
    terms = parameters(EXACT[1].term(j), EXACT[2].term(j))
    exact = parameters(abbreviated(EXACT[1]), abbreviated(EXACT[2]))
    results: Results = {"Z": MEANING[Z], "W": MEANING[W], "rate": RATE}
    for k, closed_form in EXACT.items():
        claim(set(closed_form.eigenvalues) == set(RATES[: k + 1]), f"D̃{k} has these rates")
        restored = abbreviated(closed_form).subs(MEANING)
        claim(same(restored, closed_form.as_expr()), f"Z and W make up the exponentials of D̃{k}")
    results |= {f"rate {n}": rate for n, rate in enumerate(RATES)}
    results |= {f"{name} term": term for name, term in terms.items()}
    results |= {f"{name} exact": formula for name, formula in exact.items()}
    results |= {f"{name} at zero lag": term.subs(j, 0) for name, term in terms.items()}
    results |= {f"D{k} powers": powers_of(abbreviated(EXACT[k]), x) for k in (1, 2)}

    # The series come by another route than the closed forms, so each checks the other.
    table = km_table(PAPER, order, max_k=2)
    results["invariant"] = sympy.cancel(invariant(exact))
    claim(same(invariant(terms), results["invariant"]), "every term obeys the invariant")
    for n in range(order + 1):
        for name, term in parameters(table[1][n], table[2][n]).items():
            claim(same(term, terms[name].subs(j, n)), f"the general term of {name} holds at {n}")
        cut = parameters(table[1].truncate(n).as_expr(), table[2].truncate(n).as_expr())
        claim(same(invariant(cut), results["invariant"]), f"the invariant holds at order {n}")

    density = stationary_density(PAPER)
    flux = PAPER.drift[0] * density - (PAPER.diffusion[0][0] * density).diff(x)
    claim(sympy.simplify(flux / density) == 0, "the density carries no flux")
    normalised = stationary_density(PAPER, ("-inf", "inf")).args[0].expr
    variance, finite = stationary_moment(PAPER, "x^2")
    claim(same(variance, 1 / results["invariant"]), "the invariant is the inverse variance")
    results |= {"density": density, "norm": sympy.simplify(normalised / density)}
    results |= {"variance": variance, "finite variance": finite}
    results["Gaussian"] = stationary_density(SDE(PAPER.drift[0], PAPER.diffusion[0][0].subs(b2, 0)))

    (results["unit variance"],) = sympy.solve(variance - 1, a1)
    full = {name: sympy.powsimp(formula.subs(MEANING)) for name, formula in exact.items()}
    tied = {b2: sympy.solve(variance - 1, b2)[0]}
    for name, true, measured in (("a1", a1, a1t), ("b0", b0, b0t)):
        results[f"{name} normalised"] = sympy.powsimp(sympy.expand(full[name].subs(tied)))
        results[f"{name} inverted"] = inverse(results[f"{name} normalised"], measured, true)

    # Without unit variance, ã1 - b̃2 gives b2, and then the invariant gives b0.
    difference = sympy.powsimp(sympy.expand(full["a1"] - full["b2"]))
    results["b2 in general"] = inverse(difference, a1t - b2t, b2)
    (results["b0 in general"],) = sympy.solve(results["invariant"] - (a1t - b2t) / b0t, b0)
    measured_values = {a1t: full["a1"], b0t: full["b0"], b2t: full["b2"]}
    for name, true in (("a1 inverted", a1), ("b2 in general", b2), ("b0 in general", b0)):
        back = results[name].subs(measured_values)
        back = back.replace(sympy.log, lambda e: sympy.log(sympy.expand(e)).expand(force=True))
        claim(same(back, true), f"the inversion returns {true}")

    scaled = {a1: a1 * tau, b0: b0 * tau, b2: b2 * tau, tau: 1}
    for name, formula in full.items():
        unit_lag = formula.subs(scaled, simultaneous=True)
        claim(same(unit_lag, tau * formula), f"a change of the lag only rescales {name}")
    return results
