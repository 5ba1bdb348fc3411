import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import flint
import mpmath
import numpy as np
import pytest

import itotaylor
from itotaylor import SDE, evaluate, km_exact, km_series
from itotaylor.locking import SYMBOLIC_WORK

POINT = {"x": "0.3", "tau": 1, "a": 1, "b": 1}


@pytest.fixture
def frequent_switches():
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    yield
    sys.setswitchinterval(before)


def global_state():
    return mpmath.mp.prec, flint.ctx.prec, list(warnings.filters)


def test_threads_get_all_their_digits_and_change_nothing_global(frequent_switches):
    sde = SDE(drift="-a*x", diffusion="b")
    exact, series, before = km_exact(sde, 1), km_series(sde, 1, 25), global_state()
    saved = itotaylor.to_json(exact)
    jobs = [
        lambda: evaluate(exact, POINT, digits=100),
        lambda: series.estimate(POINT).value,
        lambda: str(SDE(drift="tanh(3)*x + acos(1/3)", diffusion=1)),
        lambda: itotaylor.from_json(saved),
    ]
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda job: job(), jobs * 150))
    assert global_state() == before
    with mpmath.workdps(120):
        expected = mpmath.mpf("0.3") * mpmath.expm1(-1)
        assert all(abs(value / expected - 1) < mpmath.mpf(10) ** -100 for value in results[::4])
    assert results[1::4] == pytest.approx([float(expected)] * 150, rel=1e-15)


def test_numeric_functions_can_share_their_work(frequent_switches, double_well):
    function = itotaylor.to_function(km_series(SDE("-a*x", "b0 + b2*x^2"), 2, 100))
    jobs = [
        lambda: function(0.5, 8, a=2, b0=0.7, b2=1.9),
        lambda: (
            itotaylor.km_numeric(
                double_well, 1, 0.5, 0.05, {"a": 1, "c": 1, "b0": 0.5}, method="resummation"
            ).value
        ),
    ]
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda job: job(), jobs * 8))
    assert results == pytest.approx([0.367949902954, 0.338572211054] * 8, rel=1e-10)


@pytest.mark.parametrize("digits", [5, 300])
def test_the_callers_precision_neither_matters_nor_changes(digits):
    sde = SDE(drift="-a*x", diffusion="b")
    with mpmath.workdps(digits):
        before = global_state()
        value = evaluate(km_exact(sde, 1), POINT, digits=40)
        estimate = km_series(sde, 1, 25).estimate(POINT).value
        assert global_state() == before
    assert mpmath.nstr(value, 30) == "-0.189636167648567303521342868952"
    assert estimate == pytest.approx(0.3 * np.expm1(-1), rel=1e-15)


def test_no_public_call_touches_a_global_precision_without_the_lock(monkeypatch):
    """SymPy sets mpmath's precision whenever it needs the value of a constant like tanh(2)."""
    precision, unlocked, locked = type(mpmath.mp).prec, [], []

    def spy(context, value):
        if context is mpmath.mp:
            (locked if SYMBOLIC_WORK._is_owned() else unlocked).append(sys._getframe(1))
        precision.fset(context, value)

    monkeypatch.setattr(type(mpmath.mp), "prec", property(precision.fget, spy))
    it, params = itotaylor, {"a": 1, "b": 1}
    sde = SDE(drift="acos(1/5) - 1 - a*tanh(2)*x", diffusion="b*cosh(1/7)")
    well = SDE(drift="asinh(2)*x - a*x^3", sigma="b*tanh(3)")
    results = [it.km_table(sde, 2), it.km_exact(sde, 2), it.central_moment_exact(sde, 2)]
    results += [it.moment_series(well, "x", 1), it.central_moment_series(well, 2, 2)]
    results += [it.km_reversion(1, sde), it.ito_taylor(sde, strong=1.5)]
    for result in [sde, *results]:
        assert str(result) and result._repr_latex_()
    for write in (it.to_latex, it.to_python, it.to_c, it.to_jax):
        assert write(results)
    assert it.from_json(it.to_json(results)) and it.L0(sde, "x") and it.L1(sde, "x")
    assert results[1].as_expr() and results[1].limit() and results[1].resonances
    assert results[1].term(2) and results[1].eigenvalues and list(results[0][2])
    assert it.contributions(sde, 2, 1) and it.stationary_moment(sde, "x^2")
    assert it.stationary_density(sde) and it.to_function(results[1])(1, "tanh(5)", **params)
    assert it.km_numeric(well, 1, 0.5, 0.1, params) and it.km_numeric(sde, 1, 0.5, 0.1, params)
    assert it.moment_numeric(well, "cos(x)", 0.5, 0.01, params, method="resummation")
    data = it.simulate(sde, params, "tanh(1/2)", 500, seed=1, strong=1.5, substeps=4)
    assert it.fit(sde, data, "tanh(1/2)") and it.simulate(sde, params, n=3).shape == (3,)
    assert it.recover(SDE("-a*tanh(2)*x", "b"), {1: "-0.5*x", 2: "0.3 + x^2/8"})
    assert locked and not unlocked
