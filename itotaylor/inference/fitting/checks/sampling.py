"""Whether the step is short enough to show the dynamics."""

import math

import numpy as np

from itotaylor.inference.fitting.checks.verdict import Check
from itotaylor.inference.fitting.pairs import Pairs

# A rate is the logarithm of a correlation, which must be this many standard errors from zero.
_CLEAR = 4


def step_check(pairs: Pairs) -> Check:
    """Is τ too coarse to recover anything?"""
    low, middle, high = pairs.quantiles[[5, 50, 95]]
    width = (high - low or np.ptp(pairs.span)) / 2
    sums = np.zeros(5)
    for _, start, step in pairs.chunks():
        # Bounded, so that heavy tails do not decide the correlation.
        a, b = np.tanh((start - middle) / width), np.tanh((start + step - middle) / width)
        sums += a.sum(), b.sum(), a @ a, b @ b, a @ b
    first, second, first_square, second_square, product = sums / pairs.count
    spreads = (first_square - first**2) * (second_square - second**2)
    memory = float((product - first * second) / math.sqrt(spreads)) if spreads > 0 else 0.0
    error = 1 / math.sqrt(pairs.count)
    figures = (("correlation", memory), ("error", error))
    if memory < -_CLEAR * error:
        message = (
            f"Successive values are anticorrelated ({memory:.2g} ± {error:.2g}), which those of a "
            "diffusion never are. The series may oscillate, or hold differences instead of levels."
        )
    elif memory < min(_CLEAR * error, 0.5):
        message = (
            f"The step τ is too coarse for a series of this length: successive values can hardly "
            f"be told from independent ones (correlation {memory:.2g} ± {error:.2g}). Any faster "
            "dynamics would look much the same, so rates cannot be recovered, only ratios such as "
            "the stationary variance. Sample more often, or for longer."
        )
    else:
        message = f"The step τ is fine enough: successive values have the correlation {memory:.4g}."
        return Check("step", "ok", message, None, figures)
    return Check("step", "failed", message, None, figures)
