"""A model's own formulas as NumPy functions, evaluated as they were typed."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy.core.function import AppliedUndef

from itotaylor.derive.operators import require_model
from itotaylor.errors import ModelError
from itotaylor.export.program import Node, Program
from itotaylor.export.python.module import numpy_call
from itotaylor.export.render import temporaries
from itotaylor.locking import exclusive
from itotaylor.model.sde import SDE
from itotaylor.model.values import match, real_number


def require_formulas(sde: SDE, observables: Sequence[sympy.Expr] = ()) -> None:
    """Refuse a model or an observable with an unspecified function."""
    require_model(sde)
    unknown = [*sde.functions, *(f for formula in observables for f in formula.atoms(AppliedUndef))]
    if unknown:
        raise ModelError(f"Numbers need formulas, but {unknown[0]} is unspecified.")


def parameter_values(sde: SDE, params: Mapping[Any, Any] | None) -> list[float]:
    """The value of each parameter, in the model's order."""
    require_formulas(sde)
    names = [symbol.name for symbol in sde.parameters]
    return list(map(real_number, match({} if params is None else params, names), names))


def numeric_program(program: Program, outputs: Sequence[Node]) -> Callable[..., Any]:
    """A function of the inputs by position, which gives the outputs along a new first axis.

    It broadcasts, and is NaN where it is undefined.
    """
    names = [f"a{i}" for i in range(len(program.inputs))]
    listing = program.listing(outputs, names, numpy_call("np"), temporaries(()))
    lines = [f"def f({', '.join(names)}):", *(f"{n} = {value}" for n, value in listing.assignments)]
    source = "\n    ".join([*lines, f"return [{', '.join(listing.outputs)}]"])
    namespace: dict[str, Any] = {"np": np}
    exec(source, namespace)  # our own names and numbers only

    def function(*values: Any) -> Any:
        arrays = [np.asarray(value, dtype=np.float64) for value in values]
        result = np.empty((len(outputs), *np.broadcast_shapes(*{a.shape for a in arrays})))
        with np.errstate(all="ignore"):
            for i, output in enumerate(namespace["f"](*arrays)):
                result[i] = output + 0.0
        return result

    return function


@lru_cache(maxsize=256)
@exclusive
def numeric_formula(expr: sympy.Expr, arguments: tuple[sympy.Symbol, ...]) -> Callable[..., Any]:
    """`numeric_program` for one formula, without the first axis."""
    program = Program(arguments)
    function = numeric_program(program, [program.expression(expr)])
    return lambda *values: function(*values)[0]


def bound_formula(sde: SDE, expr: sympy.Expr, values: Sequence[float]) -> Callable[..., Any]:
    """A formula of the model as a function of the states and the time."""
    function = numeric_formula(expr, (*sde.variables, *sde.parameters))
    return lambda *variables: function(*variables, *values)


@lru_cache(maxsize=64)
@exclusive
def coefficient_function(sde: SDE) -> Callable[..., tuple[Any, Any]]:
    """From the states and the parameters to D1 and D2, with the states along the first axes.

    D2 is NaN where a constant factor of σ is not real, as for a correlation above 1.
    """
    program, n = Program([*sde.states, *sde.parameters]), sde.dimension
    sigma = itertools.chain(*(sde.sigma or ())) if sde.given_sigma else ()
    factors = (part for f in sigma for part in sympy.Mul.make_args(f) if part.is_Pow)
    formulas = [*sde.drift, *itertools.chain(*sde.diffusion)]
    formulas += [part for part in factors if not part.has(*sde.states)]
    function = numeric_program(program, list(map(program.expression, formulas)))

    def coefficients(*arguments: Any) -> tuple[Any, Any]:
        values = function(*arguments)
        diffusion = values[n : n + n * n]
        for constant in values[n + n * n :]:
            diffusion += 0 * constant
        return values[:n], diffusion.reshape(n, n, *values.shape[1:])

    return coefficients


def diffusion_coefficients(sde: SDE, values: Sequence[float]) -> Callable[[Any], Any]:
    """D1 and D2 of one state, along a new first axis, for a model without explicit time."""
    function = coefficient_function(sde)

    def both(x: Any) -> Any:
        drift, diffusion = function(x, *values)
        return np.concatenate([drift, diffusion[0]])

    return both
