"""The laws of a jump's size J. Each class holds what the rest of the package asks of one law.

Their densities, which exported code needs too, are in `runtime/backward/jump_laws.py`.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Generic, NamedTuple, Protocol, TypeVar

import sympy

T = TypeVar("T")

_LARGEST_HANKEL = 5
_LONGEST_QUOTED = 30  # characters of a formula in a message


@dataclass(frozen=True)
class Arithmetic(Generic[T]):
    """How to turn a formula into a value of some kind, and how to combine such values."""

    convert: Callable[[sympy.Expr], T]
    multiply: Callable[[T, T], T]
    add: Callable[[T, T], T]

    def scaled(self, value: T, factor: sympy.Expr) -> T:
        return self.multiply(value, self.convert(sympy.sympify(factor, strict=True)))


class Condition(NamedTuple):
    """`quantity`, which is called `name`, must not be negative, nor above `high` if given."""

    name: str
    quantity: sympy.Expr
    high: int | None = None

    @property
    def margins(self) -> list[sympy.Expr]:
        """What must not be negative."""
        return [self.quantity] if self.high is None else [self.quantity, self.high - self.quantity]

    @property
    def subject(self) -> str:
        """The name, with the formula if that is short, to open a clause."""
        formula = str(self.quantity).replace("**", "^")
        if self.quantity.is_number or len(formula) > _LONGEST_QUOTED:
            return self.name
        return f"{self.name}, {formula},"

    @property
    def failure(self) -> str:
        """The clause that says that the condition fails."""
        wrong = "negative" if self.high is None else f"not from 0 to {self.high}"
        return f"{self.subject} is {wrong}"

    def complaint(self, value: float) -> str:
        """The clause that says what is wrong with this value of the quantity."""
        rule = "cannot be negative" if self.high is None else f"must lie from 0 to {self.high}"
        # Six digits could round the value into the allowed range.
        shown = f"{value:.6g}" if float(f"{value:.6g}") != self.high else repr(value)
        return f"{self.subject} is {shown}, but it {rule}"


class Support(NamedTuple):
    """How far a jump can go.

    It reaches or passes each of the `ends`. It has no bound on the side that the sign of each of
    the `tails` gives, unless that is 0.
    """

    ends: tuple[sympy.Expr, ...] = ()
    tails: tuple[sympy.Expr, ...] = ()


class Variates(Protocol):
    """A source of independent random variables, as formulas."""

    def normal(self) -> sympy.Expr: ...
    def exponential(self) -> sympy.Expr: ...
    def uniform(self) -> sympy.Expr: ...
    def gamma(self, shape: sympy.Expr) -> sympy.Expr: ...
    def with_moments(self, moments: Sequence[sympy.Expr]) -> sympy.Expr: ...


class Law(ABC):
    """A law with formulas for its arguments, which `words` describe."""

    words: ClassVar[tuple[str, ...]] = ()
    heavy_tailed: ClassVar[bool] = False  # whether E exp(cJ) is infinite for every c > 0

    def __init__(self, *arguments: sympy.Expr) -> None:
        self.arguments = arguments

    @abstractmethod
    def moments(self, arithmetic: Arithmetic[T]) -> Iterator[T]:
        """E[J], E[J²], ... as far as they are known."""

    @abstractmethod
    def support(self) -> Support:
        """How far a jump can go."""

    @abstractmethod
    def sample(self, variates: Variates) -> sympy.Expr:
        """A random variable that has this law."""

    def conditions(self) -> list[Condition]:
        """What the arguments must satisfy."""
        return []

    def higher_conditions(self) -> list[Condition]:
        """What else they must satisfy, in formulas too long to serve as boundaries of the state."""
        return []

    def generators(self) -> tuple[sympy.Expr, ...]:
        """Formulas in which every moment is a polynomial."""
        return self.arguments

    def generating_function(self, z: sympy.Expr) -> sympy.Expr | None:
        """E exp(zJ), if it has a closed form. At z = iu it is the characteristic function."""
        return None

    def tail_scales(self) -> tuple[sympy.Expr, ...]:
        """The b of each tail that falls like exp(−J/b). E exp(zJ) needs b Re z < 1 for all."""
        return ()


class Fixed(Law):
    words = ("amount",)

    def moments(self, arithmetic: Arithmetic[T]) -> Iterator[T]:
        amount = arithmetic.convert(self.arguments[0])
        return itertools.accumulate(itertools.repeat(amount), arithmetic.multiply)

    def generating_function(self, z: sympy.Expr) -> sympy.Expr | None:
        return sympy.exp(z * self.arguments[0])

    def support(self) -> Support:
        return Support(ends=self.arguments)

    def sample(self, variates: Variates) -> sympy.Expr:
        return self.arguments[0]


class GivenMoments(Law):
    """Any law whose first moments are the arguments."""

    def moments(self, arithmetic: Arithmetic[T]) -> Iterator[T]:
        return map(arithmetic.convert, self.arguments)

    def support(self) -> Support:
        return Support(ends=self.arguments[:1])

    def sample(self, variates: Variates) -> sympy.Expr:
        return variates.with_moments(self.arguments)

    def conditions(self) -> list[Condition]:
        if len(self.arguments) < 2:
            return []
        first, second = self.arguments[:2]
        return [Condition("the variance of the jump size", second - first**2)]

    def higher_conditions(self) -> list[Condition]:
        # Hamburger's condition: the matrix of the E[J^(i + j)] is positive semidefinite.
        moments, found = (sympy.S.One, *self.arguments), []
        for n in range(2, len(moments), 2):
            found.append(Condition(f"E[J^{n}]", moments[n]))
        for size in range(3, min((len(moments) + 1) // 2, _LARGEST_HANKEL) + 1):
            hankel = sympy.Matrix(size, size, lambda i, j: moments[i + j])
            name = f"the Hankel determinant of the jump moments through E[J^{2 * size - 2}]"
            found.append(Condition(name, hankel.det(method="laplace")))
        return found


class Normal(Law):
    """The sign of the standard deviation does not matter."""

    words = ("mean", "standard deviation")

    def moments(self, arithmetic: Arithmetic[T]) -> Iterator[T]:
        mean, deviation = map(arithmetic.convert, self.arguments)
        before, current = arithmetic.convert(sympy.S.One), mean
        for n in itertools.count(1):
            yield current
            following = arithmetic.multiply(current, mean)
            variance = arithmetic.multiply(deviation, deviation)
            spread = arithmetic.multiply(arithmetic.scaled(variance, n), before)
            before, current = current, arithmetic.add(following, spread)

    def generating_function(self, z: sympy.Expr) -> sympy.Expr | None:
        mean, deviation = self.arguments
        return sympy.exp(z * mean + (z * deviation) ** 2 / 2)

    def support(self) -> Support:
        mean, deviation = self.arguments
        return Support(ends=(mean,), tails=(deviation, -deviation))

    def sample(self, variates: Variates) -> sympy.Expr:
        mean, deviation = self.arguments
        return mean + deviation * variates.normal()


class Exponential(Law):
    """A negative mean gives jumps downwards."""

    words = ("mean",)

    def moments(self, arithmetic: Arithmetic[T]) -> Iterator[T]:
        current = mean = arithmetic.convert(self.arguments[0])
        for n in itertools.count(2):
            yield current
            current = arithmetic.scaled(arithmetic.multiply(current, mean), n)

    def generating_function(self, z: sympy.Expr) -> sympy.Expr | None:
        return 1 / (1 - z * self.arguments[0])

    def tail_scales(self) -> tuple[sympy.Expr, ...]:
        return self.arguments

    def support(self) -> Support:
        return Support(tails=self.arguments)

    def sample(self, variates: Variates) -> sympy.Expr:
        return self.arguments[0] * variates.exponential()


class Lognormal(Law):
    """log J is normal, so J is positive."""

    words = ("mean of log", "sd of log")
    heavy_tailed = True

    def moments(self, arithmetic: Arithmetic[T]) -> Iterator[T]:
        mean, deviation = self.arguments
        for n in itertools.count(1):
            yield arithmetic.convert(sympy.exp(n * mean + n**2 * deviation**2 / 2))

    def support(self) -> Support:
        mean, deviation = self.arguments
        return Support(ends=(sympy.exp(mean),), tails=(deviation**2,))

    def sample(self, variates: Variates) -> sympy.Expr:
        return sympy.exp(Normal(*self.arguments).sample(variates))

    def generators(self) -> tuple[sympy.Expr, ...]:
        mean, deviation = self.arguments
        return sympy.exp(mean), sympy.exp(deviation**2 / 2)


class Uniform(Law):
    words = ("low", "high")

    def moments(self, arithmetic: Arithmetic[T]) -> Iterator[T]:
        # The sum of low^j high^(n − j), since the usual quotient is 0/0 where the ends meet.
        low, total = arithmetic.convert(self.arguments[0]), arithmetic.convert(sympy.S.One)
        for n, power in enumerate(Fixed(self.arguments[1]).moments(arithmetic), 1):
            total = arithmetic.add(arithmetic.multiply(total, low), power)
            yield arithmetic.scaled(total, sympy.Rational(1, n + 1))

    def generating_function(self, z: sympy.Expr) -> sympy.Expr | None:
        low, high = self.arguments
        return sympy.exp(z * (low + high) / 2) * sympy.sinc(sympy.I * z * (high - low) / 2)

    def support(self) -> Support:
        return Support(ends=self.arguments)

    def sample(self, variates: Variates) -> sympy.Expr:
        low, high = self.arguments
        return low + (high - low) * variates.uniform()

    def conditions(self) -> list[Condition]:
        low, high = self.arguments
        return [Condition("high minus low of the uniform jumps", high - low)]


class Gamma(Law):
    """The mean is shape × scale."""

    words = ("shape", "scale")

    def moments(self, arithmetic: Arithmetic[T]) -> Iterator[T]:
        shape, scale = self.arguments
        current = arithmetic.convert(sympy.S.One)
        for n in itertools.count():
            current = arithmetic.scaled(arithmetic.scaled(current, scale), shape + n)
            yield current

    def generating_function(self, z: sympy.Expr) -> sympy.Expr | None:
        shape, scale = self.arguments
        return (1 - z * scale) ** -shape

    def tail_scales(self) -> tuple[sympy.Expr, ...]:
        return self.arguments[1:]

    def support(self) -> Support:
        shape, scale = self.arguments
        return Support(tails=(shape * scale,))

    def sample(self, variates: Variates) -> sympy.Expr:
        shape, scale = self.arguments
        return scale * variates.gamma(shape)

    def conditions(self) -> list[Condition]:
        named = zip(self.words, self.arguments, strict=True)
        return [Condition(f"the {word} of the gamma jumps", value) for word, value in named]


class DoubleExponential(Law):
    """Exponential upwards or downwards (Kou, Management Science 48, 2002). Both means are sizes."""

    words = ("probability of up", "mean up", "mean down")

    def moments(self, arithmetic: Arithmetic[T]) -> Iterator[T]:
        p, up, down = self.arguments
        sides = Exponential(up).moments(arithmetic), Exponential(-down).moments(arithmetic)
        for above, below in zip(*sides, strict=True):
            yield arithmetic.add(arithmetic.scaled(above, p), arithmetic.scaled(below, 1 - p))

    def generating_function(self, z: sympy.Expr) -> sympy.Expr | None:
        p, up, down = self.arguments
        return p / (1 - z * up) + (1 - p) / (1 + z * down)

    def tail_scales(self) -> tuple[sympy.Expr, ...]:
        _, up, down = self.arguments
        return up, -down

    def support(self) -> Support:
        p, up, down = self.arguments
        return Support(tails=(p * up, (p - 1) * down))

    def sample(self, variates: Variates) -> sympy.Expr:
        p, up, down = self.arguments
        rises = (1 + sympy.sign(p - variates.uniform(), evaluate=False)) / 2
        return (rises * up - (1 - rises) * down) * variates.exponential()

    def conditions(self) -> list[Condition]:
        p, up, down = self.arguments
        return [
            Condition("the probability of a jump up", p, high=1),
            Condition("the mean size of a jump up", up),
            Condition("the mean size of a jump down", down),
        ]


# The laws that a formula can name.
NAMED_LAWS: dict[str, type[Law]] = {
    "normal": Normal,
    "exponential": Exponential,
    "lognormal": Lognormal,
    "uniform": Uniform,
    "gamma": Gamma,
    "double_exponential": DoubleExponential,
}
EVERY_LAW: dict[str, type[Law]] = {**NAMED_LAWS, "fixed": Fixed, "moments": GivenMoments}
