"""Displayed equations, as lines of plain text or as LaTeX environments."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from itotaylor.notation.boxes import Box, fill_lines
from itotaylor.notation.style import Style

# TeX holds a whole align environment in memory.
_LINES_IN_ONE_ENVIRONMENT = 120


class Equation(NamedTuple):
    left: str
    # Made on demand where it is large, so that only one is in memory at a time.
    right: Box | Callable[[], Box]
    relation: str = "="


def _broken(equations: Sequence[Equation], style: Style, margin: float) -> list[list[str]]:
    left = max(style.width(equation.left) for equation in equations)
    room = max(style.line - left - margin, style.line / 4)
    boxes = (right() if callable(right) else right for _, right, _ in equations)
    return [fill_lines(box, room, style.width, style.indent) for box in boxes]


def _plain(equations: Sequence[Equation], style: Style) -> str:
    left = int(max(style.width(equation.left) for equation in equations))
    lines = []
    for equation, (first, *rest) in zip(equations, _broken(equations, style, 5), strict=True):
        padding = " " * (left - int(style.width(equation.left)))
        lines.append(f"{equation.left}{padding} {equation.relation} {first}")
        lines += [" " * (left + 5) + line for line in rest]
    return "\n".join(lines)


def _latex(equations: Sequence[Equation], style: Style, environment: str) -> str:
    rows = []
    for equation, (first, *rest) in zip(equations, _broken(equations, style, 30), strict=True):
        relation = equation.relation or r"\quad {}"
        rows.append(f"  {equation.left} &{relation} {first}")
        rows += [rf"  &\quad {{}}{line}" for line in rest]
    step = _LINES_IN_ONE_ENVIRONMENT
    blocks = (" \\\\\n".join(rows[i : i + step]) for i in range(0, len(rows), step))
    return "\n".join(f"\\begin{{{environment}}}\n{b}\n\\end{{{environment}}}" for b in blocks)


def display(equations: Sequence[Equation], style: Style, environment: str = "align*") -> str:
    """The equations one under another, aligned, with long lines broken."""
    if not equations:
        return ""
    if style.pick("plain", "latex") == "plain":
        return _plain(equations, style)
    return _latex(equations, style, environment)
