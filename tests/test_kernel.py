import pickle
from fractions import Fraction

import sympy
from hypothesis import given
from hypothesis import strategies as st

from itotaylor.algebra.convert import derivative, to_form
from itotaylor.algebra.form import Form, dot
from itotaylor.algebra.ring import Generator, ring_of

a, b, c, x = sympy.symbols("a b c x")
POINT = {a: sympy.Rational(3, 7), b: sympy.Rational(11, 5), x: sympy.Rational(5, 3)}
POSITIVE = st.recursive(
    st.sampled_from([a, b, x, sympy.Integer(2), sympy.Rational(1, 3), sympy.exp(-x), x**a]),
    lambda inner: st.one_of(
        st.builds(sympy.Add, inner, inner),
        st.builds(sympy.Mul, inner, inner),
        st.builds(sympy.Pow, inner, st.sampled_from([2, -1, sympy.S.Half, sympy.Rational(-2, 3)])),
    ),
    max_leaves=4,
)


def close(form, expr):
    return abs(form.as_expr().xreplace(POINT).evalf(50) - expr.xreplace(POINT).evalf(50)) < 1e-35


@given(POSITIVE, POSITIVE)
def test_arithmetic_and_derivatives_agree_with_sympy(p, q):
    f, g = to_form(p), to_form(q)
    assert close(f - g, p - q) and close(f * g, p * q) and close(f / g, p / q)
    assert close(derivative(f / g, x), (p / q).diff(x))
    assert dot([(f, g), (g, g**-2), (f, -f)]) == f * g + g**-1 - f**2
    assert (f / g) * g == f == pickle.loads(pickle.dumps(f))


def test_a_form_moves_between_rings_of_the_same_size():
    form = Form.of(a) * 0 + Form.of(b) * Fraction(1, 2)
    assert form.within(ring_of([Generator(b), Generator(c)])).as_expr() == b / 2
