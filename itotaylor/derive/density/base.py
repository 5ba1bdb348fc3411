"""What the expansions of a transition density share."""

from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import sympy

from itotaylor.derive.result import Result, fresh_name
from itotaylor.errors import InputError
from itotaylor.limits import whole_number
from itotaylor.model.sde import SDE


def next_states(sde: SDE) -> tuple[sympy.Symbol, ...]:
    """A symbol for each state after the lag: x_next, unless the model uses that name."""
    return tuple(sympy.Symbol(fresh_name([f"{x.name}_next"], sde.names)) for x in sde.states)


@dataclass(frozen=True, repr=False)
class Density(Result):
    """The logarithm of the transition density, as an expansion through τ^order.

    It is a function of the states, then their `next_states`, then the lag. `method` names the route
    by which it was derived.
    """

    order: int
    method: ClassVar[str]

    @cached_property
    def next_states(self) -> tuple[sympy.Symbol, ...]:
        return next_states(self.sde)

    @property
    def positional(self) -> tuple[sympy.Symbol, ...]:
        return (*self.sde.states, *self.next_states, self.sde.lag)

    def names(self) -> list[str]:
        return [*super().names(), *(x.name for x in self.next_states)]

    def truncate(self, order: int) -> "Density":
        """The same expansion through a lower order."""
        if whole_number(order, "The order") > self.order:
            raise InputError(f"The expansion stops at order {self.order}; got {order}.")
        return self._truncated(order)

    @abstractmethod
    def _truncated(self, order: int) -> "Density": ...
