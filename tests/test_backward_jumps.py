"""The backward solver for jump diffusions, against values that are found in other ways."""

from math import comb, factorial
from typing import NamedTuple

import mpmath
import numpy as np
import pytest
import scipy.linalg
import scipy.special
from numpy.polynomial import chebyshev, legendre, polynomial

from itotaylor.errors import InputError, UndefinedMomentError
from itotaylor.export.python.bundle import bundle
from itotaylor.runtime.backward.jumps import JumpLaw, jump_diffusion_moments

POWERS = [("km", 1), ("km", 2), ("km", 3), ("km", 4), ("central", 2), ("central", 3)]
LAWS = [("normal", (0.1, 0.4)), ("exponential", (-0.3,)), ("fixed", (0.5,))]


class Case(NamedTuple):
    arguments: tuple
    exact: np.ndarray


def poly(*coefficients):
    return lambda x, t=0: polynomial.polyval(x, coefficients)


def constant_jumps(rate, law, arguments):
    return JumpLaw(poly(rate), law, tuple(poly(a) for a in arguments))


def from_raw(raw, x, tau):
    """POWERS, from E[X^n]."""

    def about(centre, k):
        return sum(comb(k, n) * raw[n] * (-centre) ** (k - n) for n in range(k + 1))

    return [
        float(about(x, k) / factorial(k) / tau if kind == "km" else about(raw[1], k))
        for kind, k in POWERS
    ]


def closed_moments(drift, diffusion, rate, law, arguments, x, tau):
    """POWERS from the closed equations for E[X^n]. Coefficients are lists, by powers of x."""
    with mpmath.workdps(60):

        def lift(c):
            return polynomial.Polynomial(np.array([mpmath.mpf(float(v)) for v in c], dtype=object))

        y, one, a = lift([0, 1]), lift([1]), [lift(c) for c in arguments]
        generator = mpmath.zeros(5)
        for n in range(1, 5):
            image = n * lift(drift) * y ** (n - 1) + n * (n - 1) * lift(diffusion) * y ** abs(n - 2)
            for m in range(1, n + 1):
                jump = a[0] ** m * (factorial(m) if law == "exponential" else 1) * one
                if law == "normal" and m > 1:
                    jump += comb(m, 2) * a[0] ** (m - 2) * a[1] ** 2 + 3 * (m == 4) * a[1] ** 4
                image += comb(n, m) * lift(rate) * jump * y ** (n - m)
            for m, value in enumerate(image.coef):
                generator[n, m] = value
        flow = mpmath.expm(generator * tau)
        starts = [mpmath.mpf(float(point)) for point in x]
        raws = [flow * mpmath.matrix([s**n for n in range(5)]) for s in starts]
        return np.array([from_raw(r, s, tau) for r, s in zip(raws, starts, strict=True)]).T


def polynomial_case(drift, diffusion, rate, law, arguments, x, tau, unit=1.0, offset=0.0):
    """The model for (X − offset)/unit."""
    x = offset + unit * np.asarray(x, dtype=float)

    def scaled(c, power):
        return lambda y, t=0: unit**power * polynomial.polyval((y - offset) / unit, c)

    exact = closed_moments(drift, diffusion, rate, law, arguments, (x - offset) / unit, tau)
    jumps = JumpLaw(scaled(rate, 0), law, tuple(scaled(c, 1) for c in arguments))
    units = np.array([[unit**k] for _, k in POWERS])
    return Case((scaled(drift, 1), scaled(diffusion, 2), jumps, POWERS, x, tau), exact * units)


def transform(mean, pull, noise, rate, law, arguments, s, x, tau):
    """E[exp(s X)] for D1 = mean − pull x, constant D2 and constant jumps."""

    def exponent(t):
        u, a = s * mpmath.exp(-pull * t), arguments[0]
        if law == "exponential":
            jump = 1 / (1 - u * a)
        else:
            jump = mpmath.exp(u * a + (u * arguments[1]) ** 2 / 2 if law == "normal" else u * a)
        return mean * u + noise * u * u + rate * (jump - 1)

    with mpmath.workdps(25):
        times = [0, *(t / pull for t in (1, 4, 16, 64) if t < pull * tau), tau]
        total = mpmath.quad(exponent, times)
        decay = mpmath.exp(-pull * mpmath.mpf(tau))
        return np.array([complex(mpmath.exp(total + s * decay * float(p))) for p in x])


def random_law(rng, size=None):
    size = size or 10 ** rng.uniform(-1.2, -0.3)
    law = str(rng.choice(["normal", "exponential", "fixed"]))
    mean = size * float(rng.choice([-1, 1]))
    return law, (mean * rng.uniform(0, 1), size) if law == "normal" else (mean,)


