"""The terms of a series at many states, from those at a few. They must be polynomials in the state.

The range of the states is cut into panels, and the terms are interpolated at Chebyshev points on
each. With more points than the degree that is exact, so only rounding has to be bounded.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from itotaylor.runtime.arithmetic import Ball
from itotaylor.runtime.arrays import Array

STATE_PANELS = 32
_TABLE_ROUNDING = 2e-15  # of the transform and of the sum, relative to the coefficients
_TABLE_BATCH = 4096


def tabulated_terms(
    terms_at: Callable[[Array], Ball], degree: int, x: Array
) -> Iterator[tuple[Any, Ball]]:
    """The places in x of one batch after another, with their terms by (power of τ, state)."""
    low, width = x.min(), (x.max() - x.min()) / STATE_PANELS
    if not 1e-9 * abs(x).max() < width < np.inf:
        return
    panels = ((x - low) / width).astype(np.int16).clip(max=STATE_PANELS - 1)
    order, counts = np.argsort(panels, kind="stable"), np.bincount(panels)
    centres = low + width * (np.arange(len(counts)) + 0.5)
    nodes = centres[:, None] + width / 2 * chebpts1(degree + 1)
    values, radii = (part.reshape(-1, *nodes.shape) for part in terms_at(nodes.ravel()))
    lebesgue = 1 + 2 / np.pi * np.log(degree + 1)
    for i, chosen in enumerate(np.split(order, np.cumsum(counts)[:-1])):
        # The nodes as they were rounded, which matters far from 0.
        basis = chebvander((nodes[i] - centres[i]) / (width / 2), degree)
        coefficients = np.linalg.solve(basis, np.nan_to_num(values[:, i]).T).T
        tails = np.cumsum(abs(coefficients)[:, ::-1], axis=1)[:, ::-1]
        kept = max(int((tails > _TABLE_ROUNDING * tails[:, :1]).any(axis=0).sum()), 1)
        bound = lebesgue * radii[:, i].max(axis=1) + 2 * _TABLE_ROUNDING * tails[:, 0]
        for start in range(0, len(chosen), _TABLE_BATCH):
            part = chosen[start : start + _TABLE_BATCH]
            terms = (
                coefficients[:, :kept]
                @ chebvander((x[part] - centres[i]) / (width / 2), kept - 1).T
            )
            yield part, (terms, bound[:, None])
