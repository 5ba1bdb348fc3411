"""The elementary functions that the decimal module lacks, at the precision in force."""

import decimal
from decimal import Decimal

_GUARD_DIGITS = 10
_LONGEST_ANGLE = 2000  # digits before the point


def _cos_and_sin(angle: Decimal) -> tuple[Decimal, Decimal]:
    """exp(i angle), by a Taylor series at a small angle and repeated squaring."""
    if not angle.is_finite() or (angle and angle.adjusted() > _LONGEST_ANGLE):
        return Decimal("NaN"), Decimal("NaN")
    halvings = max(4 * angle.adjusted() + 8, 0) if angle else 0
    with decimal.localcontext() as context:
        context.prec += _GUARD_DIGITS + halvings // 2
        small, term, n = angle / (1 << halvings), Decimal(1), 0
        parts = [term, Decimal(0)]
        while term and term.adjusted() >= small.adjusted() - context.prec:
            n += 1
            term *= small / (n if n % 2 else -n)
            parts[n % 2] += term
        cos, sin = parts
        for _ in range(halvings):
            cos, sin = cos * cos - sin * sin, 2 * cos * sin
    return +cos, +sin


def decimal_cos(angle: Decimal) -> Decimal:
    return _cos_and_sin(angle)[0]


def decimal_sin(angle: Decimal) -> Decimal:
    return _cos_and_sin(angle)[1]


def decimal_atan(slope: Decimal) -> Decimal:
    """By halving the angle until its Taylor series is short."""
    if not slope.is_finite():
        return Decimal("NaN")
    with decimal.localcontext() as context:
        context.prec += _GUARD_DIGITS
        for _ in range(4):
            slope /= 1 + (1 + slope * slope).sqrt()
        total, power, n = slope, slope, 1
        while power and power.adjusted() >= slope.adjusted() - context.prec:
            power, n = -power * slope * slope, n + 2
            total += power / n
    return 16 * total


def decimal_power(base: Decimal, exponent: Decimal) -> Decimal:
    return pow(base, exponent) if exponent else Decimal(1)
