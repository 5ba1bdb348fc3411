"""The names of a generated Python module, and what it takes from the runtime."""

import keyword
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from itotaylor.export.program import Listing, Node, Program
from itotaylor.export.render import ascii_name, temporaries
from itotaylor.model.tokens import canonical

_NUMPY = {"pow": "power"} | {
    f"a{f}{h}": f"arc{f}{h}" for f in ("sin", "cos", "tan") for h in ("", "h")
}


def numpy_call(module: str) -> Callable[[str, list[str]], str]:
    """How `Program.listing` spells a function of NumPy, imported under the name `module`."""
    return lambda name, arguments: f"{module}.{_NUMPY.get(name, name)}({', '.join(arguments)})"


def python_name(name: str) -> str:
    """A user's name as an identifier."""
    name = canonical(name) if name.isidentifier() else ascii_name(name)
    return f"{name}_" if keyword.iskeyword(name) or name == "__debug__" else name


def documented(text: str) -> str:
    """Text that cannot end a docstring."""
    return text.replace("\\", "\\\\").replace('"', '\\"')


class Module:
    """The globals of a module. One that an argument would hide gets an alias."""

    def __init__(self, arguments: Iterable[str]) -> None:
        self.aliases: dict[str, str] = {}
        self.runtime: dict[str, Any] = {}
        self.constants: dict[str, Any] = {}
        self._taken = set(arguments)

    def unused(self, name: str) -> str:
        """A name like this one that no argument has."""
        while name in self._taken:
            name += "_"
        return name

    def visible(self, name: str) -> str:
        """The name under which the functions can reach a global or a builtin."""
        if (alias := self.unused(name)) != name:
            self.aliases[alias] = name
        return alias

    def use(self, definition: Any) -> str:
        """Include a function or a class of the runtime, and give its visible name."""
        self.runtime[definition.__name__] = definition
        return self.visible(definition.__name__)

    def constant(self, name: str, record: Any) -> str:
        """Include a record of the runtime once, under the first name given, and give that name."""
        name = next((key for key, known in self.constants.items() if known is record), name)
        self.constants[name] = record
        return self.visible(name)

    def listing(
        self, program: Program, outputs: Sequence[Node], arguments: Sequence[str]
    ) -> Listing:
        """A program as statements on NumPy arrays."""
        call = numpy_call(self.visible("np"))
        return program.listing(outputs, arguments, call, temporaries(arguments))
