"""Copying definitions from `itotaylor.runtime` into a module that stands on its own."""

import ast
import sys
from collections.abc import Collection, Iterable
from functools import cache
from pathlib import Path
from typing import NamedTuple

_ROOT = Path(__file__).parents[3]

Reference = tuple[str, str]  # a module, and a top-level name in it


class Bundle(NamedTuple):
    """The import statements, and the definitions in an order in which they can run."""

    imports: str
    definitions: str


class _Definition(NamedTuple):
    text: str  # with the comments and blank lines that lead to it
    uses: frozenset[str]


class _File(NamedTuple):
    definitions: dict[str, _Definition]
    imported: dict[str, Reference]  # `import a as b` is ("", "a as b")


@cache
def _read(module: str) -> _File:
    text = _ROOT.joinpath(*module.split(".")).with_suffix(".py").read_text(encoding="utf-8")
    lines, file, start = text.splitlines(keepends=True), _File({}, {}), 0
    for node in ast.parse(text).body:
        if isinstance(node, ast.Import | ast.ImportFrom):
            origin = getattr(node, "module", "")
            file.imported.update({a.asname or a.name: (origin, ast.unparse(a)) for a in node.names})
        else:
            uses = frozenset(n.id for n in ast.walk(node) if isinstance(n, ast.Name))
            definition = _Definition("".join(lines[start : node.end_lineno]), uses)
            file.definitions.update(dict.fromkeys(_defined(node), definition))
        start = node.end_lineno or start
    return file


def _defined(node: ast.stmt) -> list[str]:
    if isinstance(node, ast.FunctionDef | ast.ClassDef):
        return [node.name]
    stored = (n for n in ast.walk(node) if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store))
    return [name.id for name in stored]


def _is_own(module: str) -> bool:
    return module.startswith("itotaylor.")


def bundle(wanted: Iterable[Reference], given: Collection[Reference] = ()) -> Bundle:
    """These definitions and imports, with all that they refer to but for what is `given`."""
    pending, found = list(wanted), set()
    while pending:
        module, name = reference = pending.pop()
        if reference in found or reference in given:
            continue
        found.add(reference)
        if _is_own(module):
            file = _read(module)
            for used in file.definitions[name].uses:
                if used in file.definitions:
                    pending.append((module, used))
                elif used in file.imported:
                    pending.append(file.imported[used])
    needed = {module for module, _ in found if _is_own(module)}
    copied: dict[str, str] = {}

    def copy(module: str) -> None:
        if module in needed and module not in copied:
            file = _read(module)
            for origin, _ in file.imported.values():
                copy(origin)
            texts = (d.text for name, d in file.definitions.items() if (module, name) in found)
            copied[module] = "".join(dict.fromkeys(texts)).strip()

    for module in sorted(needed):
        copy(module)
    outside = [reference for reference in found if not _is_own(reference[0])]
    return Bundle(_import_lines(outside), "\n\n\n".join(copied.values()))


def _import_lines(references: list[Reference]) -> str:
    """Sorted as linters want them: the standard library first, and `import` before `from`."""
    groups: dict[bool, list[str]] = {True: [], False: []}
    for module in sorted({module for module, _ in references}):
        names = [name for origin, name in references if origin == module]
        names.sort(key=lambda name: (not name.isupper(), name))
        for line in [f"from {module} import {', '.join(names)}"] if module else names:
            package = line.removeprefix("from ").split()[0].partition(".")[0]
            groups[package in sys.stdlib_module_names].append(line if module else f"import {line}")
    return "\n\n".join("\n".join(lines) for lines in groups.values() if lines)
