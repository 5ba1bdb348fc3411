"""The records of the runtime as Python source."""

import dataclasses
from collections.abc import Callable
from typing import Any

_LINE = 100


def _fields(value: Any) -> dict[str, Any] | None:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict() if hasattr(value, "_asdict") else None


def literal(value: Any, use: Callable[[type], Any], indent: str = "") -> str:
    """Nested records, tuples and numbers, in lines. `use` is called with each class of record."""
    inner = indent + "    "
    if (fields := _fields(value)) is not None:
        use(type(value))
        parts = (f"{inner}{name}={literal(v, use, inner)},\n" for name, v in fields.items())
        return f"{type(value).__name__}(\n{''.join(parts)}{indent})"
    if not isinstance(value, tuple) or not value:
        return repr(value)
    if _fields(value[0]) is None and len(value) < 20 and len(indent + repr(value)) < _LINE - 16:
        return repr(value)
    lines = [inner]
    for entry in value:
        text = literal(entry, use, inner) + ","
        if lines[-1] != inner and ("\n" in lines[-1] or len(lines[-1]) + len(text) >= _LINE):
            lines.append(inner)
        lines[-1] += text if lines[-1] == inner else f" {text}"
    return "\n".join(["(", *lines, f"{indent})"])
