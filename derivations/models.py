"""The paper's models and symbols."""

import sympy

from itotaylor import SDE

PAPER = SDE(drift="-a1*x", diffusion="b0 + b2*x^2")
OU = SDE(drift="-a1*x", diffusion="b0")
TWO_NOISES = SDE(drift="-a1*x", sigma=["sqrt(2*b0)", "sqrt(2*b2)*x"])  # Eq. (6)

x, t, tau, a1, b0, b2 = sympy.symbols("x t tau a1 b0 b2")
Z, W = sympy.symbols("Z W")
j, n, m = sympy.symbols("j n m", integer=True, nonnegative=True)
# The coefficients at a finite lag, which the paper writes with a tilde.
a1t, b0t, b2t, c1t, c3t = sympy.symbols("a1t b0t b2t c1t c3t")

F, D1, D2 = sympy.Function("F")(x, t), sympy.Function("D1")(x), sympy.Function("D2")(x)
