"""The Lamperti transform y = ∫ dx/σ, after which the noise has unit strength."""

from typing import NamedTuple

import sympy

from itotaylor.algebra.convert import derivative, to_form
from itotaylor.algebra.form import ZERO, Form, total
from itotaylor.algebra.structure import coefficients, factor, factored, substitute
from itotaylor.derive.density.primitives import Primitives
from itotaylor.derive.stationary.antiderivative import square_root
from itotaylor.derive.stationary.signs import Signs
from itotaylor.derive.stationary.zeros import linear
from itotaylor.errors import ModelError, NoClosedFormError
from itotaylor.model.sde import SDE
from itotaylor.notation.style import PlainStyle

NOT_ELEMENTARY = "for which the engine finds no elementary form"


def refusal(cause: str) -> NoClosedFormError:
    return NoClosedFormError(
        f"No Lamperti form: {cause}.\n"
        'The general route needs no transform: leave out method="lamperti" (--method lamperti).'
    )


class Transform(NamedTuple):
    """σ, y and the drift of y, as forms in the state."""

    sigma: Form
    coordinate: Form
    drift: Form


def noise_factor(sde: SDE) -> sympy.Expr:
    """A root of 2 D2, with its squares and its constant factor taken out. Its sign is free."""
    (x,), constant, outside, inside = sde.states, sympy.S.One, sympy.S.One, sympy.S.One
    for part in sympy.Mul.make_args(factored(to_form(2 * sde.diffusion[0][0]))):
        base, power = part.as_base_exp()
        if not part.has(x):
            constant *= part
        elif power.is_Integer:
            outside, inside = outside * base ** (power // 2), inside * base ** (power % 2)
        else:
            outside *= base ** (power / 2)
    if constant == 0:
        raise ModelError("The step has no density: the diffusion is 0.")
    side = -1 if inside.has(x) and Signs().usual_sign(constant) == -1 else 1
    return square_root(side * constant) * outside * sympy.sqrt(sympy.expand(side * inside))


def lamperti_transform(sde: SDE, primitives: Primitives) -> Transform:
    if sde.dimension > 1:
        raise refusal(f"the transform is for one state, but the model has {sde.dimension}")
    if sde.functions:
        raise refusal(f"it takes integrals of {sde.functions[0]}, which is unspecified")
    if sde.time_dependent:
        raise refusal(f"the model depends on the time {sde.time}")
    (x,), noise = sde.states, noise_factor(sde)
    sigma = to_form(noise)
    if (coordinate := primitives(sigma**-1)) is None:
        shown = PlainStyle().expr(1 / noise)
        raise refusal(f"the transform is the integral of {shown}, {NOT_ELEMENTARY}")
    return Transform(sigma, coordinate, to_form(sde.drift[0]) / sigma - derivative(sigma, x) / 2)


def _inverse(shape: sympy.Expr, x: sympy.Symbol) -> tuple[sympy.Symbol, sympy.Expr] | None:
    """A symbol for a power, logarithm or exponential of a linear formula, and x in terms of it."""
    inner, w = x, sympy.Dummy("w", real=True)
    if shape == x:
        value = w
    elif isinstance(shape, sympy.log):
        inner, value = shape.args[0], sympy.exp(w)
    elif isinstance(shape, sympy.exp):
        w = sympy.Dummy("w", positive=True)
        inner, value = shape.args[0], sympy.log(w)
    elif shape.is_Pow and shape.exp == -1:
        inner, value = shape.base, 1 / w
    elif shape.is_Pow and not (shape.exp.is_Integer or shape.exp.has(x)):
        w = sympy.Dummy("w", positive=True)
        inner, value = shape.base, w ** (1 / shape.exp)
    else:
        return None
    line = linear(inner, x)
    return (w, (value - line[1]) / line[0]) if line else None


def laurent_drift(
    transform: Transform, x: sympy.Symbol
) -> tuple[sympy.Expr, dict[int, Form]] | None:
    """y and the coefficients of its drift, if that is a sum of whole powers of y.

    Where the drift is a polynomial, y counts from the mean of its zeros, lest its powers cancel.
    """
    formula = sympy.powsimp(factored(transform.coordinate), combine="exp")
    scale, shape = formula.as_independent(x, as_Add=False)
    if (inverse := _inverse(shape, x)) is None:
        return None
    w, state = inverse
    in_w = sympy.powdenest(transform.drift.as_expr().xreplace({x: state}))
    if in_w.has(sympy.I):  # the model lives on the other side of a logarithm's zero
        return None
    if isinstance(shape, sympy.log):
        shape = sympy.log(abs(shape.args[0]))
    drift = to_form(in_w)
    hidden = any(w in g.symbols and not g.is_symbol for g in drift.generators)
    if hidden or any(w in f.symbols and len(f) > 1 for f, _ in factor(drift.denominator)[1]):
        return None
    depth, y = drift.denominator.degree(w), Form.of(w)
    drift = substitute(drift, {w: y / to_form(scale)})
    top, origin = drift.degree(w), ZERO
    if top and not depth:
        parts = coefficients(drift, [w])
        origin = -parts.get((top - 1,), ZERO) / (parts[top,] * top)
        drift = substitute(drift, {w: total([y, origin])})
    found = {n - depth: c for (n,), c in coefficients(drift * y**depth, [w]).items()}
    return scale * (shape - factored(origin / to_form(scale))), found
