"""Eigenvalues of symmetric matrices, and the Pucci operators."""

from collections.abc import Sequence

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

    >>> fnl.pucci_plus(sp.diag(2, -1), 1, 3)
    5
    """
    return _pucci(M, low, high, 1)


def pucci_minus(M: sp.MatrixBase, low: Expression, high: Expression) -> sp.Expr:
    """Return Pucci's minimal operator, low · Σ λᵢ⁺ − high · Σ λᵢ⁻.

    It is the infimum of A : M over the matrices A with eigenvalues in [low, high].

    >>> fnl.pucci_minus(sp.diag(2, -1), 1, 3)
    -1
    """
    return _pucci(M, low, high, -1)


def _pucci(M: sp.MatrixBase, low: Expression, high: Expression, sense: int) -> sp.Expr:
    low, high = scalar_expression("low", low), scalar_expression("high", high)
    if low.is_negative or (high - low).is_negative or high.is_zero:
        raise ProblemError(
            f"The ellipticity constants must satisfy 0 ≤ low ≤ high and high > 0, not "
            f"low = {low} and high = {high}."
        )
    total = sum(sp.Abs(value, evaluate=value.is_number) for value in eigenvalues(M))
    low, spread = NonNegative(low), NonNegative(high - low)
    return (low + spread / 2) * M.trace() + sense * spread / 2 * total


def _decompose(ops: Operations, *matrix: Operand) -> Sequence[Operand]:
    """Three ascending eigenvalues, then the six stored entries of each one's projector.

    Cardano's formula loses half the digits of a double root, so it gives only the eigenvalue
    that lies apart. The other two come from what is left when that one is projected out.
    """
    m00, m01, m02, m11, m12, m22 = matrix
    identity = packed_identity(3)
    mean = (m00 + m11 + m22) / 3
    d00, d11 = ((m00 - m11) + (m00 - m22)) / 3, ((m11 - m00) + (m11 - m22)) / 3
    deviator = [d00, m01, m02, d11, m12, -d00 - d11]
    radius = ops.sqrt(_squared_norm(deviator) / 6)
    distinct = ops.lt(1e-140, radius)
    inverse = ops.where(distinct, 1 / ops.maximum(radius, 1e-140), 0.0)
    a, b, c, d, e, f = unit = [entry * inverse for entry in deviator]

    half_determinant = (a * (d * f - e * e) - b * (b * f - c * e) + c * (b * e - c * d)) / 2
    on_top = ops.le(0, half_determinant)
    angle = ops.acos(ops.minimum(ops.abs(half_determinant), 1.0)) / 3
    apart = ops.where(on_top, 2.0, -2.0) * ops.cos(angle)
    a, d, f = a - apart, d - apart, f - apart
    adjugate = [d * f - e * e, c * e - b * f, b * e - c * d, a * f - c * c, b * c - a * e]
    adjugate.append(a * d - b * b)
    trace = adjugate[0] + adjugate[3] + adjugate[5]
    projector = [entry / trace for entry in adjugate]

    plane = [one - entry for one, entry in zip(identity, projector, strict=True)]
    rest = [m - apart * (p - q / 2) for m, p, q in zip(unit, projector, plane, strict=True)]
    gap = ops.sqrt(_squared_norm(rest) / 2)
    # Below this gap the direction of `rest` is rounding noise; the pair then share the plane.
    inverse_gap = ops.where(ops.lt(1e-10, gap), 1 / ops.maximum(gap, 1e-10), 0.0)

    def eigenpair(value: Operand, entries: list[Operand]) -> list[Operand]:
        return [mean + radius * value, *entries]

    lower, upper = (
        eigenpair(
            -apart / 2 + side * gap,
            [(q + side * inverse_gap * r) / 2 for q, r in zip(plane, rest, strict=True)],
        )
        for side in (-1, 1)
    )
    alone = eigenpair(apart, projector)
    pairs = [
        [ops.where(on_top, yes, no) for yes, no in zip(first, second, strict=True)]
        for first, second in ((lower, alone), (upper, lower), (alone, upper))
    ]
    return [pair[0] for pair in pairs] + [entry for pair in pairs for entry in pair[1:]]


def _squared_norm(entries: Sequence[Operand]) -> Operand:
    return sum(n * entry * entry for n, entry in zip(multiplicities(3), entries, strict=True))


class Eigenvalue(Algorithm):
    """Eigenvalue(i, *upper triangle) is the i-th smallest eigenvalue of a 3 × 3 matrix."""

    compute = staticmethod(_decompose)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        index, *entries = self.args
        entry = argindex - 2
        return multiplicities(3)[entry] * Projector(6 * index + entry, *entries)

    def _latex(self, printer: Printer, exp: str | None = None) -> str:
        entries = ", ".join(printer._print(entry) for entry in self.args[1:])
        power = f"^{{{exp}}}" if exp else ""
        return rf"\lambda_{self.args[0] + 1}{power}\left({entries}\right)"


class Projector(Algorithm):
    """Projector(6 i + k, *upper triangle) is stored entry k of vᵢ ⊗ vᵢ."""

    compute = staticmethod(_decompose)
    first_result = 3
