"""One result of each kind that can be saved. The fixture of format 1 holds exactly these."""

import sympy

from itotaylor import (
    SDE,
    central_moment_exact,
    ito_taylor,
    km_exact,
    km_reversion,
    km_series,
    moment_series,
    stratonovich_taylor,
)


def examples():
    paper = SDE(drift="-a1*x", diffusion="b0 + b2*x^2", name="Paper", latex={"a1": r"\gamma"})
    rough = SDE(drift="-tanh(x)/T + pi*t", sigma="sqrt(1 + x^2)*x^g", calculus="stratonovich")
    oscillator = SDE(drift=["v", "-g*v - x"], sigma=[[0], ["s"]], state="x,v", lag="h")
    rate = sympy.Symbol("r", positive=True)
    jumping = SDE(drift="m", sigma=1, jump_rate=rate, jump_size="normal(0, d)")
    return [
        km_series(paper, 3, 2),
        km_exact(paper, 2),
        ito_taylor(paper, strong=1.5),
        moment_series(rough, "exp(k*x)", 1),
        km_exact(oscillator, (1, 0)),
        stratonovich_taylor(oscillator, "x*v", length=1),
        central_moment_exact(jumping, 4),
        km_reversion(1)[2],
    ]
