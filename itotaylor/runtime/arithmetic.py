"""Ball arithmetic on arrays, in floating point or in any number of decimal digits.

A ball is a value with a radius that bounds its error: a running error analysis, as in Higham,
Accuracy and Stability of Numerical Algorithms, section 3.3. A radius that is infinite or NaN means
that nothing is known.
"""

import decimal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import numpy as np

from itotaylor.runtime.decimal_functions import (
    decimal_atan,
    decimal_cos,
    decimal_power,
    decimal_sin,
)

Ball = tuple[Any, Any]

# For each function, how it is done in floating point and in decimals.
_ELEMENTARY: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "exp": (np.exp, np.frompyfunc(Decimal.exp, 1, 1)),
    "log": (np.log, np.frompyfunc(Decimal.ln, 1, 1)),
    "sqrt": (np.sqrt, np.frompyfunc(Decimal.sqrt, 1, 1)),
    "sin": (np.sin, np.frompyfunc(decimal_sin, 1, 1)),
    "cos": (np.cos, np.frompyfunc(decimal_cos, 1, 1)),
    "atan": (np.arctan, np.frompyfunc(decimal_atan, 1, 1)),
    "pow": (np.power, np.frompyfunc(decimal_power, 2, 1)),
    "sign": (np.sign, np.frompyfunc(lambda a: a.compare(0), 1, 1)),
    "abs": (np.abs, np.abs),
}


class Arithmetic:
    """Doubles, NumPy's long doubles, or with `digits` decimals.

    `unit` bounds the relative error of one operation, and `tiny` the error of an underflow.
    """

    def __init__(self, digits: int = 0, long: bool = False) -> None:
        self.digits = digits
        self.dtype: Any = object if digits else np.longdouble if long else np.float64
        self.number: Any = Decimal if digits else np.longdouble if long else float
        if digits:
            self.unit: Any = Decimal(f"5e-{digits}")
            self.tiny: Any = Decimal("1e-999999999")
        else:
            limits: Any = np.finfo(self.number)
            self.unit, self.tiny = self.number(limits.eps / 2), self.number(limits.tiny * 1e10)

    @contextmanager
    def active(self) -> Iterator[None]:
        """Set the precision, and let what is undefined become NaN in silence."""
        context = decimal.Context(
            self.digits or 1, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX, traps=[]
        )
        with decimal.localcontext(context), np.errstate(all="ignore"):
            yield

    def numbers(self, values: Any) -> Any:
        """An array of doubles or integers in this arithmetic. One value becomes a scalar."""
        if values.size == 1:
            return self.number(values.item())
        if self.digits:
            return np.frompyfunc(Decimal, 1, 1)(values)
        return values.astype(self.dtype, copy=False)

    def zeros(self, *shape: int) -> Any:
        return np.full(shape, self.number(0), self.dtype)

    def add(self, a: Ball, b: Ball) -> Ball:
        value = a[0] + b[0]
        return value, a[1] + b[1] + self.unit * abs(value)

    def multiply(self, a: Ball, b: Ball) -> Ball:
        size = abs(b[0])
        return a[0] * b[0], abs(a[0]) * (b[1] + self.unit * size) + a[1] * (size + b[1]) + self.tiny

    def divide(self, a: Ball, b: Ball) -> Ball:
        value, gap = np.divide(a[0], b[0]), abs(b[0]) - b[1]
        size = abs(value)
        # The divisor is 0 if the ball holds 0.
        spread = np.divide(a[1] + size * b[1], (gap + abs(gap)) / 2)
        return value, spread + self.unit * size + self.tiny

    def _plain(self, name: str, *values: Any) -> Any:
        return _ELEMENTARY[name][self.digits > 0](*values)

    def function(self, name: str, a: Ball) -> Ball:
        """One of exp, log, sqrt, sin, cos, atan, sign and abs."""
        (x, radius), value = a, self._plain(name, a[0])
        if name == "exp":
            spread = (value + self.tiny) * radius * self._plain("exp", radius)
        elif name in ("log", "sign"):
            spread = 2 * self.divide((0 * x, radius), (abs(x) + self.tiny, radius))[1]
        elif name == "sqrt":
            spread = 2 * radius / (value + self._plain("sqrt", radius) + self.tiny)
        else:  # the slope is at most 1
            spread = radius
        return value, spread + 4 * self.unit * abs(value) + self.tiny

    def power(self, a: Ball, b: Ball) -> Ball:
        value, size = self._plain("pow", a[0], b[0]), abs(a[0]) + self.tiny
        change = 2 * abs(b[0]) * a[1] / size + abs(self._plain("log", size)) * b[1]
        spread = abs(value) * (change * self._plain("exp", change) + 4 * self.unit)
        near_zero = self._plain("pow", abs(a[0]) + a[1], b[0] - b[1])
        return value, np.where(abs(a[0]) > 2 * a[1], spread, near_zero)[()] + self.tiny

    def total(self, terms: Ball) -> Ball:
        """The sum along the first axis."""
        sums = np.cumsum(terms[0][::-1], axis=0)
        return sums[-1], terms[1].sum(axis=0) + self.unit * abs(sums).sum(axis=0)


class RelativeArithmetic(Arithmetic):
    """Doubles whose radii are relative errors, to first order and without underflow.

    Products and roots then leave a radius a single number, which is several times quicker.
    """

    def add(self, a: Ball, b: Ball) -> Ball:
        value = a[0] + b[0]
        blurs = [abs(x * radius) for x, radius in (a, b) if type(radius) is np.ndarray or radius]
        return value, self.unit + (sum(blurs[1:], blurs[0]) / np.abs(value) if blurs else 0.0)

    def multiply(self, a: Ball, b: Ball) -> Ball:
        return np.multiply(a[0], b[0]), a[1] + (b[1] + self.unit)

    def divide(self, a: Ball, b: Ball) -> Ball:
        return np.divide(a[0], b[0]), a[1] + (b[1] + self.unit)

    def function(self, name: str, a: Ball) -> Ball:
        value = self._plain(name, a[0])
        if name in ("sqrt", "abs", "sign"):
            return value, a[1] + self.unit
        slope = 1.0 if name == "log" else a[0] * value if name == "exp" else a[0]
        return value, abs(slope * a[1] / value) + 4 * self.unit

    def power(self, a: Ball, b: Ball) -> Ball:
        change = abs(b[0]) * (a[1] + abs(np.log(abs(a[0]))) * b[1])
        return np.power(a[0], b[0]), change + 4 * self.unit
