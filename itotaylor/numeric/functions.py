"""Results as fast NumPy functions, with their arguments checked."""

import math
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import numpy as np
import sympy

from itotaylor.derive.density.base import Density
from itotaylor.derive.result import Result, condition_text
from itotaylor.errors import InputError, warn_caller
from itotaylor.export.plans import own_plans
from itotaylor.export.plans.base import descriptions
from itotaylor.export.plans.closed_form import ClosedFormPlan
from itotaylor.export.plans.density import DensityPlan
from itotaylor.export.python.printer import compiled
from itotaylor.locking import exclusive, exclusive_cache
from itotaylor.model.values import match
from itotaylor.numeric.arguments import real_array, require_lags
from itotaylor.runtime.arrays import NUMBER_TYPES
from itotaylor.runtime.density import TOLERATED_EXCESS
from itotaylor.runtime.density_polynomial import polynomial_values
from itotaylor.runtime.points import Points

_LOOSE_ROUNDING = 1e-10


def require_result(result: Any) -> None:
    """Refuse anything but one series or closed form."""
    if not isinstance(result, Result):
        raise InputError(f"Expected one series or closed form; got a {type(result).__name__}.")


def _getter(names: list[str]) -> Callable[[dict[str, Any]], tuple[Any, ...]]:
    """`itemgetter`, which gives a tuple only for two names or more."""
    return itemgetter(*names) if len(names) > 1 else lambda given: tuple(given.values())


def _finite(numbers: Sequence[Any]) -> bool:
    """True only if every number is a finite double. It may be false for huge ones too."""
    try:
        return math.isfinite(math.hypot(*numbers))
    except OverflowError:
        return False


def _complex(real: Callable[..., Any], imaginary: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *values: real(*values) + 1j * imaginary(*values)


def _explaining(function: Callable[..., Any], condition: str) -> Callable[..., Any]:
    """The function with our warning in place of NumPy's, where the condition makes it NaN."""

    def explained(*values: Any) -> Any:
        with np.errstate(all="ignore"):
            value = function(*values)
        if np.isnan(value).any():
            warn_caller(f"The result is NaN at some points. It holds only if {condition}.")
        return value

    return explained


class NumericFunction:
    """A result as a NumPy function of the states, the lag, and the parameters by keyword."""

    @exclusive
    def __init__(self, result: Result) -> None:
        plan, *imaginary = own_plans([result])
        self._plan = plan
        self.result = result
        self.positional, self.keywords = plan.positional, plan.keywords
        self._function = compiled(plan)
        if imaginary:
            self._function = _complex(self._function, compiled(imaginary[0]))
        if result.condition is not sympy.true and isinstance(plan, ClosedFormPlan):
            self._function = _explaining(self._function, condition_text(result.condition))
        self._signed = result.sde.lag not in result.positional  # a frequency may be negative
        self._names = self.positional + self.keywords
        self._lag, self._keyword_set = len(self.positional) - 1, set(self.keywords)
        self._in_order = _getter(self.keywords)
        self.__doc__ = "\n".join(descriptions([plan])[1][0])

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        lag = self._lag
        if len(arguments) == lag + 1 and keywords.keys() == self._keyword_set:
            values = arguments + self._in_order(keywords)
        else:
            values = self._matched(arguments, keywords)
        # Plain numbers are spared the checks of arrays, which take longer than a closed form.
        if NUMBER_TYPES.issuperset(map(type, values)) and _finite(values) and values[lag] >= 0:
            return self._function(*values)
        return self._function(*self._checked(values))

    def _matched(self, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> tuple[Any, ...]:
        names = self._names
        if len(arguments) > len(self.positional) or set(keywords) & set(names[: len(arguments)]):
            raise InputError(f"Too many values. The call is {self!r}.")
        return tuple(match(dict(zip(names, arguments, strict=False)) | keywords, names))

    def _checked(self, values: Sequence[Any]) -> list[Any]:
        """The values as floats or arrays of doubles, or an error that names the bad one."""
        lag, checked, shapes = self._lag, [], {}
        for name, value in zip(self._names, values, strict=True):
            if not (type(value) in NUMBER_TYPES and _finite((value,))):
                value = real_array(value, name)
                if value.ndim:
                    shapes[name] = value.shape
            checked.append(value)
        if not self._signed and (type(checked[lag]) is np.ndarray or checked[lag] < 0):
            require_lags(np.asarray(checked[lag], dtype=np.float64), self._names[lag])
        if len(shapes) > 1:
            try:
                np.broadcast_shapes(*shapes.values())
            except ValueError:
                listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
                raise InputError(f"These shapes do not broadcast: {listed}.") from None
        return checked

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.result,)

    def __repr__(self) -> str:
        return f"f({', '.join([*self.positional, *(f'{name}=...' for name in self.keywords)])})"


class DensityFunction(NumericFunction):
    """A log transition density, as a function of the states, their next values and the lag."""

    @exclusive_cache
    def _twin(self) -> Callable[..., Any]:
        return compiled(self._plan, "_with_error")

    def where_quick(self, error: float, *values: Any) -> Any:
        """The logarithm by the quick way alone, or NaN unless its error is plainly below this one.

        The values go by position, as flat arrays or numbers, and are not checked.
        """
        assert isinstance(self._plan, DensityPlan)
        polynomial, points = self._plan.density.polynomial, Points(list(map(np.asarray, values)))
        if polynomial is None:
            return np.full(points.count, np.nan)
        return polynomial_values(polynomial, points, _LOOSE_ROUNDING, error, TOLERATED_EXCESS)

    def with_error(self, /, *arguments: Any, **keywords: Any) -> Any:
        """The logarithm and an estimate of its absolute error, without a warning.

        The error is infinite where the expansion fails and the value falls back to a normal law.
        """
        return self._twin(*self._checked(self._matched(arguments, keywords)))


def to_function(result: Result) -> Callable[..., Any]:
    """The function that `to_python` exports, with its arguments checked. Arrays broadcast.

    A closed form has a relative error below 1e-12 times its condition number, or 1e-12 if that
    is larger: also at short lags and where eigenvalues coincide. A series is its truncated sum.
    An autocovariance takes no state, and a spectrum takes the frequency. A value is NaN where the
    result's `condition` fails. A density takes the next states before the lag and gives the
    logarithm, and its method `with_error` also gives the error.

    >>> from itotaylor import SDE, km_exact
    >>> f = to_function(km_exact(SDE(drift="-a*x", diffusion="b"), k=1))
    >>> f([1, 2], 0, a=3, b=1)
    array([-3., -6.])
    """
    require_result(result)
    return (DensityFunction if isinstance(result, Density) else NumericFunction)(result)
