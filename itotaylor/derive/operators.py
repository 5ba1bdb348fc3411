"""The operators L0 = ∂t + Σ D1_i ∂_i + Σ D2_ij ∂_i ∂_j and L^j = Σ σ_ij ∂_i."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import sympy

from itotaylor.algebra.convert import derivative, require_smooth, square_root, to_form
from itotaylor.algebra.form import ONE, ZERO, Form, common_ring, total
from itotaylor.algebra.kinks import KINKS
from itotaylor.algebra.structure import Monomial
from itotaylor.errors import InputError, ModelError, quoted
from itotaylor.limits import whole_number
from itotaylor.locking import exclusive
from itotaylor.model.correlation import noise_pairs
from itotaylor.model.formulas import Formula
from itotaylor.model.parts import Matrix
from itotaylor.model.sde import SDE


def require_model(sde: Any) -> None:
    if not isinstance(sde, SDE):
        raise InputError(f"Expected a model from SDE(...) or load_model(...); got {quoted(sde)}.")


def require_smooth_model(sde: Any) -> None:
    require_model(sde)
    kinked = (f for f in dict.fromkeys(sde.formulas) if f.has(*KINKS))
    for formula, variable in itertools.product(kinked, sde.variables):
        require_smooth(formula, variable)


class Operators:
    """The operators of one model, acting on forms.

    L0 is a sum of coefficients times ∂^α, where α counts derivatives in the states and then in
    the time. `keep` is passed on to `to_form`.
    """

    def __init__(self, sde: SDE, keep: Callable[[sympy.Expr], bool] | None = None) -> None:
        require_smooth_model(sde)
        self.sde, self._keep = sde, keep
        n = sde.dimension
        self._given = self._forms(sde.given_sigma or ())
        pairs = noise_pairs(sde.noises, sde.correlation)
        self._pairs = [(j, k, self.form(rho)) for j, k, rho in pairs]
        self.diffusion = [[self._diffusion(i, j) for j in range(n)] for i in range(n)]
        self.drift = [self._drift(i) for i in range(n)]
        terms = {self._alpha(n): ONE}
        for i in range(n):
            terms[self._alpha(i)] = self.drift[i]
            for j in range(i, n):
                terms[self._alpha(i, j)] = self.diffusion[i][j] * (1 if i == j else 2)
        self.ring = common_ring([*terms.values(), *map(Form.of, sde.states)])
        self.local = {alpha: c.within(self.ring) for alpha, c in terms.items() if c}
        self._jump_terms: dict[Monomial, Form] = {}

    def form(self, expr: sympy.Expr) -> Form:
        return to_form(expr, self._keep)

    def _forms(self, matrix: Matrix) -> list[list[Form]]:
        return [[self.form(entry) for entry in row] for row in matrix]

    def _alpha(self, *places: int) -> Monomial:
        return tuple(places.count(i) for i in range(self.sde.dimension + 1))

    def _diffusion(self, i: int, j: int) -> Form:
        if not self._given:
            return self.form(self.sde.diffusion[i][j])
        return self._covariation(self._given[i], self._given[j]) / 2

    def _covariation(self, row: list[Form], other: list[Form]) -> Form:
        """The factor of dt in (row · dW)(other · dW)."""
        return total(row[j] * other[k] * rho for j, k, rho in self._pairs if row[j] and other[k])

    def _drift(self, i: int) -> Form:
        # The correction is worked out again in the kernel, to share its generators with σ.
        sde = self.sde
        given = self.form(sde.given_drift[i])
        if sde.calculus == "ito":
            return given
        if not self._given:
            return given + derivative(self.diffusion[0][0], sde.states[0]) / 2
        induced = (
            self._covariation([derivative(entry, x) for entry in self._given[i]], row)
            for x, row in zip(sde.states, self._given, strict=True)
        )
        return given + total(induced) / 2

    @cached_property
    def sigma(self) -> list[list[Form]]:
        """The factors of independent noises. Given D2, they are lower triangular."""
        if self.sde.correlation is not None:
            return self._forms(self.sde.sigma or ())
        if self._given:
            return self._given
        n = self.sde.dimension
        rest = [list(row) for row in self.diffusion]
        sigma = [[ZERO] * n for _ in range(n)]
        for j in range(n):
            pivot, column = rest[j][j], [rest[i][j] for i in range(n)]
            if (pivot.as_fraction() or 0) < 0 or (not pivot and any(column[j:])):
                raise ModelError("The diffusion matrix is not positive semidefinite.")
            for i in range(j, n) if pivot else ():
                share = column[i] / pivot
                sigma[i][j] = share * square_root(pivot * 2)
                rest[i] = [entry - share * c for entry, c in zip(rest[i], column, strict=True)]
        return sigma

    def jump_terms(self, bound: Monomial) -> Iterator[tuple[Monomial, Form]]:
        """The terms rate × E[J^α]/α! that jumps add to L0, for α up to `bound`."""
        if (jumps := self.sde.jumps) is None:
            return
        for powers in itertools.product(*(range(b + 1) for b in bound[: self.sde.dimension])):
            alpha = (*powers, 0)
            if any(alpha) and alpha not in self._jump_terms:
                moments = (
                    size.moment(p) / math.factorial(p)
                    for size, p in zip(jumps.sizes, powers, strict=True)
                )
                self._jump_terms[alpha] = math.prod(moments, start=to_form(jumps.rate))
            if any(alpha) and self._jump_terms[alpha]:
                yield alpha, self._jump_terms[alpha]

    def jump_bound(self, form: Form) -> Monomial:
        """The highest derivative of the form that a jump brings in, for each state."""
        if self.sde.jumps is None:
            return ()
        bound = []
        for x in self.sde.states:
            moves = x in self.sde.jumping_states
            if moves and not form.is_polynomial_in([x]):
                raise ModelError(
                    f"With jumps, the coefficients and the observable must be polynomials in {x}: "
                    "the mean of any other function after a jump is no finite sum of moments. "
                    "`simulate` takes the model as it is."
                )
            bound.append(form.degree(x) if moves else 0)
        return tuple(bound)

    def generator(self, form: Form) -> Form:
        """L0 form."""
        known = {self._alpha(): form}

        def partial(alpha: Monomial) -> Form:
            if alpha not in known:
                i = next(i for i, count in enumerate(alpha) if count)
                lower = partial((*alpha[:i], alpha[i] - 1, *alpha[i + 1 :]))
                known[alpha] = derivative(lower, self.sde.variables[i])
            return known[alpha]

        terms = itertools.chain(self.local.items(), self.jump_terms(self.jump_bound(form)))
        return total(c * partial(alpha) for alpha, c in terms if partial(alpha))

    def noise(self, form: Form, j: int) -> Form:
        """L^j form, for j ≥ 1."""
        rows = zip(self.sigma, self.sde.states, strict=True)
        return total(row[j - 1] * derivative(form, x) for row, x in rows if row[j - 1])


@exclusive
def L0(sde: SDE, f: Formula) -> sympy.Expr:
    """The generator applied to f: ∂t f + D1 ∂x f + D2 ∂xx f, and the mean effect of jumps.

    >>> L0(SDE(drift="-a*x", diffusion="b"), "x^2")
    -2*a*x**2 + 2*b
    """
    operators = Operators(sde)
    return operators.generator(to_form(sde.read(f))).as_expr()


@exclusive
def L1(sde: SDE, f: Formula, noise: int = 1) -> sympy.Expr:
    """σ ∂x f, the factor of dW in df, for the noise with the given number.

    Correlated noises are first made of independent ones, by the lower triangular factor of ρ.

    >>> L1(SDE(drift="0", sigma="s*x"), "x^2")
    2*s*x**2
    """
    operators = Operators(sde)
    if whole_number(noise, "The number of the noise", least=1) > sde.noises:
        raise InputError(f"The model has {sde.noises} noise(s); got noise={noise}.")
    return operators.noise(to_form(sde.read(f)), noise).as_expr()
