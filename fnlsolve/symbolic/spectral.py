"""Eigenvalues of symmetric matrices, and the Pucci operators."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp
from sympy.printing.printer import Printer

from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.aliases import Expression, Operand, Operations
from fnlsolve.symbolic.nodes import Algorithm, NonNegative
from fnlsolve.symbolic.rewriting import scalar_expression
from fnlsolve.symbolic.variables import multiplicities, pack, packed_identity


def eigenvalues(M: sp.MatrixBase) -> list[sp.Expr]:
    """Return the eigenvalues λ₁ ≤ … ≤ λ_d of a symmetric matrix, for use inside F.

    Their derivatives are finite where eigenvalues coincide.

    Args:
        M: A symmetric SymPy matrix with 1, 2 or 3 rows.

    Returns:
        One expression for each eigenvalue, in ascending order.

    Raises:
        ProblemError: M is not such a matrix.

    >>> smallest, largest = fnl.eigenvalues(M)
    >>> F = 3 * largest + smallest
    """
    if not isinstance(M, sp.MatrixBase) or not M.is_square or not 1 <= M.rows <= 3:
        raise ProblemError("eigenvalues needs a square SymPy matrix with 1, 2 or 3 rows.")
    if not M.is_symmetric():
        raise ProblemError("eigenvalues needs a symmetric matrix; try (A + A.T) / 2.")
    if M.rows == 1:
        return [M[0, 0]]
    if M.rows == 2:
        radius = sp.sqrt((M[0, 0] - M[1, 1]) ** 2 + 4 * M[0, 1] ** 2) / 2
        return [M.trace() / 2 - radius, M.trace() / 2 + radius]
    return [Eigenvalue(index, *pack(M)) for index in range(3)]


def pucci_plus(M: sp.MatrixBase, low: Expression, high: Expression) -> sp.Expr:
    """Return Pucci's maximal operator, high · Σ λᵢ⁺ − low · Σ λᵢ⁻.

    It is the supremum of A : M over the matrices A with eigenvalues in [low, high].

    Args:
        M: A symmetric SymPy matrix with 1, 2 or 3 rows, whose eigenvalues are the λᵢ.
        low: The lower ellipticity constant: a number, or an expression.
        high: The upper ellipticity constant.

    Returns:
        A scalar expression, for use inside F.

    Raises:
        ProblemError: M is not such a matrix, or the constants are known not to satisfy 0 ≤ low ≤
            high and high > 0.

    >>> fnl.pucci_plus(sp.diag(2, -1), 1, 3)
    5
    """
    return _pucci(M, low, high, 1)


def pucci_minus(M: sp.MatrixBase, low: Expression, high: Expression) -> sp.Expr:
    """Return Pucci's minimal operator, low · Σ λᵢ⁺ − high · Σ λᵢ⁻.

    It is the infimum of A : M over the matrices A with eigenvalues in [low, high].

    Args:
        M: A symmetric SymPy matrix with 1, 2 or 3 rows, whose eigenvalues are the λᵢ.
        low: The lower ellipticity constant: a number, or an expression.
        high: The upper ellipticity constant.

    Returns:
        A scalar expression, for use inside F.

    Raises:
        ProblemError: M is not such a matrix, or the constants are known not to satisfy 0 ≤ low ≤
            high and high > 0.

    >>> fnl.pucci_minus(sp.diag(2, -1), 1, 3)
    -1
    """
    return _pucci(M, low, high, -1)


def _pucci(M: sp.MatrixBase, low: Expression, high: Expression, sense: int) -> sp.Expr:
    """The maximal operator if ``sense`` is 1, and the minimal one if it is −1."""
    low, high = scalar_expression("low", low), scalar_expression("high", high)
    if low.is_negative or (high - low).is_negative or high.is_zero:
        raise ProblemError(
            f"The ellipticity constants must satisfy 0 ≤ low ≤ high and high > 0, not "
            f"low = {low} and high = {high}."
        )
    total = sum(sp.Abs(value, evaluate=value.is_number) for value in eigenvalues(M))
    low, spread = NonNegative(low), NonNegative(high - low)
    return (low + spread / 2) * M.trace() + sense * spread / 2 * total


class _Eigenpair(NamedTuple):
    """An eigenvalue, and the stored entries of the projector v ⊗ v onto its eigenvector."""

    value: Operand
    projector: list[Operand]


def _decompose(ops: Operations, *matrix: Operand) -> Sequence[Operand]:
    """Return a 3 × 3 matrix's ascending eigenvalues, then the stored entries of each projector.

    Cardano's formula loses half the digits of a double root, so it gives only the eigenvalue
    that lies apart. The other two come from what is left when that one is projected out.
    """
    # Shift and scale the matrix to mean + radius · unit, where unit has no trace.
    m00, m01, m02, m11, m12, m22 = matrix
    identity = packed_identity(3)
    mean = (m00 + m11 + m22) / 3
    d00, d11 = ((m00 - m11) + (m00 - m22)) / 3, ((m11 - m00) + (m11 - m22)) / 3
    deviator = [d00, m01, m02, d11, m12, -d00 - d11]
    radius = ops.sqrt(_squared_norm(deviator) / 6)
    distinct = ops.lt(1e-140, radius)
    inverse = ops.where(distinct, 1 / ops.maximum(radius, 1e-140), 0.0)
    a, b, c, d, e, f = unit = [entry * inverse for entry in deviator]

    # The eigenvalue of unit that lies apart is the largest if the determinant is positive.
    half_determinant = (a * (d * f - e * e) - b * (b * f - c * e) + c * (b * e - c * d)) / 2
    is_largest = ops.le(0, half_determinant)
    angle = ops.acos(ops.minimum(ops.abs(half_determinant), 1.0)) / 3
    apart = ops.where(is_largest, 2.0, -2.0) * ops.cos(angle)

    # Its projector is a multiple of the adjugate of unit − apart · I.
    a, d, f = a - apart, d - apart, f - apart
    adj00, adj01, adj02 = d * f - e * e, c * e - b * f, b * e - c * d
    adj11, adj12, adj22 = a * f - c * c, b * c - a * e, a * d - b * b
    trace = adj00 + adj11 + adj22
    projector = [entry / trace for entry in (adj00, adj01, adj02, adj11, adj12, adj22)]

    # The other two eigenvalues are −apart / 2 ± gap, with eigenvectors in the orthogonal plane.
    plane = [one - entry for one, entry in zip(identity, projector, strict=True)]
    rest = [m - apart * (p - q / 2) for m, p, q in zip(unit, projector, plane, strict=True)]
    gap = ops.sqrt(_squared_norm(rest) / 2)
    # Below this gap the direction of `rest` is rounding noise; the pair then share the plane.
    inverse_gap = ops.where(ops.lt(1e-10, gap), 1 / ops.maximum(gap, 1e-10), 0.0)

    def in_plane(side: int) -> _Eigenpair:
        value = -apart / 2 + side * gap
        entries = [(q + side * inverse_gap * r) / 2 for q, r in zip(plane, rest, strict=True)]
        return _Eigenpair(mean + radius * value, entries)

    lower, upper = in_plane(-1), in_plane(1)
    alone = _Eigenpair(mean + radius * apart, projector)
    ascending = [
        _select(ops, is_largest, lower, alone),
        _select(ops, is_largest, upper, lower),
        _select(ops, is_largest, alone, upper),
    ]
    values = [pair.value for pair in ascending]
    return values + [entry for pair in ascending for entry in pair.projector]


def _select(ops: Operations, test: Operand, yes: _Eigenpair, no: _Eigenpair) -> _Eigenpair:
    value = ops.where(test, yes.value, no.value)
    entries = zip(yes.projector, no.projector, strict=True)
    return _Eigenpair(value, [ops.where(test, *pair) for pair in entries])


def _squared_norm(entries: Sequence[Operand]) -> Operand:
    """The squared Frobenius norm of a symmetric 3 × 3 matrix, from its stored entries."""
    return sum(n * entry * entry for n, entry in zip(multiplicities(3), entries, strict=True))


class Eigenvalue(Algorithm):
    """Eigenvalue(i, *upper triangle) is the i-th smallest eigenvalue of a 3 × 3 matrix."""

    compute = staticmethod(_decompose)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        """Return the derivative by one stored entry, from dλᵢ = (vᵢ ⊗ vᵢ) : dM."""
        index, *entries = self.args
        entry = argindex - 2  # SymPy counts from 1, and the first argument is the index.
        return multiplicities(3)[entry] * Projector(6 * index + entry, *entries)

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        entries = ", ".join(printer._print(entry) for entry in self.args[1:])
        power = f"^{{{exp}}}" if exp else ""
        return rf"\lambda_{self.args[0] + 1}{power}\left({entries}\right)"


class Projector(Algorithm):
    """Projector(6 i + k, *upper triangle) is stored entry k of vᵢ ⊗ vᵢ, for the eigenvector vᵢ."""

    compute = staticmethod(_decompose)
    first_result = 3
