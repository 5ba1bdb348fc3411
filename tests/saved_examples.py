"""One result of each kind that can be saved. The fixtures hold exactly these."""

import sympy

from itotaylor import (
    SDE,
    autocovariance,
    central_moment_exact,
    density_series,
    ito_taylor,
    km_exact,
    km_reversion,
    km_series,
    load_model,
    moment_exact,
    moment_series,
    power_spectrum,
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


def examples_of_format_2():
    pair = load_model("dx = v dt + a dW1; dv = -(x + g*v) dt + dW2; dW1 dW2 = rho dt")
    three = SDE(["y - x", "z - y", "-k*x - z"], sigma=[[0], [0], [1]], state="x,y,z")
    jumping = SDE("-max(a, b)*x", 1, jump_rate=1, jump_size="gamma(2, h)")
    return [
        km_exact(pair, (1, 0)),
        power_spectrum(pair, "x", "v"),
        autocovariance(three, "x"),
        autocovariance(jumping),
        moment_exact(SDE("theta(t) - a*x", sigma="s"), "x"),
        moment_exact(SDE("cos(w*t) - x", 1), "x"),
        moment_exact(load_model("gbm"), "log(x)"),
    ]


def examples_of_format_3():
    return [
        density_series(load_model("heston"), 1),
        density_series(load_model("duffing"), 2),
        density_series(SDE([0, 0], [["1 + y^2", "x"], ["x", 2]], state="x,y"), 1),
        density_series(SDE("A(x, t)", "B(x)"), 1),
        density_series(load_model("cir"), 2, "lamperti"),
        density_series(load_model("cev"), 1, "lamperti"),
    ]
