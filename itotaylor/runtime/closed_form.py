"""Closed forms, as the exponential of a small matrix with a running bound on its error."""

import decimal
import itertools
import math
from collections import defaultdict
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from itotaylor.runtime.exponential import expm

# The largest error that is accepted, in units of the rounding error of a double.
_ACCEPTED = 2000.0
_ROUNDING = 2.0**-53
# More than all the underflows in one exponential can lose together.
_UNDERFLOW = 1e-307


class _System(NamedTuple):
    """A matrix, a row of weights and a row of starting values, as sums of monomials.

    A term is (row, column, coefficient, the power of each atom). Rows that depend on one
    another share a number in `blocks`.
    """

    blocks: list[int]
    terms: list[tuple[Any, ...]]


class _ClosedForm(NamedTuple):
    """`local` is in powers of the increment; `origin` is in powers of the state."""

    states: int
    over_lag: bool
    local: _System
    origin: _System


def _closed_form(form: _ClosedForm, *values: Any) -> Any:
    """The values are the step, the factor, the scale, the states and the other atoms.

    Doubles serve wherever their error bound allows. The other points, and many states that
    share all else, go through a polynomial whose coefficients are worked out in more digits.
    """
    shape = np.broadcast_shapes(*map(np.shape, values))
    shared = np.broadcast_arrays(*values[:3], *values[3 + form.states :])
    settings = np.column_stack([array.ravel() for array in shared])
    # A scale or a factor that has underflowed would give a wrong number; NaN gives none.
    scales = settings[:, 1 if form.over_lag else 2 : 3]
    scales[abs(scales) < _UNDERFLOW] = np.nan
    states = [np.broadcast_to(x, shape).ravel() for x in values[3 : 3 + form.states]]
    with np.errstate(all="ignore"):
        if len(settings) == 1 and len(states[0]) >= 500:
            return _in_decimals(form, settings[0], states).reshape(shape)
        which = np.broadcast_to(np.arange(len(settings)).reshape(shared[0].shape), shape).ravel()
        result = np.full(len(which), np.nan)
        batch = 1 + 2**17 // len(form.local.blocks) ** 2
        for start in range(0, len(which) if len(which) < 500 * len(settings) else 0, batch):
            part = slice(start, start + batch)
            step, factor, scale, *others = settings[which[part]].T
            atoms = [x[part] for x in states] + others
            result[part] = _in_doubles(form.local, step, factor, scale, atoms)
        rest = np.flatnonzero(~np.isfinite(result))
        rest = rest[np.argsort(which[rest], kind="stable")]
        for group in np.split(rest, np.flatnonzero(np.diff(which[rest])) + 1) if len(rest) else ():
            result[group] = _in_decimals(
                form, settings[which[group[0]]], [x[group] for x in states]
            )
    return result.reshape(shape)


def _halves(a: Any) -> tuple[Any, Any]:
    """Dekker's split, into two numbers whose products with others like them are exact."""
    scaled = a * 134217729.0
    high = scaled - (scaled - a)
    return high, a - high


def _entries(system: _System, atoms: list[Any]) -> Any:
    """Each entry is summed in twice the precision, since its terms may cancel."""
    n = len(system.blocks)
    sums, lost = np.zeros((2, n + 2, n, len(atoms[0])))
    halves = [_halves(atom) for atom in atoms]
    for row, column, high, *powers in system.terms:
        low = 0.0
        for atom, (c, d), power in zip(atoms, halves, powers, strict=True):
            for _ in range(power):
                (a, b), high = _halves(high), high * atom
                low = low * atom + (((a * c - high) + a * d + b * c) + b * d)
        total = sums[row, column] + high
        added = total - sums[row, column]
        lost[row, column] += low + (sums[row, column] - (total - added)) + (high - added)
        sums[row, column] = total
    return np.moveaxis(sums + lost, -1, 0)


def _in_doubles(system: _System, step: Any, factor: Any, scale: Any, atoms: list[Any]) -> Any:
    """NaN where the bound is too wide. The last column is not scaled, so the lag may be 0."""
    entries = _entries(system, atoms)
    matrix, weights = entries[:, :-2].copy(), entries[:, -2]
    matrix[:, :, :-1] *= step[:, None, None]
    # Powers of very small numbers could underflow unseen.
    usable = np.all([(a == 0) | (abs(a) > 1e-30) for a in (step, *atoms)], axis=0)
    usable &= np.isfinite(matrix).all(axis=(1, 2))
    # Nor does anything happen at a state that neither drift nor noise can move.
    matrix[~usable | ~matrix[:, :, -1].any(axis=1)] = 0
    value, error = expm(matrix, abs(matrix), system.blocks, _ROUNDING)
    total = (weights * value[:, :, -1])[:, :-1].sum(axis=1) * factor + weights[:, -1]
    bound = (abs(weights) * error[:, :, -1])[:, :-1].sum(axis=1) * abs(factor) + abs(weights[:, -1])
    # What underflows on the way may grow afterwards, by the largest entry on either side of it.
    growth = 1 + abs(value).max(axis=(1, 2))
    lost = _UNDERFLOW * growth * growth * (1 + abs(weights).sum(axis=1)) * (1 + abs(factor))
    usable &= (bound <= _ACCEPTED * abs(total)) & np.where(
        total == 0, lost * abs(scale) < 1e-300, lost < _ROUNDING * abs(total)
    )
    return np.where(usable, total * scale, np.nan)


