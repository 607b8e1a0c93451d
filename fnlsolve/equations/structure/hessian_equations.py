"""Monge–Ampère and σ₂ equations, in a form that is elliptic for every M.

σ_k(M + A) = f is elliptic only on a cone of matrices. It has the same admissible solutions as
G(M) = 0, where G(M) is the least t with σ_k(M + A − tI) = f, and G is elliptic everywhere.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from fnlsolve.symbolic.aliases import Operand, Operations
from fnlsolve.symbolic.nodes import Algorithm, IfPositive
from fnlsolve.symbolic.spectral import eigenvalues
from fnlsolve.symbolic.variables import pack, upper_indices


@dataclass(frozen=True)
class HessianEquation:
    """σ_order(matrix) = rhs, where matrix is stretch · M + A(p, u, x) and rhs is free of M.

    The stretch is 1 unless σ₂(M) is only a correction to a linear operator. It is then the size
    of that correction, and may vanish. ``excess`` is (σ₂(matrix) − rhs) / stretch, which does not.
    """

    order: int
    matrix: sp.ImmutableMatrix
    rhs: sp.Expr
    stretch: sp.Expr = sp.S.One
    excess: sp.Expr | None = None
    # What a root around the operator was set equal to. None of these may be negative.
    roots: tuple[sp.Expr, ...] = ()

    @property
    def name(self) -> str:
        return "Monge–Ampère" if self.order == self.matrix.rows else "σ₂"

    def literal_form(self, factor: sp.Expr) -> sp.Expr:
        if self.excess is not None:
            return self.excess + (1 - factor) * self.rhs / self.stretch
        return sigma(self.order, self.matrix) - factor * self.rhs

    def exact_for(self, M: sp.MatrixBase, factor: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
        """The Hessian at which the equation holds, if at M it holds with this factor on rhs."""
        change = (factor ** sp.Rational(-1, self.order) - 1) * self.matrix / self.stretch
        return dict(zip(pack(M), pack(M + change), strict=True))

    def admissible_rhs(self, side: int) -> sp.Expr:
        """What must not be negative on the convex (+1) or the concave (−1) side."""
        return side**self.order * self.rhs

    def wrong_sign(self, branch: str | None, where: str) -> str:
        """The message for a right side that is not admissible."""
        sign = "positive, not negative," if branch == "concave" and self.order % 2 else "negative"
        return (
            f"The right side of this {self.name} equation is {sign} at {where}, so it has no "
            f"{branch or 'convex'} solution and is not elliptic there. Check the sign of the data."
        )

    def elliptic_form(self, side: int, factor: sp.Expr) -> sp.Expr:
        # An iterate may make a right side in p or u negative; the solution is checked later.
        f = factor * sp.Max(self.admissible_rhs(side), 0, evaluate=False)
        d, matrix = self.matrix.rows, self.matrix
        if self.order == 1:
            return matrix[0, 0] - side * f
        if self.order == 3:
            low, middle, high = eigenvalues(side * matrix)
            return side * (low - CubicRoot(0, middle - low, high - low, f))
        spread = sum(
            (matrix[i, i] - matrix[j, j]) ** 2 / (2 * d) + matrix[i, j] ** 2
            for i, j in upper_indices(d)
            if i < j
        )
        mean, radius = matrix.trace() / d, side * sp.sqrt((spread + f) / math.comb(d, 2))
        if self.excess is None:
            return mean - radius
        # Each arm is the form of one root of a quadratic in which nothing cancels.
        near = self.literal_form(factor) / (math.comb(d, 2) * (mean + radius))
        return IfPositive(side * mean, near, (mean - radius) / self.stretch)


def _solve_cubic(ops: Operations, a: Operand, b: Operand, f: Operand) -> Sequence[Operand]:
    # Newton's method from an upper bound within a factor of three. Unlike Cardano's formula,
    # it keeps its accuracy as f, a or b vanish.
    tiny = 1e-90
    a, b = ops.maximum(a, tiny), ops.maximum(b, tiny)
    s = ops.minimum(ops.power(f, 1 / 3), ops.minimum(ops.sqrt(f / b), f / (a * b)))
    for _ in range(6):
        s = s - (s * (s + a) * (s + b) - f) / (s * (3 * s + 2 * (a + b)) + a * b)
    s = ops.maximum(s, 1e-50)
    slope = s * (3 * s + 2 * (a + b)) + a * b
    return [s, -s * (s + b) / slope, -s * (s + a) / slope, 1 / slope]


class CubicRoot(Algorithm):
    """CubicRoot(0, a, b, f) is the s ≥ 0 with s (s + a)(s + b) = f; results 1 to 3 its slopes."""

    compute = staticmethod(_solve_cubic)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return CubicRoot(argindex - 1, *self.args[1:])


def sigma(order: int, matrix: sp.MatrixBase) -> sp.Expr:
    if order == 1:
        return matrix.trace()
    if order == 2:
        pairs = upper_indices(matrix.rows)
        return sum(matrix[i, i] * matrix[j, j] - matrix[i, j] ** 2 for i, j in pairs if i < j)
    a, b, c, d, e, f = pack(matrix)
    return a * d * f + 2 * b * c * e - a * e**2 - d * c**2 - f * b**2
