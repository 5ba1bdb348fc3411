"""Making and saving figures, with matplotlib as an optional extra."""

from __future__ import annotations

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING

from itotaylor.errors import ExportError
from itotaylor.files import write_files

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")


def new_figure(height: float = 5.8) -> Figure:
    """An empty figure that pyplot knows nothing of, so no window opens."""
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ExportError(
            "A plot needs matplotlib: install itotaylor with the extra [plot]."
        ) from error
    return Figure(figsize=(7.2, height), layout="constrained")


def plot_format(path: str | os.PathLike[str]) -> str:
    if (kind := Path(path).suffix.lower().removeprefix(".")) not in FORMATS:
        raise ExportError(f"The name of a plot must end in .{', .'.join(FORMATS)}; got {path}.")
    return kind


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    figure.savefig(buffer := io.BytesIO(), format=plot_format(path), dpi=200)
    write_files({Path(path): buffer.getvalue()})


def require_plot(path: str | os.PathLike[str]) -> None:
    """Refuse a plot that cannot be made before the work, not after it."""
    plot_format(path)
    new_figure()
