"""The general expansion multiplied out, which is quicker for many points while it is short."""

import sympy

from itotaylor.algebra.form import Form
from itotaylor.derive.density.exact import exact_terms
from itotaylor.derive.density.general import GeneralDensity
from itotaylor.errors import LimitError
from itotaylor.export.exact import ExactProgram
from itotaylor.export.monomials import monomials
from itotaylor.export.plans.density.general import OMITTED
from itotaylor.export.plans.density.nodes import (
    NodePolynomials,
    normal_law,
    truncation_error,
)
from itotaylor.export.tape import record
from itotaylor.limits import current_limits, override_limits
from itotaylor.runtime.density_polynomial import DensityPolynomial
from itotaylor.runtime.tape import Tape

# Past this many terms, with those for the error, the recursion is about as quick.
_MOST_TERMS, _MOST_WORK = 4000, 400_000
# A coefficient outside this range might not survive as a double.
_RANGE = 1e-200, 1e200


def _error_tape(orders: int) -> Tape:
    inputs = sympy.symbols(f"size:{orders + 1}", cls=sympy.Dummy)
    program = ExactProgram(inputs)
    spread, *sizes = map(program.expression, inputs)
    return record(program, [program.multiply(spread, truncation_error(program, sizes, OMITTED))])


def density_polynomial(density: GeneralDensity) -> DensityPolynomial | None:
    """None if it would be long."""
    sde, law, orders = density.sde, density.law, 2 * density.order + OMITTED
    if sde.functions or 2 * density.count_terms(_MOST_TERMS) > _MOST_TERMS:
        return None
    try:
        with override_limits(terms=min(_MOST_WORK, current_limits().terms)):
            exact = list(exact_terms(sde, law, orders))
    except LimitError:
        return None
    if not 0 < sum(len(form) for term in exact for form in term.values()) <= _MOST_TERMS:
        return None
    spreads = list(map(density.form, law.spreads(sde.lag)))
    rows: list[tuple[tuple[int, ...], dict[sympy.Expr, int], float]] = []
    for n, term in enumerate(exact, 1):
        for powers, form in term.items():
            # The square of a residual is its variance times that of the standardised one.
            form = form * Form.of(sde.lag) ** density.lag_power(n, powers)
            for spread, power in zip(spreads, powers, strict=True):
                form = form * spread ** (power // 2)
            head = n, *(power // 2 for power in powers), *(power % 2 for power in powers)
            bases, terms = monomials(form, sde)
            if not all(_RANGE[0] < abs(c) < _RANGE[1] for c in terms.values()):
                return None
            for exponents, c in terms.items():
                rows.append((head, dict(zip(bases, exponents, strict=True)), float(c)))
    atoms = sorted({atom for _, own, _ in rows for atom in own}, key=sympy.default_sort_key)
    algebra = NodePolynomials(density, sde.dimension)
    normal = normal_law(density, law, algebra)
    return DensityPolynomial(
        sde.dimension,
        orders,
        record(
            algebra.program,
            [
                *map(algebra.value, law.spreads(sde.lag)),
                *normal.residuals,
                *map(algebra.value, atoms),
            ],
        ),
        tuple((*head, *(own.get(atom, 0) for atom in atoms)) for head, own, _ in rows),
        tuple(c for _, _, c in rows),
        _error_tape(orders),
    )
