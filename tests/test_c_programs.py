"""Exported C inside users' programs."""

import math
import shutil
import subprocess
from pathlib import Path

import pytest

from itotaylor import SDE, InputError, ito_taylor, km_exact, km_series, load_model, to_c

MAIN = r"""
#include <stdio.h>
#include "ou.%(end)s"
#include "well.%(end)s"
#include "ou.h"

int main(void)
{
    double error;
    const double value = well_d1_numeric_with_error(0.5, 0.05, 1, 0.5, 1, &error, NULL);
    printf("%%.15g %%.15g %%.15g ", ou_d1_exact(1, 1, 1, 1), ou_d1_series(1, 0, 2, 1), value);
    printf("%%.15g %%d", well_d1_series(2, 0, 1, 1, 1), error < 1e-7);
    return 0;
}
"""
STRICT = ["-pedantic", "-Wall", "-Wextra", "-Wshadow", "-Werror"]


def build(*arguments):
    if not shutil.which(arguments[0]):
        pytest.skip(f"{arguments[0]} is not installed")
    done = subprocess.run([*arguments, *STRICT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("how", ["linked", "included", "called from C++", "compiled as C++"])
def test_two_exports_in_one_program(command, how):
    for name, model in (("ou", "ou"), ("well", "double-well")):
        files = ["--out", ".", "--name", name, "--format", "c,h", "--prefix", f"{name}_"]
        assert command("derive", model, "--k", 1, *files)[0] == 0
    Path("main.c").write_text(MAIN % {"end": "c" if how == "included" else "h"})
    c, cpp = ["cc", "-std=c99"], ["c++", "-std=c++17", "-x", "c++"]
    build(*(cpp if "C++" in how else c), "-c", "main.c")
    if how != "included":
        build(*(cpp if how == "compiled as C++" else c), "-c", "ou.c", "well.c")
    build("c++" if "C++" in how else "cc", *map(str, Path().glob("*.o")), "-lm", "-o", "main")
    printed = subprocess.run(["./main"], capture_output=True, text=True, check=True).stdout
    expected = [math.expm1(-1), -2, 0.338572211054, -6, 1]
    assert list(map(float, printed.split())) == pytest.approx(expected, rel=1e-7)


def test_names_that_cpp_reserves(tmp_path):
    names = "class new this template and not error reason it_own_code IT_UNIT d1_numeric_with_error"
    drift = " + ".join(names.split())
    well, line = SDE(f"({drift})*x^3", 1, state="x"), SDE(f"({drift})*x", 1)
    results = km_series(well, 1, 1), km_exact(line, 1), ito_taylor(load_model("heston"), weak=1)
    (tmp_path / "all.cpp").write_text(to_c(results), encoding="utf-8")
    build("c++", "-std=c++20", "-fsyntax-only", str(tmp_path / "all.cpp"))


@pytest.mark.parametrize("prefix", ["2d_", "a b", "x;", "_", "é", None])
def test_a_prefix_must_start_a_name(prefix):
    with pytest.raises(InputError, match="prefix"):
        to_c(km_series(load_model("ou"), 1, 0), prefix=prefix)
