"""Exact log transition densities, in as many digits as mpmath is set to."""

import mpmath
from mpmath import mpf


def normal(z, mean, covariance):
    gap = mpmath.matrix(z) - mpmath.matrix(mean)
    square = (gap.T * mpmath.lu_solve(covariance, gap))[0]
    return -(square + mpmath.log(mpmath.det(2 * mpmath.pi * covariance))) / 2


def linear(x, y, tau, matrix, noise):
    """For dX = matrix X dt + noise dW, with the covariance by Van Loan's block exponential."""
    a, b, n = mpmath.matrix(matrix), mpmath.matrix(noise), len(x)
    block = mpmath.zeros(2 * n)
    block[:n, :n], block[:n, n:], block[n:, n:] = -a, b * b.T, a.T
    whole = mpmath.expm(block * tau)
    propagator = whole[n:, n:].T
    return normal(y, propagator * mpmath.matrix(x), propagator * whole[:n, n:])


def vasicek(x, y, tau, kappa, theta, s):
    return linear([mpf(x) - theta], [mpf(y) - theta], tau, [[-kappa]], [[s]])


def gbm(x, y, tau, mu, s):
    mean = mpmath.log(x) + (mu - mpf(s) ** 2 / 2) * tau
    return normal([mpmath.log(y)], [mean], mpmath.matrix([[mpf(s) ** 2 * tau]])) - mpmath.log(y)


def cir(x, y, tau, kappa, theta, s):
    kappa, s = mpf(kappa), mpf(s)
    c = 2 * kappa / (s**2 * -mpmath.expm1(-kappa * tau))
    u, v, q = c * x * mpmath.exp(-kappa * tau), c * y, 2 * kappa * theta / s**2 - 1
    bessel = mpmath.besseli(q, 2 * mpmath.sqrt(u * v))
    return mpmath.log(c * bessel) - u - v + q / 2 * mpmath.log(v / u)
