"""Coverage-guided fuzzing: `python tests/fuzz.py formula|saved [libFuzzer options]`.

Any input must give a result or an ItoTaylorError, within seconds.
"""

import contextlib
import json
import sys
import tempfile
import warnings
from pathlib import Path

FORMULAS = [
    "-a1*x + b0 + b2 x² - 1e-3/T",
    "sqrt(2*D)*exp(-x^2/2)*log(1 + x)^-1.5",
    "(a + b)(x - 1)^g + tanh(θ·x)/π - √2 cos(pi/7)",
    "D1'(x)*f(x, t) + abs(a)^(1/3) - asin(1/2)*2^x",
]


def main():
    import atheris

    with atheris.instrument_imports(include=["itotaylor"]):
        from itotaylor import SDE, ItoTaylorError, from_json, km_series, to_json

    def formula(data):
        sde = SDE(drift=data.decode(errors="ignore"), diffusion=1)
        str(sde), str(km_series(sde, 1, 0))

    def saved(data):
        for result in from_json(data):
            str(result), str(result.sde)

    fixture = (Path(__file__).parent / "fixtures" / "results-format-1.json").read_text()
    results = [json.dumps(json.loads(to_json(result))) for result in from_json(fixture)]
    target, seeds = {"formula": (formula, FORMULAS), "saved": (saved, results)}[sys.argv[1]]

    def attempt(data):
        with contextlib.suppress(ItoTaylorError):
            target(data)

    warnings.simplefilter("ignore")
    corpus = Path(tempfile.mkdtemp(prefix="itotaylor-fuzz-"))
    for i, seed in enumerate(seeds):
        (corpus / str(i)).write_text(seed, encoding="utf-8")
    options = ["-timeout=10", f"-artifact_prefix={corpus}/", *sys.argv[2:]]
    atheris.Setup([sys.argv[0], str(corpus), *options], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
