"""Each limit, just past its default value, in a process whose memory and CPU time are capped."""

import dataclasses
import gzip
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from itotaylor import (
    SDE,
    InputError,
    LimitError,
    Limits,
    evaluate,
    expectation,
    km_exact,
    km_series,
    km_table,
    load_model,
    multi_indices,
    override_limits,
    sample_integrals,
    simulate,
    to_json,
    to_latex,
)
from itotaylor.data import read_series

OU = load_model("ou")
CUBIC = SDE(drift="a0 + a1*x + a2*x^2 + a3*x^3", diffusion="b0 + b1*x + b2*x^2")


def drift(text):
    return km_series(SDE(drift=text, diffusion=1), 1, 0)


def free_system(n):
    return SDE(drift=[0] * n, sigma=[[1]] * n, state=[f"x{i}" for i in range(n)])


def read_packed(megabytes):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv.gz")
        path.write_bytes(gzip.compress(b"1\n" * 500_000) * megabytes)
        return read_series(path, tau=1)


PAST = {
    "formula_length": lambda: drift("x" + " " * 20_000),
    "nesting": lambda: drift("(" * 51 + "x" + ")" * 51),
    "exponent": lambda: drift("x^1001"),
    "digits": lambda: drift("1" * 1001),
    "formula_terms": lambda: drift("(a + b + c + x)^83"),  # 102,340 terms
    "states": lambda: free_system(51),
    "k": lambda: km_series(OU, 101, 0),
    "order": lambda: km_series(OU, 1, 2001),
    "terms": lambda: km_table(CUBIC, 60),
    "memory_mb": lambda: simulate(OU, {"a1": 1, "b0": 1}, n=500_125_000),
    "indices": lambda: multi_indices(length=1, noises=99_999),
    "weight": lambda: expectation(*[(1,)] * 401),
    "products": lambda: km_series(CUBIC, 4, 11, method="integrals"),
    "moments": lambda: km_exact(free_system(2), (30, 30)),
    "precision": lambda: evaluate(km_exact(OU, 1), {"x": 1, "tau": 1, "a1": 1, "b0": 1}, 100_001),
    "integral_work": lambda: sample_integrals([(1, 2, 3)], 1, 1000, error=1e-9),
    "jumps": lambda: simulate(SDE(0, 0, jump_rate=10**8 + 1, jump_size=1), n=2),
    "unpacked_mb": lambda: read_packed(501),
}


def refusals():
    for name, request in PAST.items():
        with pytest.raises(LimitError, match=f"limit {name} ="):
            request()
        print(name)


def test_each_limit_refuses_within_a_cap_on_memory_and_time():
    # The child caps itself: a fork that runs Python code is not safe once JAX has its threads.
    caps = "r.setrlimit(r.RLIMIT_AS, (2**31, 2**31)); r.setrlimit(r.RLIMIT_CPU, (60, 60))"
    script = f"import resource as r; {caps}; import test_limits; test_limits.refusals()"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=Path(__file__).parent, capture_output=True, text=True
    )
    assert done.stdout.split() == [field.name for field in dataclasses.fields(Limits)], done.stderr


def test_a_hopeless_order_is_refused_from_its_first_steps():
    steps = []
    with pytest.raises(LimitError, match="would take"):
        km_table(load_model("double-well"), 2000, progress=steps.append)
    assert not steps


def test_text_that_would_not_fit_in_memory_is_refused():
    table = km_table(load_model("additive-multiplicative"), 100)
    with override_limits(memory_mb=5):
        for write in (str, to_latex, to_json):
            with pytest.raises(LimitError, match="to write this"):
                write(table)


def test_the_value_of_a_limit_is_itself_allowed():
    assert drift("x" + " " * 19_999) == drift("(" * 50 + "x" + ")" * 50)
    assert str(drift("x^1000")[0]) == "x**1000" and drift("1" * 1000)[0] == 10**1000 // 9
    assert free_system(50).dimension == 50 and km_series(OU, 100, 0)[0] == 0
    assert len(multi_indices(length=1, noises=99_998)) == 100_000
    assert expectation(*[(0,)] * 200).is_Pow
    assert "sin" in str(drift("sin(" * 50 + "x" + ")" * 50))


def test_limits_can_be_changed_for_a_while():
    with override_limits(k=101, order=2):
        assert km_series(OU, 101, 0)[0] == 0
        with pytest.raises(LimitError, match="order = 2"):
            km_series(OU, 1, 3)
    assert km_series(OU, 1, 3).order == 3
    with pytest.raises(InputError, match="whole number"), override_limits(k=0):
        pass
