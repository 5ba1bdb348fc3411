"""Nested pieces of text, and breaking them into lines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field


@dataclass(slots=True)
class Box:
    """Text that may break between its parts. `resume` opens a line that starts with it."""

    text: str
    parts: list[Box] = field(default_factory=list)
    resume: str = ""
    is_factor: bool = False

    def wrap(self, before: str = "", after: str = "") -> Box:
        self.text = before + self.text + after
        if self.parts:
            self.parts[0].wrap(before=before)
            self.parts[-1].wrap(after=after)
        return self

    def bracket(self) -> Box:
        return self.wrap(*((r"\biggl(", r"\biggr)") if r"\frac" in self.text else "()"))


def joined(parts: list[Box]) -> Box:
    return parts[0] if len(parts) == 1 else Box("".join(part.text for part in parts), parts)


def fill_lines(box: Box, room: float, width: Callable[[str], float], inner: str) -> list[str]:
    """Fill lines of the given width, breaking as far out as possible.

    `inner` indents a line that goes on inside a term.
    """
    lines, used = [""], 0.0

    def new_line(start: str) -> None:
        nonlocal used
        lines.append(start)
        used = width(start)

    def place(box: Box, start: str, indent: str) -> bool:
        """`start` opens a line that begins with the box. Tells whether the box was broken."""
        nonlocal used
        needed = width(box.text) if len(box.text) < 4 * room + 200 else float("inf")
        # Early in a line, a break in front of the box would leave that line nearly empty.
        late = used >= 0.35 * room and not (box.is_factor and needed > room)
        if used + needed > room and lines[-1] != start and (late or not box.parts) and used:
            new_line(start)
        if used + needed <= room or not box.parts:
            lines[-1] += box.text if lines[-1].strip() else box.text.lstrip()
            used += needed
            return False
        broken = False
        for i, part in enumerate(box.parts):
            opening = indent + part.resume if i else start
            if broken and not part.is_factor and not indent:
                new_line(opening)  # each power of x starts afresh after a long one
            broken = place(part, opening, inner)
        return True

    place(box, "", "")
    return lines