def random_case(seed):
    rng = np.random.default_rng(seed)
    family = seed % 8
    law, arguments = random_law(rng)
    rate, noise = 10 ** rng.uniform(-1, 1), 10 ** rng.uniform(-2, 0) * (rng.random() < 0.75)
    mean, pull = rng.normal(), 10 ** rng.uniform(-1, 0.5) * (rng.random() < 0.7)
    x, tau = rng.uniform(-2, 2, rng.integers(1, 5)), 10 ** rng.uniform(-6, 4)
    if rng.random() < 0.5:
        tau = 10 ** rng.uniform(-2, 1)
    unit, offset = [(1, 0), (1e-9, 0), (1, 289), (1e7, -3e8)][rng.integers(4)]
    sizes, linear = [[a] for a in arguments], [mean, -pull]
    if family == 0:  # Merton, and Ornstein–Uhlenbeck with jumps
        return polynomial_case(linear, [noise], [rate], law, sizes, x, tau, unit, offset)
    if family == 1:  # Cox–Ingersoll–Ross, with a rate that grows with the state
        size, pull = abs(arguments[0]) + 0.02, pull + 0.2
        rates = [rate, rng.uniform(0, 0.7) * pull / size * rng.integers(2)]
        model = [abs(mean), -pull], [0, noise], rates, "exponential", [[size]]
        return polynomial_case(*model, np.abs(x), tau, unit, offset)
    if family == 2:  # jumps that depend on the state, and cross the zero of D2
        sizes[0].append(rng.uniform(-0.3, 0.1))
        model = [mean * rng.integers(2), -pull], [0, 0, noise / 10], [rate], law, sizes
        return polynomial_case(*model, x, min(tau, 1.0), unit, offset)
    if family == 3:  # geometric Brownian motion with proportional jumps
        model = [0, mean / 5], [0, 0, noise / 5], [rate], "fixed", [[0, arguments[0]]]
        return polynomial_case(*model, np.exp(x), min(tau, 2.0), unit)
    tau = tau if pull else min(tau, 3.0)
    model = mean, pull, noise, rate, law, arguments
    jumps = constant_jumps(rate, law, arguments)
    if family in (4, 5):
        s = 1j if family == 4 else 1
        request = ("moment", np.cos if family == 4 else np.exp)
        exact = transform(*model, s, x, tau).real
        return Case((poly(*linear), poly(noise), jumps, [request], x, tau), exact[None])
    # Y = sinh(X/2) has a nonlinear drift, diffusion and jump.
    model = mean, pull, noise, rate, "fixed", arguments[-1:]

    def drift(y, t):
        return (mean - pull * 2 * np.arcsinh(y)) * np.hypot(1, y) / 2 + noise * y / 4

    def amount(y):
        return np.sinh(np.arcsinh(y) + arguments[-1] / 2) - y

    y = np.sinh(x / 2)
    if family == 6:
        requests = [("moment", lambda y: np.cos(2 * np.arcsinh(y)))]
        exact = transform(*model, 1j, x, tau).real
    else:
        tau = max(tau, 0.1)  # the reference is a difference of doubles
        requests = [("moment", lambda y: y * y + 1)]
        exact = (transform(*model, 1, x, tau) + transform(*model, -1, x, tau)).real / 4 + 0.5
    jumps = JumpLaw(poly(rate), "fixed", (amount,))
    return Case((drift, poly(noise / 4, 0, noise / 4), jumps, requests, y, tau), exact[None])


def chebyshev_moments(drift, diffusion, rate, law, arguments, x, tau, count=320):
    """POWERS from one Chebyshev series on [−13, 13], for a drift that confines the process.

    Noise and jumps are faded out far from where the process goes, so the ends need no condition.
    """
    half = 13.0
    grid = half * np.cos(np.pi * (np.arange(count) + 0.5) / count)

    def basis(y):
        return chebyshev.chebvander(np.clip(y / half, -1, 1), count - 1)

    to_series = np.linalg.inv(basis(grid))
    slope = basis(grid)[:, :-1] @ chebyshev.chebder(to_series) / half
    z, weights = np.zeros(1), np.ones(1)
    if law != "fixed":
        z, weights = legendre.leggauss(160)
        z = 8 * z if law == "normal" else 15 * (z + 1)
        weights = weights * np.exp(-z * z / 2 if law == "normal" else -z)
    jumps = arguments[0] * (law != "exponential") + arguments[-1] * z
    landing = sum(w * basis(grid + j) for j, w in zip(jumps, weights / weights.sum(), strict=True))
    fade = scipy.special.erfc((np.abs(grid) - 11) / 0.4)[:, None] / 2
    generator = drift(grid, 0)[:, None] * slope + fade * diffusion(grid, 0)[:, None] * slope @ slope
    generator += fade * rate(grid)[:, None] * (landing @ to_series - np.eye(count))
    rows = basis(x) @ to_series @ scipy.linalg.expm(tau * generator)
    raws = rows @ np.vander(grid, 5, increasing=True) / rows.sum(axis=1)[:, None]
    return np.array([from_raw(raw, point, tau) for raw, point in zip(raws, x, strict=True)]).T


def check(case, accuracy=1e-7):
    values, errors, sizes = jump_diffusion_moments(*case.arguments)
    assert (np.abs(values - case.exact) <= errors).all()
    assert (errors <= accuracy * sizes).all()


@pytest.mark.parametrize("seed", range(24))
def test_seeded_models_respect_the_error_estimate(seed):
    check(random_case(seed))


