"""The normal law that a step tends to as τ → 0, and the coordinates in which it is diagonal.

A state with noise of its own moves by τ^(1/2). One that the noise reaches through the drift of k
others moves by τ^(k + 1/2), as in Kolmogorov's example of a position and its velocity. Twice this
power is the weight of the coordinate.

The formulas stay as they were typed, since multiplied out they could cancel in floating point.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy
from sympy import ImmutableMatrix as Matrix
from sympy.core.function import AppliedUndef

from itotaylor.algebra.balls import is_hidden_zero
from itotaylor.algebra.convert import to_form
from itotaylor.algebra.form import Form
from itotaylor.algebra.structure import factored
from itotaylor.errors import ModelError, listed
from itotaylor.model.sde import SDE


@dataclass(frozen=True)
class Gaussian:
    """The leading law of a step. Its coordinates go by rising weight, and all is for τ = 1.

    `adapted` takes the increments of the states to combinations of one weight each, and `restored`
    takes them back. `centre` holds, for each combination, the coefficients of τ, τ², ... along the
    path without noise. What is left is `mixing` times independent residuals with the `variances`.
    To leading order the residuals have the drift `shift` times themselves, and the `diffusion`.
    """

    weights: tuple[int, ...]
    places: tuple[int, ...]  # the state that each coordinate stands for
    adapted: Matrix
    restored: Matrix
    centre: tuple[tuple[sympy.Expr, ...], ...]
    mixing: Matrix
    unmixing: Matrix
    variances: tuple[sympy.Expr, ...]
    shift: Matrix
    diffusion: Matrix

    def lag_between(self, i: int, j: int, lag: sympy.Expr) -> sympy.Expr:
        """The power of the lag by which coordinate i is smaller than coordinate j."""
        return lag ** ((self.weights[i] - self.weights[j]) // 2)

    def residual(
        self, i: int, steps: Sequence[sympy.Expr], earlier: Sequence[sympy.Expr], lag: sympy.Expr
    ) -> list[sympy.Expr]:
        """The terms of residual i, from the increments of the states and the earlier residuals."""
        own = self.places[i]
        others = (self.adapted[i, j] * step for j, step in enumerate(steps) if j != own)
        path = (-c * lag**k for k, c in enumerate(self.centre[i], 1))
        explained = (
            -self.mixing[i, j] * self.lag_between(i, j, lag) * earlier[j] for j in range(i)
        )
        return [term for term in (steps[own], *others, *path, *explained) if term != 0]

    def spreads(self, lag: sympy.Expr) -> list[sympy.Expr]:
        """The variance of each residual at this lag."""
        return [v * lag**w for v, w in zip(self.variances, self.weights, strict=True)]

    def formulas(self) -> list[sympy.Expr]:
        """All that the residuals and their variances are made of."""
        centre = (c for row in self.centre for c in row)
        return [*self.adapted, *centre, *self.mixing, *self.variances]


def vanishes(form: Form) -> bool:
    """Whether a form is 0, if only by an identity such as sin² + cos² = 1."""
    specified = not any(g.base.atoms(AppliedUndef) for g in form.generators)
    return not form or (specified and is_hidden_zero(form))


def _tidy(expr: sympy.Expr) -> sympy.Expr:
    """Exactly 0 if the formula vanishes, and in factors if that is shorter."""
    if vanishes(form := to_form(expr)):
        return sympy.S.Zero
    return min(expr, sympy.factor_terms(expr), factored(form), key=sympy.count_ops)


def _product(*matrices: Matrix) -> Matrix:
    result, *rest = matrices
    for matrix in rest:
        result = (result * matrix).applyfunc(_tidy)
    return result


def _inverse(lower: Matrix) -> Matrix:
    """The inverse of a lower triangular matrix with ones on its diagonal."""
    rows: list[Matrix] = []
    for i in range(lower.rows):
        row = Matrix(sympy.eye(lower.rows).row(i))
        rows.append(sum((-lower[i, j] * rows[j] for j in range(i)), row).applyfunc(_tidy))
    return Matrix.vstack(*rows)


def _filtration(sde: SDE, jacobian: Matrix) -> list[tuple[int, int, Matrix]]:
    """Each coordinate's weight, its state, and its row of factors of the increments.

    The noise acts along the columns of D2, and the drift carries it on to their images under the
    Jacobian. A coordinate of a later weight is blind to all the earlier directions.
    """
    waiting = {i: Matrix(sympy.eye(sde.dimension).row(i)) for i in range(sde.dimension)}
    found: list[tuple[int, int, Matrix]] = []
    directions, weight = [Matrix(column) for column in sde.diffusion], 1
    while waiting:
        before, reached = dict(waiting), []
        for direction in directions:
            shares = {i: _product(row, direction)[0] for i, row in waiting.items()}
            if (pivot := next((i for i, share in shares.items() if share != 0), None)) is not None:
                row = waiting.pop(pivot)
                for i, other in waiting.items():
                    waiting[i] = (other - row * shares[i] / shares[pivot]).applyfunc(_tidy)
                found.append((weight, pivot, before[pivot]))
                reached.append(direction)
        if not reached:
            names = listed(sde.states[i] for i in waiting)
            raise ModelError(
                f"The step has no density: the diffusion is singular, and no noise reaches {names} "
                "independently of the other states, either directly or through the drift."
            )
        directions, weight = [_product(jacobian, d) for d in reached], weight + 2
    return sorted(found, key=lambda entry: entry[:2])


def _covariance(weights: Sequence[int], chain: Matrix, diffusion: Matrix) -> Matrix:
    """The solution of Lyapunov's equation that is homogeneous in τ."""
    n = len(weights)
    found = sympy.zeros(n, n)
    for i in range(n):
        for j in range(i + 1):
            carried = sum(chain[i, k] * found[k, j] + chain[j, k] * found[i, k] for k in range(n))
            rate = carried + 2 * diffusion[i, j]
            found[i, j] = found[j, i] = _tidy(2 * rate / (weights[i] + weights[j]))
    return Matrix(found)


