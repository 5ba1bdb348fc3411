"""Polynomial rings whose generators stand for symbols and for functions of them."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import flint
import sympy

if TYPE_CHECKING:
    from itotaylor.algebra.form import Form


def natural_key(name: str) -> tuple[Any, ...]:
    """Alphabetical order in which a2 comes before a10."""
    parts = re.split(r"([0-9]{1,18})", name.casefold())
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], name


@dataclass(frozen=True)
class Generator:
    """The quantity `base`^(1/`root`): a symbol, sin x, x^g, D1'(x), sqrt(2 D2).

    A root keeps its `radicand`, so that the ring can reduce its powers.
    """

    base: sympy.Expr
    root: int = 1
    radicand: Form | None = field(default=None, compare=False, repr=False)
    # Two spellings of one radicand reduce differently, so they must not pass for each other.
    inner: tuple[Generator, ...] = field(init=False, repr=False, default=())

    def __post_init__(self) -> None:
        if self.radicand is not None:
            object.__setattr__(self, "inner", self.radicand.generators)

    @cached_property
    def expr(self) -> sympy.Expr:
        return self.base ** sympy.Rational(1, self.root)

    @cached_property
    def symbols(self) -> frozenset[sympy.Symbol]:
        return frozenset(self.base.free_symbols)

    @property
    def is_symbol(self) -> bool:
        return self.root == 1 and self.base.is_Symbol

    @cached_property
    def key(self) -> tuple[Any, ...]:
        """The place in a printed product: constants, symbols, then functions."""
        if self.is_symbol:
            return 1, natural_key(self.base.name), 0, ""
        base, primes = self.base, 0
        if isinstance(base, sympy.Derivative):
            base, primes = base.expr, int(base.derivative_count)
        text = sympy.sstr(base)
        return 2 * bool(self.symbols), natural_key(text), primes, f"{self.base} {self.root}"


class Ring:
    """FLINT's polynomials over the rationals in a sorted tuple of generators."""

    def __init__(self, generators: tuple[Generator, ...]) -> None:
        self.generators = generators
        self.position = {generator: i for i, generator in enumerate(generators)}
        self.roots = [(i, g.root, g.radicand) for i, g in enumerate(generators) if g.radicand]
        # FLINT takes ASCII names only, so its own names are just positions.
        self.context = flint.fmpq_mpoly_ctx.get(("g", len(generators)), "lex")
        self.one = self.context.constant(1)


_ring = lru_cache(maxsize=4096)(Ring)


def ring_of(generators: Iterable[Generator]) -> Ring:
    """The smallest ring with these generators and those under their roots."""
    found = dict.fromkeys(generators)
    for generator in list(found):
        if generator.radicand is not None:
            found.update(dict.fromkeys(generator.radicand.ring.generators))
    return _ring(tuple(sorted(found, key=lambda generator: generator.key)))


@lru_cache(maxsize=4096)
def union(first: Ring, second: Ring) -> Ring:
    """The smallest ring that holds both."""
    return ring_of(first.generators + second.generators)


@lru_cache(maxsize=4096)
def _embedding(source: Ring, target: Ring) -> dict[int, int]:
    return {i: target.position[g] for i, g in enumerate(source.generators) if g in target.position}


def embed(polynomial: Any, source: Ring, target: Ring) -> Any:
    """A FLINT polynomial of `source` as one of `target`, which has each generator in it."""
    if source is target:
        return polynomial
    if polynomial.is_constant():
        return target.context.constant(polynomial.leading_coefficient())
    if source.generators == target.generators:
        return polynomial
    places = _embedding(source, target)
    if source.context is target.context:  # FLINT's projection would ignore the places
        images = target.context.gens()
        return polynomial.compose(*(images[places.get(i, 0)] for i in range(len(images))))
    return polynomial.project_to_context(target.context, places)