def _polynomial(form: _ClosedForm, setting: Any) -> dict[tuple[int, ...], Any]:
    """For each power of the states, its coefficient and that one's error."""
    step, factor, scale, *atoms = map(Decimal, setting.tolist())
    step = step or Decimal("1e-1000")  # as good as 0, and it can divide
    n, rounding = len(form.origin.blocks), Decimal(10) ** (2 - decimal.getcontext().prec)
    matrix, sizes = np.full((2, 1, n, n), Decimal(0))
    sides: tuple[list[Any], list[Any]] = [], []
    for row, column, c, *powers in form.origin.terms:
        pairs = zip(atoms, powers[form.states :], strict=True)
        term = math.prod((atom**power for atom, power in pairs if power), start=Decimal(c))
        if row < n:
            matrix[0, row, column] += term * step
            sizes[0, row, column] += abs(term * step)
        else:
            sides[row - n].append((column, term, powers[: form.states]))
    if sizes.max() > 1e150:
        raise decimal.Overflow
    value, error = expm(matrix, sizes, form.origin.blocks, rounding)
    scale *= factor / step if form.over_lag else 1
    result: dict[tuple[int, ...], Any] = defaultdict(lambda: np.full(2, Decimal(0)))
    for (i, weight, first), (j, start, second) in itertools.product(*sides):
        c = weight * start * scale
        key = tuple(a + b for a, b in zip(first, second, strict=True))
        result[key] += [c * value[0, i, j], abs(c) * error[0, i, j] * rounding]
    return result


def _recentred(polynomial: dict[tuple[int, ...], Any], centre: list[float]) -> Any:
    """The coefficients and errors of the powers of x - centre, as one dense array."""
    dense = np.full((*(np.max([*polynomial, [0] * len(centre)], axis=0) + 1), 2), Decimal(0))
    for powers, pair in polynomial.items():
        dense[powers] = pair
    for axis, c in enumerate(map(Decimal, centre)):
        rows = np.moveaxis(dense, axis, 0)
        for low in range(len(rows) - 1):
            for i in range(len(rows) - 2, low - 1, -1):
                rows[i] += rows[i + 1] * [c, abs(c)]
    return dense


def _nested(coefficients: Any, offsets: list[Any]) -> Any:
    """Horner's rule, in place."""
    if not offsets:
        return coefficients
    total = offsets[0] * 0 + _nested(coefficients[-1], offsets[1:])
    for row in coefficients[-2::-1]:
        total *= offsets[0]
        total += _nested(row, offsets[1:])
    return total


def _at_points(
    values: Any, slack: Any, shift: int, points: list[Any], centre: list[float], out: Any
) -> Any:
    """Fill `out` with the polynomial times 2^shift, and tell where its error is too large."""
    failed = []
    for start in range(0, len(out), 2**14):  # pieces that stay in the cache
        part = slice(start, start + 2**14)
        offsets = [x[part] - c for x, c in zip(points, centre, strict=True)]
        value, bound = _nested(values, offsets), _nested(slack, [abs(y) for y in offsets])
        out[part] = value * 2.0**shift if abs(shift) < 1000 else np.ldexp(value, shift)
        doubtful = np.flatnonzero(~(bound / _ACCEPTED <= abs(value)) | np.isinf(bound))
        # What is too small for a double needs no digits.
        failed.append(start + doubtful[np.ldexp(bound[doubtful], shift - 53) != 0])
    return np.concatenate(failed)


def _in_decimals(form: _ClosedForm, setting: Any, states: list[Any]) -> Any:
    """Expand about one of the points; those at which that cancels get a centre of their own."""
    result = np.full(len(states[0]), np.nan)
    finite = np.logical_and.reduce([np.isfinite(x) for x in states]) & np.isfinite(setting).all()
    pending: list[Any] = [slice(None)] if finite.all() else [np.flatnonzero(finite)]
    context = decimal.Context(prec=60, Emax=decimal.MAX_EMAX, Emin=decimal.MIN_EMIN)
    polynomial = None
    while pending and finite.any() and context.prec < 15_000:
        chosen = pending[-1]
        points = [x[chosen] for x in states]
        centre = [float(x[len(x) // 2]) for x in points]
        reach = [max(x.max() - c, c - x.min()) for x, c in zip(points, centre, strict=True)]
        try:
            with decimal.localcontext(context):
                polynomial = _polynomial(form, setting) if polynomial is None else polynomial
                dense = _recentred(polynomial, centre)
                radii = [Decimal(min(distance, 1e308)) for distance in reach]
                middle, error = dense[..., 0].flat[0], _nested(dense[..., 1], radii)
                if error > max(abs(middle) / 10**17, Decimal("1e-345")):
                    context.prec, polynomial = 3 * context.prec, None
                    continue
                shift = int(abs(dense).max().adjusted() * math.log2(10)) if dense.any() else 0
                values, errors = np.moveaxis((dense * Decimal(2) ** -shift).astype(float), -1, 0)
        except decimal.Overflow:
            break
        pending.pop()
        slack = abs(values) * (2 * sum(values.shape)) + errors / _ROUNDING
        slack += 1e-300 * dense.any(axis=-1)
        whole = isinstance(chosen, slice)
        found = result if whole else np.empty(len(chosen))
        failed = _at_points(values, slack, max(min(shift, 10**6), -(10**6)), points, centre, found)
        if not whole:
            result[chosen] = found
        if len(failed):
            pairs = zip(points, centre, strict=True)
            central = np.logical_and.reduce([x[failed] == c for x, c in pairs])
            failed = failed if whole else chosen[failed]
            result[failed] = np.where(central, float(middle), np.nan)
            if len(failed := failed[~central]):
                widest = max((x[failed] for x in states), key=np.ptp)
                pending += [
                    part for part in np.array_split(failed[np.argsort(widest)], 2) if len(part)
                ]
    return result
