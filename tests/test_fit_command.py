"""`itotaylor fit`, and the figure."""

import json
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.fit_study import exact_likelihood, ornstein_uhlenbeck
from itotaylor import SDE, fit, km_exact, to_function

OU = ["--drift", "-a1*x", "--diffusion", "b0"]
READ = ["data.csv", "--tau", "1/2", "--column", "close"]
PATH = ornstein_uhlenbeck(1, 1, 0.5, 4000, np.random.default_rng(1))


@pytest.fixture
def run(command):
    rows = "".join(f"{i / 2},{value},7\n" for i, value in enumerate(PATH))
    Path("data.csv").write_text("time,close,volume\n" + rows)
    return lambda *arguments: command("fit", *arguments)


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json(run):
    status, out, err = run(*READ, *OU, "--json")
    found = strict(out)
    assert status == 0 and found["warnings"] == [] and found["pairs"] == 3999
    assert found["params"] == pytest.approx(exact_likelihood(PATH, 0.5), rel=2e-3)
    assert found["covariance"]["a1"]["a1"] == pytest.approx(found["stderr"]["a1"] ** 2)
    assert found["checks"]["lags"]["lags"] == [1, 2, 4, 8]
    assert "D1 = -a1*x" in err and "3999 pairs" in err


def test_every_way_to_name_the_model(run):
    Path("model.toml").write_text('drift = "-a1*x"\ndiffusion = "b0"\n')
    ways = (OU, ["ou"], ["--model", "ou"], ["model.toml"])
    (out,) = {run(*READ, *way, "--no-checks")[1] for way in ways}
    assert f"{exact_likelihood(PATH, 0.5)['a1']:.2f}" in out and "uncorrected" in out


def test_fixing_and_bounding(run):
    options = ["additive-multiplicative", "--fix", "a1=1", "--bound", "b2=0.1:", "--no-checks"]
    _, out, err = run(*READ, *options)
    assert "fixed" in out and "Warning: b2 is at its lower bound" in err
    found = strict(run(*READ, *options, "--json")[1])
    assert (found["params"]["a1"], found["params"]["b2"], found["fixed"]) == (1, 0.1, ["a1"])


def test_the_flags_of_the_reader(run):
    dates = np.datetime64("2001-01-01") + np.arange(400)
    cells = [f"{value:.6f}".replace(".", ",") for value in PATH[:399]] + ["-77"]
    rows = [f"{d.item():%d/%m/%Y}|{cell}" for d, cell in zip(dates, cells, strict=True)]
    Path("odd.txt").write_bytes("\n".join(["1|2", "день|уровень", *rows]).encode("cp1251"))
    flags = "--skip-lines 1 --encoding cp1251 --delimiter | --decimal , --header --missing -77"
    flags += " --time-column 1 --column уровень --date-format %d/%m/%Y --timezone UTC --json"
    for direction, values in (("--no-reverse", PATH[:399]), ("--reverse", PATH[398::-1])):
        found = strict(run("odd.txt", "ou", *flags.split(), direction)[1])
        assert found["time_unit"] == "day"
        assert found["params"] == pytest.approx(exact_likelihood(values, 1), rel=5e-3)


def test_a_warning_of_the_reader_is_shown_once_and_kept(run):
    Path("core.csv").write_text("age,v\n" + "".join(f"{i},{v}\n" for i, v in enumerate(PATH)))
    _, out, err = run("core.csv", "ou", "--json", "--no-checks")
    (warning,) = strict(out)["warnings"]
    assert "age" in warning and err.count(warning) == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (READ, "Give a model"),
        ([*READ, "ou", "--model", "ou"], "twice"),
        ([*READ, *OU, "a1=1"], "--fix a1=1"),
        ([*READ, "ou", "--bound", "a1=0"], "LOW:HIGH"),
        ([*READ, "ou", "--plot", "figure.doc"], ".png"),
        (["data.csv", "ou", "--tau", "soon"], "--tau"),
        (["data.csv", "ou", "--tau", "1", "--column", "volume"], "constant"),
        (["absent.csv", "ou", "--tau", "1"], "absent.csv"),
    ],
)
def test_refusals(run, arguments, cause):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "") and cause in err.partition("Error:")[2]


def test_a_plot_without_matplotlib(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, _, err = run(*READ, "ou", "--plot", "figure.png")
    assert status == 2 and "[plot]" in err and not Path("figure.png").exists()


def test_the_plot_is_written(run):
    pytest.importorskip("matplotlib")
    assert run(*READ, "ou", "--no-checks", "--plot", "out/figure.pdf")[0] == 0
    assert Path("out/figure.pdf").read_bytes().startswith(b"%PDF")


def test_the_curves_of_the_plot():
    pytest.importorskip("matplotlib")
    sde = SDE(drift="-a_1_2*v", diffusion="b", state="v")
    result = fit(sde, PATH, 0.5, checks=False)
    figure, (rate, noise) = result.plot(), result.values
    for k, axes in enumerate(figure.axes[:4], start=1):
        (x, fitted), (_, true) = (line.get_data() for line in axes.lines[-2:])
        assert fitted == pytest.approx(to_function(km_exact(sde, k))(x, 0.5, **result.params))
        assert true == pytest.approx({1: -rate * x, 2: noise}.get(k, 0))
    assert "a_1_2 = " in figure.get_suptitle() and figure.axes[3].get_xlabel() == "v"
