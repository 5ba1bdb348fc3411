"""A recurrence or a tape as the flat arrays that the C reads."""

import itertools
import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple

from itotaylor.runtime.recurrence import Recurrence
from itotaylor.runtime.tape import Tape

# In the order of the enumeration in functions.c.j2.
_OPERATIONS = "+ - * / pow neg abs sign sqrt exp log sin cos atan".split()


class Tables(NamedTuple):
    """The counts of the tape and of the recurrence, and each array's type, name and lines."""

    name: str
    tape: list[int]
    sizes: list[int]
    arrays: list[tuple[str, str, list[str]]]


def _lines(numbers: Iterable[Any]) -> list[str]:
    """C has no empty arrays, so each ends in a spare 0."""
    return textwrap.wrap(", ".join(map(repr, (*numbers, 0))), 92, break_on_hyphens=False)


def tables(name: str, source: Recurrence | Tape, arguments: int) -> Tables:
    """For a function with this number of arguments."""
    model = source if isinstance(source, Recurrence) else Recurrence(source, (), (), ())
    tape, starts = model.tape, []
    products: list[int] = []
    for observable in model.observables:
        starts.append(len(products))
        products += [int(observable.over_lag), len(observable.products)]
        for output, factors in observable.products:
            products += [output, len(factors), *itertools.chain(*factors)]
    arrays: dict[str, Iterable[Any]] = {
        "numbers": tape.constants,
        "code": (n for kind, *rest in tape.instructions for n in (_OPERATIONS.index(kind), *rest)),
        "places": tape.outputs,
        "continuous": model.continuous,
        "generator": (n for c, alpha, beta in model.generator for n in (c, *alpha, *beta)),
        "starts": starts,
        "products": products,
    }
    return Tables(
        name,
        [arguments, len(tape.constants), tape.registers, len(tape.instructions), len(tape.outputs)],
        [len(model.continuous), len(model.generator), len(model.observables)],
        [("double" if key == "numbers" else "int", key, _lines(a)) for key, a in arrays.items()],
    )
