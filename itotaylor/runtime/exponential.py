"""The matrix exponential, by a Taylor step and repeated squaring, with a bound on its error."""

from decimal import Decimal
from typing import Any

import numpy as np


def expm(matrix: Any, sizes: Any, blocks: list[int], rounding: Any) -> tuple[Any, Any]:
    """exp of each matrix in a stack, and each entry's error in units of `rounding`.

    A Taylor step is squared up to the full lag. `sizes` bounds the entries.
    """
    together = np.equal.outer(blocks, blocks)
    doubles = matrix.dtype != object
    reach = np.sqrt(sizes.astype(float) * together)
    mirror = reach.swapaxes(1, 2)
    norm = (reach * np.where(mirror > 0, mirror, reach)).sum(axis=2).max(axis=1)
    squarings = np.maximum(np.frexp(norm)[1] + (1 if doubles else 5), 0)
    shrink = np.ldexp(1.0, -squarings) if doubles else Decimal(2) ** -squarings.astype(object)
    matrix, sizes = matrix * shrink[:, None, None], sizes * shrink[:, None, None]
    value = term = error = size = matrix * 0 + np.eye(len(blocks), dtype=int)
    for n in range(1, 20_000):
        term, size = term @ matrix / n, size @ sizes / n
        value, error = value + term, error + size * (n + 1)
        if not np.any(size > error * rounding / 16):
            break
    # An exact diagonal stops the error from doubling at each squaring.
    alone = np.flatnonzero(together.sum(axis=1) == 1)
    for turn in range(1, squarings.max() + 1):
        active = np.flatnonzero(squarings >= turn)
        now, slack = value[active], error[active]
        size = abs(now)
        now, slack = now @ now, size @ (slack + size) + slack @ size
        if doubles:
            rates = np.ldexp(matrix[active][:, alone, alone], turn)
            now[:, alone, alone] = np.exp(rates)
            slack[:, alone, alone] = now[:, alone, alone] * (abs(rates) + (rates != 0))
        value[active], error[active] = now, slack
    return value, error
