"""Closed forms in the paper's abbreviations Z and W."""

import sympy

from derivations.models import PAPER, W, Z, a1, b2, n, tau, x
from itotaylor import L0, ClosedForm, km_exact

EXACT = {k: km_exact(PAPER, k) for k in range(1, 7)}

# The rate λn is the factor of x^n in L0 x^n.
RATE = sympy.collect(sympy.expand(L0(PAPER, x**n) / x**n).coeff(x, 0), [a1, b2], sympy.factor)
RATES = [sympy.expand(RATE.subs(n, power)) for power in range(7)]
# Z belongs to the mean. W is what the second moment has beyond Z².
MEANING = {Z: sympy.exp(RATES[1] * tau), W: sympy.exp((RATES[2] - 2 * RATES[1]) * tau)}


def abbreviated(closed_form: ClosedForm) -> sympy.Expr:
    """The closed form with each exponential as a product of powers of Z and W."""

    def product(exponent: sympy.Expr) -> sympy.Expr:
        of_z, of_w = (sympy.log(MEANING[name]).expand(force=True) for name in (Z, W))
        return Z ** (exponent.diff(a1) / of_z.diff(a1)) * W ** (exponent.diff(b2) / of_w.diff(b2))

    return closed_form.as_expr().replace(sympy.exp, product)
