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
    """The equation σ_order(matrix) = rhs, where σ_k is the k-th symmetric function of eigenvalues.

    In the methods, ``side`` is 1 for the convex branch and −1 for the concave one. ``factor``
    multiplies the right side, to make it compatible with the boundary conditions.

    Attributes:
        order: The k of σ_k. If it equals the dimension, σ_k is the determinant.
        matrix: stretch · M + A(p, u, x).
        rhs: The right side, which is free of M.
        stretch: 1, unless σ₂(M) is only a correction to a linear operator. It is then the size of
            that correction, and may vanish.
        excess: For such a correction, (σ₂(matrix) − rhs) / stretch, in a form that stays accurate
            as the stretch vanishes. Otherwise None.
        roots: If the user wrote a root of the operator, such as √det M = g, the values g. None of
            them may be negative.
    """

    order: int
    matrix: sp.ImmutableMatrix
    rhs: sp.Expr
    stretch: sp.Expr = sp.S.One
    excess: sp.Expr | None = None
    roots: tuple[sp.Expr, ...] = ()

    @property
    def name(self) -> str:
        """The name of this kind of equation, for messages."""
        return "Monge–Ampère" if self.order == self.matrix.rows else "σ₂"

    def literal_form(self, factor: sp.Expr) -> sp.Expr:
        """Return the polynomial residual (σ_order(matrix) − factor · rhs) / stretch."""
        if self.excess is not None:
            return self.excess + (1 - factor) * self.rhs / self.stretch
        return sigma(self.order, self.matrix) - factor * self.rhs

    def exact_for(self, M: sp.MatrixBase, factor: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
        """Return the Hessian that solves the equation, if M solves it with the factor on rhs.

        The result gives an expression for each stored entry of M.
        """
        change = (factor ** sp.Rational(-1, self.order) - 1) * self.matrix / self.stretch
        return dict(zip(pack(M), pack(M + change), strict=True))

    def admissible_rhs(self, side: int) -> sp.Expr:
        """Return the right side, signed so that this branch needs it to be non-negative."""
        return side**self.order * self.rhs

    def wrong_sign(self, branch: str | None, where: str) -> str:
        """Return the message for a right side that is not admissible at the place ``where``."""
        sign = "positive, not negative," if branch == "concave" and self.order % 2 else "negative"
        return (
            f"The right side of this {self.name} equation is {sign} at {where}, so it has no "
            f"{branch or 'convex'} solution and is not elliptic there. Check the sign of the data."
        )

    def elliptic_form(self, side: int, factor: sp.Expr) -> sp.Expr:
        """Return the operator G, which is elliptic for every M and vanishes on this branch."""
        # An iterate may make a right side in p or u negative; the solution is checked later.
        f = factor * sp.Max(self.admissible_rhs(side), 0, evaluate=False)
        d, matrix = self.matrix.rows, self.matrix
        if self.order == 1:
            return matrix[0, 0] - side * f
        if self.order == 3:
            low, middle, high = eigenvalues(side * matrix)
            return side * (low - CubicRoot(0, middle - low, high - low, f))
        # For σ₂, t solves a quadratic equation in the mean and the spread of the eigenvalues.
        spread = sum(
            (matrix[i, i] - matrix[j, j]) ** 2 / (2 * d) + matrix[i, j] ** 2
            for i, j in upper_indices(d)
            if i < j
        )
        mean = matrix.trace() / d
        radius = side * sp.sqrt((spread + f) / math.comb(d, 2))
        if self.excess is None:
            return mean - radius
        # Each arm is the form of one root of a quadratic in which nothing cancels.
        near = self.literal_form(factor) / (math.comb(d, 2) * (mean + radius))
        return IfPositive(side * mean, near, (mean - radius) / self.stretch)


def side_of(branch: str | None) -> int:
    """Return −1 for the concave branch, and 1 for the convex one, which is the default."""
    return -1 if branch == "concave" else 1


def _solve_cubic(ops: Operations, a: Operand, b: Operand, f: Operand) -> Sequence[Operand]:
    """Return the s ≥ 0 with s (s + a)(s + b) = f, and its derivatives by a, b and f."""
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
    """CubicRoot(0, a, b, f) is the s ≥ 0 with s (s + a)(s + b) = f.

    With 1, 2 or 3 in place of 0, the node is the derivative of s by a, b or f.
    """

    compute = staticmethod(_solve_cubic)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """Return the derivative of the root by a, b or f."""
        return CubicRoot(argindex - 1, *self.args[1:])


def sigma(order: int, matrix: sp.MatrixBase) -> sp.Expr:
    """Return σ_order of a symmetric matrix: the sum of its principal minors of that order."""
    if order == 1:
        return matrix.trace()
    if order == 2:
        pairs = upper_indices(matrix.rows)
        return sum(matrix[i, i] * matrix[j, j] - matrix[i, j] ** 2 for i, j in pairs if i < j)
    a, b, c, d, e, f = pack(matrix)
    return a * d * f + 2 * b * c * e - a * e**2 - d * c**2 - f * b**2
