"""The regenerated paper: its files are fresh, its formulas right, and its errata exact."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import mpmath
import numpy as np
import pytest
import sympy

from derivations import document, errata, experiments, pdf
from derivations.checks import same
from derivations.exponentials import EXACT
from derivations.models import PAPER, a1, b0, b2, j, tau, x
from derivations.printed import PRINTED
from itotaylor import from_json, simulate, to_function

ROOT = Path(__file__).parent.parent
GENERATED = ROOT / "generated"
TEXT = ["paper.tex", "paper.py", "paper.c", "paper.json"]
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")


@pytest.fixture(scope="module")
def results():
    return document.derive(4)


@pytest.fixture(scope="module")
def module():
    spec = importlib.util.spec_from_file_location("paper", GENERATED / "paper.py")
    spec.loader.exec_module(loaded := importlib.util.module_from_spec(spec))
    return loaded


def test_the_text_files_are_fresh(tmp_path):
    banner = (GENERATED / "paper.tex").read_text(encoding="utf-8").splitlines()[0]
    order = re.search(r"--order (\d+)", banner)[1]
    command = ["-m", "derivations", "--order", order, "--out", tmp_path, "--no-figures"]
    environment = os.environ | {"PYTHONHASHSEED": "random"}
    subprocess.run([sys.executable, *command], cwd=ROOT, env=environment, check=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(TEXT)
    stale = [n for n in TEXT if (tmp_path / n).read_bytes() != (GENERATED / n).read_bytes()]
    assert not stale, "Run make paper."


@pytest.mark.parametrize("name", TEXT)
def test_each_text_file_says_that_it_is_generated(name):
    assert re.search("[Gg]enerat.*itotaylor", (GENERATED / name).read_text(encoding="utf-8")[:300])


# From a matrix exponential in 200 digits, at x = 0.3 and b0 = 0.7.
@pytest.mark.parametrize(
    ("k", "lag", "drift", "noise", "expected"),
    [
        (3, 1, 1, 0.15, -0.055557940406693749197),
        (4, 1, 1, 0.15, 0.080761822808895231267),
        (4, 1e-9, 1, 0.15, 2.5454112467808663773e-10),
        (4, 500, 1, 0.15, 0.00029976590909090909091),
        (2, 1, 1, 1, 0.75689085029457019106),
        (4, 1, 3, 1, 0.10533852390545094659),
        (4, 1, 5, 1, 0.011804731454930561909),
        (4, 1, 0, 0, 0.245),
    ],
)
def test_values_of_the_module(module, k, lag, drift, noise, expected):
    value = getattr(module, f"d{k}_exact")(0.3, lag, a1=drift, b0=0.7, b2=noise)
    assert value == pytest.approx(expected, rel=1e-12, abs=0)


def test_the_series_of_the_module_and_the_saved_results(module):
    short = module.d4_series(0.3, 1e-9, a1=1, b0=0.7, b2=0.15)
    assert short == pytest.approx(2.5454112467808663773e-10, rel=1e-12, abs=0)
    saved = from_json((GENERATED / "paper.json").read_text(encoding="utf-8"))
    assert saved[4:] == list(EXACT.values())


@pytest.mark.parametrize("k", [5, 6])
def test_the_new_closed_forms_against_a_matrix_exponential(results, k):
    with mpmath.workdps(40):
        start, generator = mpmath.mpf(3) / 10, mpmath.zeros(k + 1)
        for n in range(1, k + 1):
            generator[n, n] = -n + mpmath.mpf(n * (n - 1) * 15) / 100
            if n > 1:
                generator[n, n - 2] = mpmath.mpf(n * (n - 1) * 7) / 10
        means = mpmath.expm(generator) * mpmath.matrix([start**n for n in range(k + 1)])
        parts = (mpmath.binomial(k, n) * (-start) ** (k - n) * means[n] for n in range(k + 1))
        expected = float(mpmath.fsum(parts) / mpmath.factorial(k))
    point = {x: 0.3, tau: 1, a1: 1, b0: 0.7, b2: 0.15, "Z": np.exp(-1), "W": np.exp(0.3)}
    assert float(results[f"D{k} exact"].subs(point)) == pytest.approx(expected, rel=1e-10)


def test_one_order_past_the_paper(results):
    linear = 105 * a1**3 - 578 * a1**2 * b2 + 1052 * a1 * b2**2 - 640 * b2**3
    cubic = 5 * a1**4 - 55 * a1**3 * b2 + 182 * a1**2 * b2**2 - 252 * a1 * b2**3 + 128 * b2**4
    expected = (a1 - 2 * b2) * (b0 * x * linear / 120 - x**3 * cubic / 24)
    assert sympy.expand(results["D3^4"] - expected) == 0


def test_the_errata_are_exactly_these(results):
    found = {(e.place, e.name): e.derived for e in results["errata"]}
    d4 = found.pop(("(27)", "d4 term"))
    assert found == {
        ("below (11)", "mean of (0,0)"): tau**2 / 2,
        ("above (16)", "W"): sympy.exp(2 * b2 * tau),
        ("(24)", "power beside c1"): 1,
        ("(24)", "sign of c1"): 1,
    }
    for n in range(8):
        expected = (4**n - 3 ** (n + 1) + 3 * 2**n - 1) * (-a1) ** (n + 1) / sympy.factorial(n + 1)
        assert sympy.expand(d4.subs(j, n) - expected / 6) == 0
    assert results["printed limits"] == {"b2": -b2, "d4": a1 / 2}


def test_any_other_misprint_would_be_found(results):
    spoilt = [
        p._replace(formula=[*p.formula, 9] if isinstance(p.formula, list) else p.formula + 7)
        for p in PRINTED
    ]
    assert len(errata.compare(results, spoilt)) == len(PRINTED)


def test_general_terms_are_compared_at_every_index():
    assert same((-2 * a1) ** (j + 1), -2 * a1 * 2**j * (-a1) ** j)
    assert not same((-a1) ** j, a1**j)
    assert not same(4**j, 2 * 2**j)


@needs_latex
@pytest.mark.parametrize("order", [None, 1])
def test_the_document_compiles_within_its_margins(results, tmp_path, order):
    shutil.copytree(GENERATED, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.pdf"))
    if order is not None:
        (tmp_path / "paper.tex").write_text(document.document(results, order), encoding="utf-8")
    log = pdf.build(tmp_path)
    assert "Overfull" not in log
    assert "undefined" not in log
    assert (tmp_path / "paper.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("noise", [0, 0.1])
def test_simulated_moments_match_the_closed_forms(noise):
    params, start, paths = {"a1": 1, "b0": 1 - noise, "b2": noise}, 1.5, 40_000
    steps = simulate(PAPER, params, 1, n=2, x0=start, seed=1, substeps=500, paths=paths)[1] - start
    for k in range(1, 5):
        sample = steps**k / float(sympy.factorial(k))
        error = sample.std() / np.sqrt(paths)
        assert abs(sample.mean() - to_function(EXACT[k])(start, 1, **params)) < 4 * error
        assert error < 0.03 * abs(sample.mean())


def test_the_points_of_a_figure_match_its_curves_and_no_others():
    run = experiments.Run(a1=1, b2=0.05, pairs=50_000, seed=1)
    binned = experiments.measure(run)
    assert experiments.deviation(run, binned) < 1.5
    assert experiments.deviation(run._replace(a1=1.2), binned) > 3
