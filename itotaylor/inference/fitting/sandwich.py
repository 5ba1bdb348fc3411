"""The scatter of a score, for the sandwich formula (White, Econometrica 50, 1 (1982))."""

import numpy as np
from scipy.special import chdtri

from itotaylor.runtime.arrays import Array

FEWEST_BLOCKS = 12
_MOST_BLOCKS, _SHORTEST_BLOCK = 128, 24


def block_count(pairs: int) -> int:
    """Into how many blocks of time so many pairs are cut."""
    return int(np.clip(pairs // _SHORTEST_BLOCK, 1, _MOST_BLOCKS))


def larger(positive: Array, other: Array) -> Array:
    """The matrix that equals the larger of the two along each of their common axes."""
    sizes, axes = np.linalg.eigh(positive)
    root = axes * np.sqrt(sizes.clip(min=1e-16 * sizes[-1]))
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, other).T))
    return np.asarray((root @ axes * ratios.clip(min=1)) @ (root @ axes).T)


def widened(
    scatter: Array, blocks: Array, response: Array, always: bool = False
) -> tuple[Array, float]:
    """The scatter, widened if the score's sums over long `blocks` show correlated terms.

    `response` takes the score to the parameters. The factor by which an error grew comes too.
    """
    blocks = blocks - blocks.mean(axis=0)
    ratio = max(((blocks @ response.T) ** 2).sum(axis=0) / np.diag(response @ scatter @ response.T))
    chance = chdtri(len(blocks), 1e-4) / len(blocks)
    if len(blocks) >= FEWEST_BLOCKS and (always or ratio > chance):
        return larger(scatter, blocks.T @ blocks), float(np.sqrt(ratio))
    return scatter, 1.0
