"""Programs without any rounded constant, which can therefore run in any precision."""

from fractions import Fraction

from itotaylor.export.program import Node, Program

_EXACT_BITS = 53


class ExactProgram(Program):
    """A program whose constants are built from whole numbers that doubles hold exactly."""

    def constant(self, value: float | Fraction) -> Node:
        number = Fraction(value)
        if number < 0:
            return self.negate(self.constant(-number))
        if number.denominator > 1:
            parts = map(self.constant, number.as_integer_ratio())
            return self.divide(*parts)
        whole, shift = number.numerator, number.numerator.bit_length() // 2
        if whole <= 2**_EXACT_BITS:
            return super().constant(whole)
        high, low = divmod(whole, 2**shift)
        node = self.multiply(self.constant(high), self.power(self.constant(2), shift))
        return self.add(node, self.constant(low)) if low else node
