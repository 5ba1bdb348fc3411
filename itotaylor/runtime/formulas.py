"""A model's formulas at many states, without the digits that sums can lose far from 0."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from itotaylor.runtime.arithmetic import Arithmetic, Ball
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.tape import Tape, run_tape

_FORMULA_ACCURACY = 1e-13
_NO_ERROR = 1e-280  # the allowance for underflow stays below this


class _WithNumPyFunctions(Arithmetic):
    """Sums, products and quotients in this precision, and any function of NumPy in doubles."""

    def _called(self, name: str, *balls: Ball) -> Ball:
        values = getattr(np, name)(*(np.asarray(ball[0], dtype=np.float64) for ball in balls))
        return self.numbers(np.asarray(values)), balls[0][1]

    def function(self, name: str, a: Ball) -> Ball:
        return self._called(name, a)

    def power(self, a: Ball, b: Ball) -> Ball:
        return self._called("power", a, b)


_DOUBLES, _MANY_DIGITS = _WithNumPyFunctions(), _WithNumPyFunctions(digits=80)


def formula_values(tape: Tape, x: Array, others: Sequence[Any]) -> Array:
    """The tape's output at the states x, given its other arguments. NaN where it is undefined."""
    flat = np.asarray(x, dtype=np.float64).ravel()
    with np.errstate(all="ignore"):
        ((value, radius),) = run_tape(tape, _DOUBLES, [flat, *others])
        value = value + np.zeros(len(flat))
        doubtful = np.flatnonzero(radius > _FORMULA_ACCURACY * abs(value) + _NO_ERROR)
    if len(doubtful):
        with _MANY_DIGITS.active():
            arguments = [_MANY_DIGITS.numbers(np.asarray(a)) for a in (flat[doubtful], *others)]
            value[doubtful] = run_tape(tape, _MANY_DIGITS, arguments)[0][0]
    return np.asarray(value.reshape(np.shape(x)))
