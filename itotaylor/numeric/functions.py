"""Results as fast NumPy functions, with their arguments checked."""

from collections.abc import Callable
from typing import Any

import numpy as np

from itotaylor.derive.result import Result
from itotaylor.errors import InputError
from itotaylor.export.plans import make_plan
from itotaylor.export.python.printer import compiled
from itotaylor.model.values import match
from itotaylor.numeric.arguments import real_array, require_lags


def require_result(result: Any) -> None:
    """Refuse anything but one series or closed form."""
    if not isinstance(result, Result):
        raise InputError(f"Expected one series or closed form; got a {type(result).__name__}.")


class NumericFunction:
    """A result as a NumPy function of the states, the lag, and the parameters by keyword."""

    def __init__(self, result: Result) -> None:
        plan = make_plan(result)
        self.result = result
        self.positional, self.keywords = plan.positional, plan.keywords
        self._function = compiled(plan)
        self.__doc__ = plan.summary

    def __call__(self, /, *arguments: Any, **keywords: Any) -> Any:
        names = self.positional + self.keywords
        if len(arguments) > len(self.positional) or set(keywords) & set(names[: len(arguments)]):
            raise InputError(f"Too many values. The call is {self!r}.")
        values = match(dict(zip(names, arguments, strict=False)) | keywords, names)
        arrays = list(map(real_array, values, names))
        lag = len(self.positional) - 1
        require_lags(arrays[lag], names[lag])
        try:
            np.broadcast_shapes(*(array.shape for array in arrays))
        except ValueError:
            shapes = ", ".join(
                f"{n} {a.shape}" for n, a in zip(names, arrays, strict=True) if a.ndim
            )
            raise InputError(f"These shapes do not broadcast: {shapes}.") from None
        return self._function(*arrays)

    def __reduce__(self) -> tuple[Any, ...]:
        return NumericFunction, (self.result,)

    def __repr__(self) -> str:
        return f"f({', '.join([*self.positional, *(f'{name}=...' for name in self.keywords)])})"


def to_function(result: Result) -> Callable[..., Any]:
    """The function that `to_python` exports, with its arguments checked. Arrays broadcast.

    A closed form has a relative error below 1e-12 times its condition number, or 1e-12 if that
    is larger: also at short lags and where eigenvalues coincide. A series is its truncated sum.

    >>> from itotaylor import SDE, km_exact
    >>> f = to_function(km_exact(SDE(drift="-a*x", diffusion="b"), k=1))
    >>> f([1, 2], 0, a=3, b=1)
    array([-3., -6.])
    """
    require_result(result)
    return NumericFunction(result)
