"""Finite-time Kramers–Moyal coefficients and conditional moments as τ-series, by either route."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import sympy

from itotaylor.algebra.structure import Monomial
from itotaylor.derive import generator_route, integral_route
from itotaylor.derive.budget import Budget, Progress
from itotaylor.derive.operators import Operators, require_model
from itotaylor.derive.result import Quantity, every_k, moment_of, read_k
from itotaylor.derive.series import Series, Table
from itotaylor.errors import InputError, quoted
from itotaylor.limits import require, whole_number
from itotaylor.model.formulas import Formula
from itotaylor.model.sde import SDE

_ROUTES = {"generator": generator_route, "integrals": integral_route}


def _route(method: str) -> ModuleType:
    if not isinstance(method, str) or method not in _ROUTES:
        raise InputError(f'The method is "generator" or "integrals"; got {quoted(method)}.')
    return _ROUTES[method]


def read_order(order: Any) -> int:
    require("order", whole_number(order, "The order"), "The order")
    return int(order)


def km_many(
    operators: Operators,
    ks: Sequence[Monomial],
    order: int,
    method: str = "generator",
    progress: Progress | None = None,
) -> list[Series]:
    """The series of several k in one pass."""
    order = read_order(order)
    rows = _route(method).km_coefficients(operators, ks, order, Budget(order + 1, progress))
    pairs = zip(ks, rows, strict=True)
    return [Series(operators.sde, Quantity("km", k), tuple(row)) for k, row in pairs]


def km_series(
    sde: SDE, k: Any, order: int, method: str = "generator", *, progress: Progress | None = None
) -> Series:
    """D̃k(x, τ) = E[(X(t+τ) - x)^k | X(t) = x] / (k! τ), through τ^order.

    In a system, k has one power for each state. `method="integrals"` sums products of multiple
    Itô integrals, which is slower and independent. `progress` is called with the share done.

    >>> km_series(SDE(drift="-a*x", diffusion="b"), k=1, order=2)[2]
    -a**3*x/6
    """
    operators = Operators(sde)
    return km_many(operators, [read_k(sde, k)], order, method, progress)[0]


def km_table(
    sde: SDE,
    order: int,
    max_k: int = 4,
    method: str = "generator",
    *,
    progress: Progress | None = None,
) -> Table:
    """`km_series` for every k up to the total degree `max_k`, in one pass."""
    operators = Operators(sde)
    return Table(km_many(operators, every_k(sde, max_k), order, method, progress))


def _moment(
    operators: Operators, quantity: Quantity, order: int, method: str, progress: Progress | None
) -> Series:
    f, budget = operators.form(quantity.observable), Budget(read_order(order), progress)
    coefficients = _route(method).moment_coefficients(operators, f, order, budget)
    return Series(operators.sde, quantity, tuple(coefficients))


def moment_series(
    sde: SDE,
    f: Formula,
    order: int,
    method: str = "generator",
    *,
    progress: Progress | None = None,
) -> Series:
    """E[f(X(t+τ)) | X(t) = x], through τ^order.

    >>> moment_series(SDE(drift="0", diffusion="b"), "x^2", order=3).as_expr()
    2*b*tau + x**2
    """
    require_model(sde)
    return _moment(Operators(sde), moment_of(sde, f), order, method, progress)


def unexpanded(series: Series) -> Series:
    """The same series with sums such as θ - x left whole, as they were typed.

    Multiplied out, their powers cancel in floating point when x is close to θ.
    """
    sde, quantity = series.sde, series.quantity

    def keep(expr: sympy.Expr) -> bool:
        rests = [term.as_independent(*sde.states, as_Add=False)[1] for term in expr.args]
        return expr.has(*sde.states) and all(rest == 1 or rest in sde.states for rest in rests)

    sums = [s for f in (*sde.formulas, *series.observables) for s in f.atoms(sympy.Add)]
    if sde.jumps or quantity.kind == "true" or not any(map(keep, sums)):
        return series
    operators = Operators(sde, keep)
    if quantity.kind == "moment":
        return _moment(operators, quantity, series.order, "generator", None)
    return km_many(operators, [quantity.k], series.order)[0]
