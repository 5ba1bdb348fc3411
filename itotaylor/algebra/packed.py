"""A fast path for the increments of a 1-D polynomial model with few independent exponents.

Each application of the generator multiplies by one of a few monomials. Scaling symmetries
tie the exponents of these together, so the order, the power of x and one or two exponents of
parameters fix all the others. The coefficient of each power of x is then a dense table. It is
packed into one long integer, a slot for each entry (Kronecker substitution), and a step of the
recurrence is a few shifts and additions of long integers.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import flint
import numpy as np
import sympy
from numpy.typing import NDArray

from itotaylor.algebra.form import ONE, Form, Terms, common_ring
from itotaylor.algebra.ring import Generator, Ring, ring_of, union

# One term of the generator: (order of the derivative, change in the power of x, slots, integer).
_Move = tuple[int, int, int, int]


@dataclass(frozen=True)
class Packing:
    """How the terms of L^n (X - x)^k are laid out, for n ≤ steps and k ≤ degree."""

    ring: Ring
    moves: tuple[_Move, ...]
    scale: int  # the generator is the sum of the moves over this
    steps: int
    degree: int
    stride: int  # slots in a row of the table
    origin: int  # the column of x
    # exponents = (n, change in the power of x, column, row) @ recovery / divisor
    recovery: NDArray[np.int64]
    divisor: int

    @cached_property
    def width(self) -> int:
        """The bytes in a slot.

        The same recurrence on absolute values bounds every entry. The highest power of X grows
        fastest, and a k-th difference is at most 2^k times its largest term.
        """
        step = _Step(tuple((q, shift, 0, abs(c)) for q, shift, _, c in self.moves), 0)
        table, largest = {0: 1}, 1
        for _ in range(self.steps):
            table = step.apply(table, self.degree)
            largest = max([largest, *table.values()])
        return (largest.bit_length() + self.degree) // 8 + 1

    def increments(self) -> Iterator[list[dict[int, Any]]]:
        """For n = 1..steps and k = 0..degree, the packed coefficient of each power of x."""
        step = _Step(self.moves, 8 * self.width)
        raw = [{0: flint.fmpz(1)} for _ in range(self.degree + 1)]
        for _ in range(self.steps):
            raw = [step.apply(table, j) for j, table in enumerate(raw)]
            # Tables are keyed by the change in the power of x, so (X - x)^k is a k-th difference.
            differences, result = raw, raw[:1]
            for _ in range(self.degree):
                differences = list(itertools.starmap(_difference, itertools.pairwise(differences)))
                result.append(differences[0])
            yield result


def plan_packing(
    operator: Mapping[int, Form], x: sympy.Symbol, steps: int, degree: int
) -> Packing | None:
    """The packing for L = Σ operator[q] ∂^q, or None where it does not apply or pay."""
    ring = union(common_ring(operator.values()), ring_of([Generator(x)]))
    forms = {q: form.within(ring) for q, form in operator.items() if form}
    plain = all(form.is_polynomial and form.is_polynomial_in([x]) for form in forms.values())
    if not forms or not plain or ring.roots:
        return None
    origin = ring.position[Generator(x)]
    terms = [(q, [int(e) for e in m], c) for q, f in forms.items() for m, c in f.num.terms()]
    rows = [[1, m[origin] - q, *m[:origin], m[origin] - q, *m[origin + 1 :]] for q, m, _ in terms]
    echelon, divisor, rank = flint.fmpz_mat(rows).rref()
    basis = [[int(entry) for entry in row] for row in echelon.tolist()[:rank]]
    pivots = [next(j for j, entry in enumerate(row) if entry) for row in basis]
    free = [j for j in pivots if j >= 2]
    if len(free) not in (1, 2) or any(row[j] > 2 for row in rows for j in free):
        return None  # the table would be mostly empty
    stride = steps * max(row[free[0]] for row in rows) + 1
    recovery = np.zeros((4, len(ring.generators)), dtype=np.int64)
    for pivot, row in zip(pivots, basis, strict=True):
        recovery[pivot if pivot < 2 else 2 + free.index(pivot)] = row[2:]
    scale = math.lcm(*(int(c.q) for _, _, c in terms))
    moves = tuple(
        (q, row[1], sum(row[j] * stride**i for i, j in enumerate(free)), int((c * scale).p))
        for (q, _, c), row in zip(terms, rows, strict=True)
    )
    return Packing(ring, moves, scale, steps, degree, stride, origin, recovery, int(divisor))


class _Step:
    """One application of the generator, for slots of `bits` bits."""

    def __init__(self, moves: tuple[_Move, ...], bits: int) -> None:
        self._moves, self._bits = moves, bits
        self._known: dict[int, dict[int, list[tuple[int, int, bool]]]] = {}

    def _on_power(self, m: int) -> dict[int, list[tuple[int, int, bool]]]:
        """For each multiple of the coefficient of x^m: where it goes, its shift and its sign."""
        if m not in self._known:
            self._known[m] = {}
            for q, shift, slots, c in self._moves:
                if size := abs(c) * math.perm(m, q):
                    self._known[m].setdefault(size, []).append((shift, slots * self._bits, c > 0))
        return self._known[m]

    def apply(self, table: dict[int, Any], j: int) -> dict[int, Any]:
        """To the table that has grown from x^j."""
        result: dict[int, Any] = {}
        for change, packed in table.items():
            for size, targets in self._on_power(j + change).items():
                multiple = packed * size
                for shift, bits, positive in targets:
                    term, key = multiple << bits if bits else multiple, change + shift
                    if key in result:
                        result[key] = result[key] + term if positive else result[key] - term
                    else:
                        result[key] = term if positive else -term
        return result


def _difference(lower: dict[int, Any], upper: dict[int, Any]) -> dict[int, Any]:
    result = dict(upper)
    for key, value in lower.items():
        result[key] = result.get(key, 0) - value
    return result


class PackedForm(Form):
    """L^n (X - x)^k / (n! k!). It reads its terms straight from the packed integers."""

    def __init__(self, packing: Packing, table: dict[int, Any], n: int, k: int) -> None:
        self.ring, self.den = packing.ring, packing.ring.one
        self._packing, self._n, self._k = packing, n, k
        self._table = {change: packed for change, packed in sorted(table.items()) if packed}
        self._scale = math.factorial(n) * math.factorial(k) * packing.scale**n

    @cached_property
    def num(self) -> Any:
        return Form.from_terms(self.terms()).within(self.ring).num

    @cached_property
    def megabytes(self) -> float:
        return float(sum(packed.bit_length() for packed in self._table.values()) / 8e6)

    def __bool__(self) -> bool:
        return bool(self._table)

    def __len__(self) -> int:
        return len(self.terms().numerators)

    @property
    def estimated_terms(self) -> float:
        """Without unpacking: about a third of the slots of a table with rows are used."""
        slots = self.megabytes * 1e6 / self._packing.width
        return slots / (3 if self._packing.recovery[3].any() else 1)

    @property
    def denominator(self) -> Form:
        return ONE

    def terms(self) -> Terms:
        packing, width = self._packing, self._packing.width
        counts = [packed.bit_length() // (8 * width) + 1 for packed in self._table.values()]
        data = b"".join(
            int(packed).to_bytes(count * width, "little", signed=True)
            for packed, count in zip(self._table.values(), counts, strict=True)
        )
        slots = np.frombuffer(data, f"V{width}")
        starts = np.cumsum([0, *counts])[:-1]
        # A negative entry has borrowed 1 from the slot above it.
        borrowed = np.zeros(len(slots), dtype=bool)
        borrowed[1:] = np.frombuffer(data, np.uint8)[width - 1 : -1 : width] > 127
        borrowed[starts] = False
        empty = np.frombuffer(bytes(width) + b"\xff" * width, f"V{width}")
        used = np.flatnonzero(slots != empty[borrowed.astype(int)])
        numerators = [
            int.from_bytes(slot, "little", signed=True) + loan
            for slot, loan in zip(slots[used].tolist(), borrowed[used].tolist(), strict=True)
        ]
        row, column = np.divmod(used - np.repeat(starts, counts)[used], packing.stride)
        change = np.repeat(np.array(list(self._table), dtype=np.int64), counts)[used]
        known = np.column_stack([np.full(len(used), self._n), change, column, row])
        exponents = known @ packing.recovery // packing.divisor
        exponents[:, packing.origin] += self._k
        present = np.flatnonzero(exponents.any(axis=0))
        generators = tuple(self.ring.generators[i] for i in present)
        return Terms(generators, exponents[:, present], numerators, self._scale)