def _decomposed(covariance: Matrix) -> tuple[Matrix, tuple[sympy.Expr, ...]]:
    """L and the diagonal of Λ in L Λ Lᵀ."""
    n, rest = covariance.rows, covariance.as_mutable()
    lower, pivots = sympy.eye(n), []
    for j in range(n):
        pivots.append(rest[j, j])
        if pivots[j].is_number and not pivots[j] > 0:
            raise ModelError("The diffusion matrix is not positive semidefinite.")
        for i in range(j + 1, n):
            lower[i, j] = _tidy(rest[i, j] / pivots[j])
            for k in range(j + 1, i + 1):
                rest[i, k] = _tidy(rest[i, k] - lower[i, j] * rest[k, j])
    return Matrix(lower), tuple(pivots)


def leading_gaussian(sde: SDE) -> Gaussian:
    """The law of the step at short lags, wherever its variances are positive."""
    n, (rate, *_), ((noise, *_), *_) = sde.dimension, sde.drift, sde.diffusion
    if n == 1 and not noise.is_number and not vanishes(to_form(noise)):
        # SymPy's matrices would take longer than all the terms.
        one, zero, diffusion = (Matrix(1, 1, [entry]) for entry in (1, 0, noise))
        return Gaussian((1,), (0,), one, one, ((rate,),), one, one, (2 * noise,), zero, diffusion)
    drift = Matrix(sde.drift)
    jacobian = drift.jacobian(sde.states)
    weights, places, rows = zip(*_filtration(sde, jacobian), strict=True)
    adapted, order = Matrix.vstack(*rows), Matrix(n, n, lambda i, j: int(places[j] == i))
    restored = order * _inverse(adapted * order)

    path = [drift]
    for k in range(2, (max(weights) + 3) // 2):
        path.append((path[-1].jacobian(sde.states) * drift + path[-1].diff(sde.time)) / k)
    centre = tuple(
        tuple(_product(row, term)[0] for term in path[: (weight + 1) // 2])
        for row, weight in zip(rows, weights, strict=True)
    )

    # Only the drift that feeds each weight from the one before it counts at the leading order.
    chain = Matrix.zeros(n, n)
    if max(weights) > 1:
        coupling = _product(adapted, jacobian, restored)
        chain = Matrix(n, n, lambda i, j: coupling[i, j] * int(weights[i] == weights[j] + 2))
    diffusion = _product(adapted, Matrix(sde.diffusion), adapted.T)
    mixing, variances = _decomposed(_covariance(weights, chain, diffusion))
    unmixing = _inverse(mixing)
    return Gaussian(
        weights,
        places,
        adapted,
        restored,
        centre,
        mixing,
        unmixing,
        variances,
        _product(unmixing, chain, mixing),
        _product(unmixing, diffusion, unmixing.T),
    )
