"""From the entries of an id column to whole numbers."""

import numpy as np

from itotaylor.data.cells import MISSING, trim
from itotaylor.data.sample import Floats, Indices

# saspt and its like give -1 to a spot that is in no track.
_NO_LABEL = MISSING | {"-1"}


class LabelReader:
    """Numbers the distinct cells of one column, which come a chunk at a time."""

    def __init__(self) -> None:
        self.seen: dict[str, int] = {}
        self.parts: list[Indices] = []

    def add(self, cells: list[str]) -> None:
        seen = self.seen
        self.parts.append(np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.intp))

    def codes(self) -> Indices:
        """The rank of each cell's label, so that the order of the rows makes no difference."""
        labels = [trim(cell).removesuffix(".0") for cell in self.seen]
        ordered = sorted(set(labels) - _NO_LABEL, key=lambda label: (len(label), label))
        rank = {label: i for i, label in enumerate(ordered)}
        return np.array([rank.get(label, -1) for label in labels])[np.concatenate(self.parts)]


def number_codes(numbers: Floats) -> Indices:
    """The same for a column of numbers."""
    codes = np.unique(numbers, return_inverse=True)[1]
    return np.where(np.isnan(numbers) | (numbers == -1), -1, codes)