@pytest.mark.parametrize("tau", [1e-6, 1e4])
@pytest.mark.parametrize(("unit", "offset"), [(1.0, 289.0), (1e-9, 0.0)])
def test_any_lag_units_and_offset(tau, unit, offset):
    check(
        polynomial_case([0.3, -1], [0.5], [2], "normal", [[0.1], [0.4]], [-2, 1], tau, unit, offset)
    )


@pytest.mark.parametrize(
    ("law", "b2", "tau"), [(LAWS[0], 0.2, 0.3), (LAWS[1], 0.2, 3.0), (LAWS[2], 0.0, 1.0)]
)
def test_double_well_agrees_with_global_collocation(law, b2, tau):
    drift, diffusion, x = poly(0, 1, 0, -1), poly(0.5, 0, b2), np.array([-2.0, 0.3, 1.0])
    exact = chebyshev_moments(drift, diffusion, poly(1.0), *law, x, tau)
    values, errors, sizes = jump_diffusion_moments(
        drift, diffusion, constant_jumps(1.0, *law), POWERS, x, tau
    )
    assert (errors <= 1e-7 * sizes).all()
    assert (np.abs(values - exact) <= 1e-8 * sizes).all()


def test_a_start_on_a_closed_edge():
    check(polynomial_case([0.1, -1], [0, 0.5], [1], "exponential", [[0.3]], [0, 1], 2.0))


def test_points_that_span_decades():
    sizes = [[0, -0.05], [0, 0.1]]
    check(polynomial_case([0, 0.1], [0, 0, 0.05], [1], "normal", sizes, [0.01, 1, 100], 1.0))


def test_a_rate_that_is_negative_only_where_the_process_never_goes():
    check(polynomial_case([0, -1], [0.05], [1, 0.2], "normal", [[0], [0.2]], [0, 1], 3.0))


def test_a_function_that_is_singular_on_an_edge():
    x, jumps = np.array([0.5, 2.0]), JumpLaw(poly(1), "fixed", (poly(0, -0.2),))
    arguments = poly(0, 0.1), poly(0, 0, 0.05), jumps, [("moment", np.log)], x, 1.0
    check(Case(arguments, np.log(x) + 0.05 + np.log(0.8)))


def test_a_point_at_rest_stays_there():
    jumps = JumpLaw(poly(1.0), "fixed", (poly(0, 0.1),))
    requests = [("km", 2), ("moment", np.cos)]
    found = jump_diffusion_moments(poly(0, 1), poly(0, 0, 1), jumps, requests, np.zeros(1), 1.0)
    assert found[0].tolist() == [[0], [1]]


@pytest.mark.parametrize("tau", [1e-9, 1.0])
def test_an_infinite_mean_leaves_the_other_requests_alone(tau):
    jumps = constant_jumps(1.0, "exponential", (1.05,))
    requests = [("moment", np.exp), ("km", 1)]
    values, errors, _ = jump_diffusion_moments(poly(0), poly(1), jumps, requests, np.zeros(1), tau)
    assert errors[0, 0] == np.inf
    assert abs(values[1, 0] - 1.05) <= errors[1, 0] < 1e-8


@pytest.mark.parametrize(
    ("drift", "diffusion", "jumps", "cause"),
    [
        (poly(0, 0, 1), poly(1), constant_jumps(1, *LAWS[0]), "explodes"),
        (poly(0, -2, 1), poly(0), constant_jumps(1, "fixed", (2,)), "explodes"),
        (poly(-2), poly(0), JumpLaw(poly(0, 1), "fixed", (poly(1),)), "can pass x = 0"),
        (poly(1, -1), poly(0, 1), constant_jumps(1, *LAWS[0]), "can pass x = 0"),
        (poly(0, -1), poly(1), JumpLaw(poly(1, 1), "fixed", (poly(1),)), "can pass x = -1"),
    ],
)
def test_a_process_that_does_not_exist_is_refused(drift, diffusion, jumps, cause):
    with pytest.raises(UndefinedMomentError, match=cause):
        jump_diffusion_moments(drift, diffusion, jumps, [("km", 1)], np.ones(1), 1.0)


@pytest.mark.parametrize(
    ("law", "wanted", "x", "tau"),
    [
        (LAWS[2], ("km", 1), -1.0, 1.0),
        (LAWS[2], ("km", 0), 1.0, 1.0),
        (LAWS[2], ("km", 1), 1.0, 0.0),
        (("moments", (1, 2)), ("km", 1), 1.0, 1.0),
    ],
)
def test_bad_arguments_are_refused(law, wanted, x, tau):
    with pytest.raises(InputError):
        jump_diffusion_moments(
            poly(1), poly(0, 1), constant_jumps(1, *law), [wanted], np.array([x]), tau
        )


def test_a_copy_runs_on_its_own():
    copy = bundle([(jump_diffusion_moments.__module__, "jump_diffusion_moments")])
    names = {"__name__": __name__}
    exec(f"{copy.imports}\n{copy.definitions}", names)
    arguments = random_case(0).arguments
    found = names["jump_diffusion_moments"](*arguments)
    assert np.array_equal(found, jump_diffusion_moments(*arguments))
