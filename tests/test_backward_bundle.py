"""The backward-equation solver, as a generated module holds it."""

import subprocess
import sys

import numpy as np

from itotaylor.export.python.bundle import bundle
from itotaylor.runtime.backward.solver import backward_moments

ENTRIES = ("backward_moments", "backward_central", "backward_mean")


def test_the_copied_solver_runs_with_numpy_alone(tmp_path):
    imports, definitions = bundle(("itotaylor.runtime.backward.solver", name) for name in ENTRIES)
    call = "backward_moments(lambda x, t: x - x**3, lambda x, t: 0.5, [2], np.array([0.5]), 0.5)"
    assert "itotaylor" not in imports
    assert "scipy" not in imports
    script = tmp_path / "copied.py"
    script.write_text(f"{imports}\n\n\n{definitions}\n\n\nprint({call}[0][0, 0])\n", "utf-8")
    printed = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    expected = eval(call, {"backward_moments": backward_moments, "np": np})[0][0, 0]
    assert float(printed.stdout) == expected
