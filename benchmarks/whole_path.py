"""From formula to file: the main job, the writers, the largest results and a long simulation."""

import tempfile
from collections.abc import Iterator

from benchmarks.harness import Row, agree, cold, duration, memory, process, stopwatch, within
from benchmarks.series import WELL
from itotaylor import SDE, km_table, load_model, simulate, to_json, to_python

WRITERS = {"JSON": to_json, "Python": to_python}
PAPER = {"drift": "-a1*x", "diffusion": "b0 + b2*x^2"}
CUBIC = {"drift": "a0 + a1*x + a2*x^2 + a3*x^3", "diffusion": "b0 + b1*x + b2*x^2"}


def derived(model: dict[str, str], order: int) -> tuple[float, None]:
    sde = SDE(model["drift"], model["diffusion"])
    return stopwatch(lambda: km_table(sde, order))[0], None


def written(writer: str, order: int) -> tuple[float, tuple[float, int]]:
    """The time to write, then the time to derive and the size of the output."""
    sde = SDE(WELL["drift"], WELL["diffusion"])
    deriving, table = stopwatch(lambda: km_table(sde, order))
    seconds, text = stopwatch(lambda: WRITERS[writer](table))
    return seconds, (deriving, len(text))


def simulated() -> tuple[float, float]:
    sde, params = load_model("additive-multiplicative"), {"a1": 1, "b0": 0.85, "b2": 0.15}
    seconds, path = stopwatch(lambda: simulate(sde, params, 1, 10**6, seed=1, substeps=1000))
    return seconds, float(path.var())


def rows() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        model = "--drift", PAPER["drift"], "--diffusion", PAPER["diffusion"]
        job = process("-m", "itotaylor", "derive", *model, "--order", "8", "--out", folder)
    yield within(
        "The main job, as a process", job, "import sympy", process("-c", "import sympy"), 3
    )

    idle = cold(derived, WELL, 0).megabytes
    deriving = cold(derived, WELL, 40, repeats=5).seconds
    small = {writer: cold(written, writer, 40, repeats=5) for writer in WRITERS}
    for writer, run in small.items():
        yield within(
            f"Writing {writer}, double well, order 40", run.seconds, "deriving", deriving, 10
        )
    # Generated code is as long at any order, so only the JSON grows.
    runs = small["JSON"], cold(written, "JSON", 66)
    growth = runs[1].value[1] / runs[0].value[1]
    times = [run.seconds + run.value[0] for run in runs]
    for what, factor in (
        ("time", times[1] / times[0]),
        ("memory", (runs[1].megabytes - idle) / (runs[0].megabytes - idle)),
    ):
        task = f"Formula to JSON, order 40 to 66: {what}"
        yield Row(task, f"× {factor:.1f}", f"output, × {growth:.1f}", factor / growth, 1, True)

    for name, formulas, order in (("The paper's model", PAPER, 1000), ("Dense cubic", CUBIC, 20)):
        run = cold(derived, formulas, order, repeats=1)
        yield memory(f"{name}, order {order}, in {duration(run.seconds)}", run.megabytes, 4000)

    run = cold(simulated, repeats=1)
    agree([run.value], [1.0], 0.02)  # the stationary variance b0 / (a1 - b2)
    yield within("One path, 1e6 samples of 1000 steps", run.seconds, "allowed", 60, 1)
