"""A closed form as linear systems whose entries are the outputs of a tape."""

from typing import NamedTuple

from itotaylor.runtime.tape import Tape


class MomentSystem(NamedTuple):
    """A moment as weights · exp(τ matrix) · start.

    An entry is (row, column, the number of an output). Row `len(blocks)` holds the weights, and
    the next row the start. Rows that depend on one another share a number in `blocks`.
    """

    blocks: tuple[int, ...]
    entries: tuple[tuple[int, int, int], ...]


class MomentSystems(NamedTuple):
    """One moment twice, in arguments of which number `lag` is τ; it may be `over_lag`.

    The `local` system is in powers of the increment, and starts from (0, ..., 0, 1). It does not
    cancel at short lags or far from 0. The one in powers of the state, about the `origin`, does
    not cancel where the moment has decayed.
    """

    lag: int
    over_lag: bool
    tape: Tape
    local: MomentSystem
    origin: MomentSystem
