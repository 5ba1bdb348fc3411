"""A model's formulas at many states, without the digits that sums can lose far from 0."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from itotaylor.runtime.arithmetic import Arithmetic, Ball
from itotaylor.runtime.arrays import Array
from itotaylor.runtime.tape import Tape, run_tape

_FORMULA_ACCURACY = 1e-13
_NO_ERROR = 1e-280  # the allowance for underflow stays below this
_NUMPY_NAMES = {
    "+": "add",
    "-": "subtract",
    "*": "multiply",
    "/": "divide",
    "neg": "negative",
    "pow": "power",
}
_SIZES = np.geomspace(1e-30, 1e30, 1400)
_STRETCH = np.array([[0.98], [1], [1.02]])


class _WithNumPyFunctions(Arithmetic):
    """Sums, products and quotients in this precision, and NumPy's functions as if exact."""

    def _called(self, name: str, *balls: Ball) -> Ball:
        values = getattr(np, name)(*(np.asarray(ball[0], dtype=np.float64) for ball in balls))
        return self.numbers(np.asarray(values)), self.number(0)

    def function(self, name: str, a: Ball) -> Ball:
        return self._called(name, a)

    def power(self, a: Ball, b: Ball) -> Ball:
        return self._called("power", a, b)


_DOUBLES, _MANY_DIGITS = _WithNumPyFunctions(), _WithNumPyFunctions(digits=80)


def plain_values(tape: Tape, x: Array, others: Sequence[Any]) -> Array:
    """The tape's output at the states x, given its other arguments. NaN where it is undefined."""
    held = [x, *others, *tape.constants]
    held += [0.0] * (tape.registers - len(held))
    with np.errstate(all="ignore"):
        for operation, target, first, second in tape.instructions:
            function = getattr(np, _NUMPY_NAMES.get(operation, operation))
            held[target] = function(*(held[first], held[second])[: function.nin])
    return np.asarray(held[tape.outputs[0]] + np.zeros(np.shape(x)))


def loses_digits(tape: Tape, starts: Array, others: Sequence[Any]) -> bool:
    """Whether doubles lose digits over a whole stretch, near the starts or at any other size.

    At a simple root they lose them too, but only as many as rounding the state does.
    """
    centres = np.concatenate([starts[:: len(starts) // 64 + 1], _SIZES, -_SIZES])
    with np.errstate(all="ignore"):
        ((value, radius),) = run_tape(tape, _DOUBLES, [_STRETCH * centres, *others])
        value, radius = (part + np.zeros((3, len(centres))) for part in (value, radius))
        return bool(np.any(radius[1] > _FORMULA_ACCURACY * abs(value).max(axis=0) + _NO_ERROR))


def careful_values(tape: Tape, x: Array, others: Sequence[Any]) -> Array:
    """`plain_values`, in more digits at the states where doubles lose some."""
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
