"""Means of functions and central moments from the backward equation, against exact laws."""

import numpy as np
import pytest
from backward_references import chebyshev_means, stationary_means
from scipy.special import digamma, erf, voigt_profile

from itotaylor.errors import UndefinedMomentError
from itotaylor.runtime.backward.solver import backward_central, backward_mean

XS = np.array([-1, 0.3, 2])
OU = (lambda x, t: -x, lambda x, t: 1 + 0 * x)
GBM = (lambda x, t: 0.1 * x, lambda x, t: 0.02 * x * x)
WELL = (lambda x, t: x - x**3, lambda x, t: 0.5 + 0 * x)


def cir(level, b):
    return lambda x, t: level - x, lambda x, t: b * x


def assert_covers(result, exact, scale):
    value, error = result
    assert (np.abs(value - exact) <= error).all()
    assert (error <= 1e-8 * scale).all()


# Each function, and its mean under the normal law with the mean m and the variance v.
GAUSSIAN = {
    "cos x": (np.cos, lambda m, v: np.cos(m) * np.exp(-v / 2)),
    "cos 50x": (lambda x: np.cos(50 * x), lambda m, v: np.cos(50 * m) * np.exp(-1250 * v)),
    "exp x": (np.exp, lambda m, v: np.exp(m + v / 2)),
    "x^7": (lambda x: x**7, lambda m, v: m**7 + 21 * m**5 * v + 105 * m * v * v * (m * m + v)),
    "exp(-x^2)": (
        lambda x: np.exp(-x * x),
        lambda m, v: np.exp(-m * m / (1 + 2 * v)) / np.sqrt(1 + 2 * v),
    ),
    "exp(x^2/4)": (
        lambda x: np.exp(x * x / 4),
        lambda m, v: np.exp(m * m / (4 - 2 * v)) / np.sqrt(1 - v / 2),
    ),
    "1/(1+x^2)": (lambda x: 1 / (1 + x * x), lambda m, v: np.pi * voigt_profile(m, v**0.5, 1)),
}


@pytest.mark.parametrize("tau", [1e-6, 1])
@pytest.mark.parametrize("name", GAUSSIAN)
def test_means_under_a_normal_law(name, tau):
    f, law = GAUSSIAN[name]
    m, v = XS * np.exp(-tau), -np.expm1(-2 * tau)
    exact = law(m, v)
    assert_covers(backward_mean(*OU, f, XS, tau), exact, np.abs(exact) + np.abs(f(2 * v**0.5)) + 1)


def test_functions_that_are_singular_at_an_edge():
    one = np.array([1.0])
    assert_covers(backward_mean(*GBM, np.log, one, 1), 0.08, 0.1)
    assert_covers(backward_mean(*GBM, np.reciprocal, one, 100), np.exp(-6), np.exp(-6))
    assert_covers(backward_mean(*cir(0.5, 1), np.log, one, 100), digamma(0.5), 1)
    assert_covers(backward_mean(*cir(1, 0.3), np.reciprocal, one, 100), 1 / 0.7, 1)


def test_a_removable_singularity_and_a_function_that_weighs_the_far_tail():
    half = np.array([0.5])
    exact = np.sqrt(np.pi / 2) * erf(0.5**0.5)
    assert_covers(backward_mean(*OU, lambda x: np.sin(x) / x, half, 100), exact, 1)
    exact = 0.1 ** (-1 / 0.3)
    assert_covers(backward_mean(*cir(1, 0.3), lambda x: np.exp(3 * x), half, 100), exact, exact)


def test_a_singularity_out_of_reach_does_not_matter():
    m, v = 2 * np.exp(-1e-4), -np.expm1(-2e-4)
    series = np.log(m) - v / m**2 / 2 - 3 * v**2 / m**4 / 4 - 15 * v**3 / m**6 / 6
    assert_covers(backward_mean(*OU, np.log, np.array([2.0]), 1e-4), series, 1)


@pytest.mark.parametrize(
    ("model", "f", "message"),
    [
        (OU, lambda x: np.exp(x * x), "infinite: the function grows"),
        (GBM, np.exp, "infinite: the function grows"),
        ((OU[0], lambda x, t: 1 + 0.2 * x * x), np.exp, "infinite: the function grows"),
        ((lambda x, t: 0 * x, lambda x, t: 0.045 * x**4), lambda x: x**3, "infinite: the"),
        (OU, np.log, "near x = 0,"),
        (OU, np.reciprocal, "near x = 0,"),
        (OU, lambda x: 1 / (x - 0.37), r"near x = 0\.37"),
        (cir(0.5, 1), np.reciprocal, "near x = 0,"),
        ((lambda x, t: 0 * x, lambda x, t: x), np.log, "near x = 0,"),
        (OU, lambda x: np.log(-x), "at the start"),
    ],
)
def test_means_that_do_not_exist(model, f, message):
    with pytest.raises(UndefinedMomentError, match=message):
        backward_mean(*model, f, np.array([1.0]), 1)


def test_no_lag_and_no_motion():
    assert backward_mean(*OU, np.cos, XS, 0)[0].tolist() == np.cos(XS).tolist()
    assert backward_mean(*GBM, np.cos, np.array([0.0, 1]), 1)[0][0] == 1
    assert not backward_central(*OU, 2, XS, 0)[0].any()
    assert not backward_central(*OU, 1, XS, 1)[0].any()


@pytest.mark.parametrize("tau", [1e-9, 1, 1e9])
@pytest.mark.parametrize("b", [1, 1e-12])
def test_central_moments_do_not_cancel(b, tau):
    v = -b * np.expm1(-2 * tau)
    for k, exact in ((2, v), (4, 3 * v * v)):
        assert_covers(backward_central(OU[0], lambda x, t: b + 0 * x, k, XS, tau), exact, exact)


def test_skewness_under_weak_multiplicative_noise():
    b, x = 1e-10, np.array([1.0, 3])
    mean, excess = x * np.exp(-1), np.expm1(2 * b)
    exact = mean**3 * excess**2 * (excess + 3)
    assert_covers(backward_central(OU[0], lambda x, t: b * x * x, 3, x, 1), exact, exact)


@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.parametrize("tau", [0.5, 1e6])
def test_central_moments_of_the_double_well(k, tau):
    if tau < 1:
        means = chebyshev_means(*WELL, [0.5], tau, (-3.5, 3.5), size=140)
    else:
        means = stationary_means(*WELL, np.linspace(-5, 5, 20_001))
    mean = means(0, lambda y: y)
    value, _ = backward_central(*WELL, k, np.array([0.5]), tau)
    assert value[0] == pytest.approx(means(0, lambda y: (y - mean) ** k), abs=1e-10)


def test_time_dependent_coefficients():
    model = (lambda x, t: np.cos(3 * t) - x, lambda x, t: np.exp(-t) + 0 * x)
    options = {"start": 0.4, "time_dependent": True}
    pole = 1 + 3j
    push = ((np.exp(1.9 * pole) - np.exp(0.4 * pole)) / pole).real * np.exp(-1.9)
    m, v = XS * np.exp(-1.5) + push, -2 * np.exp(-1.9) * np.expm1(-1.5)
    assert_covers(backward_mean(*model, np.cos, XS, 1.5, **options), np.cos(m) * np.exp(-v / 2), 1)
    assert_covers(backward_central(*model, 4, XS, 1.5, **options), 3 * v * v, v * v)
