"""The unknowns of a fit: which are free, and within what bounds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from itotaylor.errors import InputError, listed
from itotaylor.model.sde import SDE
from itotaylor.model.values import by_name, real_number
from itotaylor.numeric.arguments import interval
from itotaylor.runtime.arrays import Array


class Parameters:
    """Those of the model and any `further` ones. The free ones make up the vector θ."""

    def __init__(
        self,
        sde: SDE,
        fixed: Mapping[Any, Any] | None,
        bounds: Mapping[Any, Any] | None,
        further: Sequence[str] = (),
    ) -> None:
        self.sde, self.every = sde, [*(symbol.name for symbol in sde.parameters), *further]
        given = by_name({} if fixed is None else fixed, self.every)
        ranges = {
            name: interval(pair, f"The bounds of {name}")
            for name, pair in by_name({} if bounds is None else bounds, self.every).items()
        }
        self.fixed = {name: real_number(value, name) for name, value in given.items()}
        self.names = [name for name in self.every if name not in given]
        if not self.names:
            raise InputError("There is nothing to fit: the model has no free parameter.")
        for name in self.fixed.keys() & ranges.keys():
            if not ranges[name][0] <= self.fixed[name] <= ranges[name][1]:
                raise InputError(f"{name} is fixed at {self.fixed[name]:g}, outside its bounds.")
        self.lower, self.upper = np.array([ranges.get(n, (-np.inf, np.inf)) for n in self.names]).T

    def named(self, values: Array) -> dict[str, float]:
        """Every parameter in its order, from those that are free."""
        known = self.fixed | dict(zip(self.names, values.tolist(), strict=True))
        return {name: known[name] for name in self.every}

    def embedded(self, covariance: Array) -> tuple[tuple[float, ...], ...]:
        """The covariance of every parameter, from that of the free ones."""
        free = np.array([name in self.names for name in self.every])
        whole = np.zeros((len(free), len(free)))
        whole[np.ix_(free, free)] = covariance
        return tuple(map(tuple, whole.tolist()))

    def at_bound(self, theta: Array) -> NDArray[np.bool_]:
        return np.asarray((theta == self.lower) | (theta == self.upper))

    def describe(self, theta: Array) -> str:
        return ", ".join(f"{n} = {v:.4g}" for n, v in zip(self.names, theta, strict=True))

    def listed(self, chosen: NDArray[np.bool_]) -> str:
        """The names of some parameters, as in "a, b and c"."""
        return listed(name for name, wanted in zip(self.names, chosen, strict=True) if wanted)
