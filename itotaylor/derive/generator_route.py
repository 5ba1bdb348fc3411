"""τ-series from powers of the generator: E[f(X(t+τ))] = Σ τ^n L0^n f / n!."""

import itertools
import math
from collections.abc import Sequence

from itotaylor.algebra.form import Form, total
from itotaylor.algebra.packed import PackedForm, Packing, plan_packing
from itotaylor.algebra.structure import Monomial, monomial
from itotaylor.derive.budget import Budget
from itotaylor.derive.operators import Operators
from itotaylor.limits import require

# Below this order the derivation is instant either way, and plain forms print faster.
_PACKING_PAYS = 12
_TRIAL = 40


def moment_coefficients(operators: Operators, f: Form, order: int, budget: Budget) -> list[Form]:
    coefficients = [f]
    for n in range(1, order + 1):
        budget.before(coefficients[-1:], operators.local.values())
        coefficients.append(operators.generator(coefficients[-1]) / n)
        budget.count(coefficients[-1:])
    return coefficients


def km_coefficients(
    operators: Operators, ks: Sequence[Monomial], order: int, budget: Budget
) -> list[list[Form]]:
    """For each k, the coefficients of D̃k. One pass over the powers of X serves every k."""
    sde = operators.sde
    if order >= _PACKING_PAYS and sde.dimension == 1 and not (sde.jumps or sde.time_dependent):
        terms = {alpha[0]: c for alpha, c in operators.local.items() if alpha[0]}
        packing = plan_packing(terms, sde.states[0], order + 1, max(ks)[0])
        if packing:
            # Sizing the slots takes a while, so a short trial first shows if the order is hopeless.
            if order > 2 * _TRIAL and (
                trial := plan_packing(terms, sde.states[0], _TRIAL, max(ks)[0])
            ):
                _packed(trial, [k for (k,) in ks], Budget(order + 1))
            return _packed(packing, [k for (k,) in ks], budget)
    for k in ks:
        require("indices", math.prod(power + 1 for power in k), "The number of mixed moments")
    states = [Form.of(x).within(operators.ring) for x in sde.states]
    negated = [-x for x in states]
    # (X - x)^k / k! = Σ X^m (-x)^(k-m) / (m! (k-m)!)
    weights = [
        {
            m: monomial(negated, rest) / math.prod(map(math.factorial, m + rest))
            for m in itertools.product(*(range(power + 1) for power in k))
            if any(m)
            for rest in [tuple(a - b for a, b in zip(k, m, strict=True))]
        }
        for k in ks
    ]
    raw = {m: monomial(states, m) for row in weights for m in row}
    result: list[list[Form]] = [[] for _ in ks]
    for n in range(1, order + 2):
        budget.before(raw.values(), operators.local.values())
        raw = {m: operators.generator(form) / n for m, form in raw.items()}
        for coefficients, row in zip(result, weights, strict=True):
            coefficients.append(total(raw[m] * weight for m, weight in row.items()))
        budget.count(coefficients[-1] for coefficients in result)
    return result


def _packed(packing: Packing, ks: list[int], budget: Budget) -> list[list[Form]]:
    result: list[list[Form]] = [[] for _ in ks]
    for n, tables in enumerate(packing.increments(), 1):
        step = [PackedForm(packing, tables[k], n, k) for k in ks]
        for coefficients, form in zip(result, step, strict=True):
            coefficients.append(form)
        budget.record(sum(f.estimated_terms for f in step), sum(f.megabytes for f in step))
    return result
