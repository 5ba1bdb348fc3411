"""Running pdflatex, with its by-products kept out of the way."""

import shutil
import subprocess
import tempfile
from pathlib import Path


class TypesettingError(Exception):
    """pdflatex refused the document."""


def build(folder: Path) -> str:
    """Turn paper.tex in the folder into paper.pdf, and return the log."""
    with tempfile.TemporaryDirectory() as scratch:
        options = ["-interaction=nonstopmode", "-halt-on-error", f"-output-directory={scratch}"]
        for _ in range(2):  # the second pass fills in the references
            done = subprocess.run(
                ["pdflatex", *options, "paper.tex"], cwd=folder, capture_output=True
            )
            log = done.stdout.decode(errors="replace")
            if done.returncode:
                raise TypesettingError(f"pdflatex failed:\n{log[-1500:]}")
        shutil.copyfile(Path(scratch, "paper.pdf"), folder / "paper.pdf")
    return log
