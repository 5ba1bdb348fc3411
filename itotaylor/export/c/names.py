"""Names and comments that are safe in C and in C++."""

import re
from typing import Any

from itotaylor.errors import InputError, quoted
from itotaylor.export.render import ascii_name
from itotaylor.model.expressions import FUNCTIONS

_KEYWORDS = """alignas alignof asm auto bool break case char const constexpr continue default do
double else enum extern false float for goto if inline int long nullptr register restrict return
short signed sizeof static static_assert struct switch thread_local true typedef typeof union
unsigned void volatile while"""
_CPP_KEYWORDS = """and and_eq bitand bitor catch char8_t char16_t char32_t class co_await co_return
co_yield compl concept const_cast consteval constinit decltype delete dynamic_cast explicit export
friend mutable namespace new noexcept not not_eq operator or or_eq private protected public
reinterpret_cast requires static_cast template this throw try typeid typename using virtual wchar_t
xor xor_eq"""
_LIBRARY = """errno fabs pow sqrt result unix linux i386 math_errhandling NAN INFINITY NULL HUGE
MAXFLOAT RAND_MAX MB_CUR_MAX DOMAIN SING OVERFLOW UNDERFLOW TLOSS PLOSS"""
_RESERVED = {*_KEYWORDS.split(), *_CPP_KEYWORDS.split(), *_LIBRARY.split(), *FUNCTIONS}
# The families of macros in the standard headers, and the prefixes of our own names.
_FAMILIES = re.compile(
    r"(FP|HUGE|EXIT|MATH|FD|IT|ITOTAYLOR)_.*|M_[A-Z12]\w*|SNAN\w*|W[A-Z]{5,}"
    r"|[A-Z]+_(ENDIAN|ORDER)"
)


def c_name(name: str) -> str:
    """A user's name as an identifier."""
    name = ascii_name(name)
    if re.match(r"_[A-Z_]|it_", name):  # these are the compiler's and ours, whatever follows
        return f"p{name}"
    return f"{name}_" if name in _RESERVED or _FAMILIES.fullmatch(name) else name


def checked_prefix(prefix: Any) -> str:
    if not (isinstance(prefix, str) and re.fullmatch(r"([A-Za-z][A-Za-z0-9_]*)?", prefix)):
        raise InputError(
            "The prefix starts the name of each C function, so it takes ASCII letters, digits and "
            f'underscores, with a letter first, as in "ou_"; got {quoted(prefix)}.'
        )
    return prefix


def c_call(name: str, arguments: list[str]) -> str:
    """How `Program.listing` spells a function."""
    if name == "sign":
        return f"(double)(({arguments[0]} > 0) - ({arguments[0]} < 0))"
    return f"{'fabs' if name == 'abs' else name}({', '.join(arguments)})"


def c_string(text: str) -> str:
    """The inside of a string literal, in UTF-8, with all but plain characters escaped."""
    data = text.encode(errors="replace")
    return re.sub(rb"[^\w ,.:-]", lambda found: b"\\%03o" % found[0][0], data).decode()


def commented(text: str) -> str:
    """Nothing in it may end the comment, open another, or join two lines."""
    return re.sub(r"(?<=\*)(?=/)|(?<=/)(?=\*)|(?<=\?)(?=\?)", " ", re.sub(r"\\\s*$", r"\\.", text))
