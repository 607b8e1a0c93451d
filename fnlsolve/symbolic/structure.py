"""Recognise Monge–Ampère and σ₂ equations, and make them elliptic for every M.

σ_k(M + A) = f is elliptic only on a cone of matrices. It has the same admissible solutions as
G(M) = 0, where G(M) is the least t with σ_k(M + A − tI) = f, and G is elliptic everywhere.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from fnlsolve.symbolic.aliases import (
    Operand,
    Operations,
)
from fnlsolve.symbolic.nodes import Algorithm
from fnlsolve.symbolic.rewriting import outermost, substitute
from fnlsolve.symbolic.spectral import Eigenvalue, eigenvalues
from fnlsolve.symbolic.variables import pack, unpack, upper_indices


@dataclass(frozen=True)
class HessianEquation:
    """σ_order(matrix) = rhs, where matrix is M + A(p, u, x) and rhs is free of M."""

    order: int
    matrix: sp.ImmutableMatrix
    rhs: sp.Expr

    @property
    def name(self) -> str:
        return "Monge–Ampère" if self.order == self.matrix.rows else "σ₂"

    def literal_form(self, factor: sp.Expr) -> sp.Expr:
        return _sigma(self.order, self.matrix) - factor * self.rhs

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
        if self.order == 3:
            low, middle, high = eigenvalues(side * matrix)
            return side * (low - CubicRoot(0, middle - low, high - low, f))
        spread = sum(
            (matrix[i, i] - matrix[j, j]) ** 2 / (2 * d) + matrix[i, j] ** 2
            for i, j in upper_indices(d)
            if i < j
        )
        return matrix.trace() / d - side * sp.sqrt((spread + f) / math.comb(d, 2))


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


@lru_cache(maxsize=32)
def recognise(residual: sp.Expr, M: sp.ImmutableMatrix) -> HessianEquation | None:
    """Write residual = 0 as a HessianEquation, if it is one."""
    if M.rows == 1:
        return None
    entries = pack(M)
    data, operator = _without_wrappers(residual, entries)
    frozen: dict[sp.Expr, sp.Symbol] = {}
    operator = _freeze(_invariants_for_eigenvalues(operator), set(entries), frozen)
    if operator.atoms(sp.Function) or not operator.free_symbols & set(entries):
        return None
    operator = sp.expand(sp.nsimplify(operator, rational=True))
    if not operator.is_polynomial(*entries):
        return None
    polynomial = sp.Poly(operator, *entries)
    order = polynomial.total_degree()
    if not 2 <= order <= M.rows:
        return None

    scale, scaled_shift = _leading_coefficients(polynomial, M, order)
    if scale == 0:
        return None
    # Multiplied through by the scale, so that everything stays a polynomial.
    model = sp.expand(_sigma(order, scale * M + scaled_shift))
    mismatch = sp.expand(model - scale ** (order - 1) * operator)
    constant, varying = mismatch.as_independent(*entries, as_Add=True)
    if _largest_coefficient(varying) > 1e-12 * _largest_coefficient(model):
        return None

    thaw = {symbol: part for part, symbol in frozen.items()}
    shift = (scaled_shift / scale).applyfunc(sp.cancel)
    rhs = substitute(sp.cancel(constant / scale**order), thaw)
    rhs -= data / substitute(sp.factor(scale), thaw)
    return HessianEquation(order, M + shift.applyfunc(lambda entry: substitute(entry, thaw)), rhs)


def _sigma(order: int, matrix: sp.MatrixBase) -> sp.Expr:
    if order == 1:
        return matrix.trace()
    if order == 2:
        pairs = upper_indices(matrix.rows)
        return sum(matrix[i, i] * matrix[j, j] - matrix[i, j] ** 2 for i, j in pairs if i < j)
    a, b, c, d, e, f = pack(matrix)
    return a * d * f + 2 * b * c * e - a * e**2 - d * c**2 - f * b**2


def _leading_coefficients(
    polynomial: sp.Poly, M: sp.ImmutableMatrix, order: int
) -> tuple[sp.Expr, sp.Matrix]:
    """The c and the c A for which the polynomial could be c σ_order(M + A) + constant."""
    d, coefficient = M.rows, polynomial.coeff_monomial
    if order == 2:
        linear = sp.Matrix(d, d, lambda i, j: coefficient(M[i, j]) / (1 if i == j else 2))
        return coefficient(M[0, 0] * M[1, 1]), linear.trace() / (d - 1) * sp.eye(d) - linear

    def shift(i: int, j: int) -> sp.Expr:
        if i == j:
            return coefficient(M[i - 1, i - 1] * M[i - 2, i - 2])
        return -coefficient(M[i, j] * M[3 - i - j, 3 - i - j]) / 2

    return coefficient(M[0, 0] * M[1, 1] * M[2, 2]), sp.Matrix(3, 3, shift)


def _without_wrappers(residual: sp.Expr, entries: list[sp.Symbol]) -> tuple[sp.Expr, sp.Expr]:
    """Split into (data, operator), undoing a log, exp or power around the operator."""
    data, operator = residual.as_independent(*entries, as_Add=True)
    factor, core = operator.as_independent(*entries, as_Add=False)
    value = -data / factor
    if isinstance(core, sp.log):
        return _without_wrappers(core.args[0] - sp.exp(value), entries)
    if isinstance(core, sp.exp):
        return _without_wrappers(core.args[0] - sp.log(value), entries)
    if core.is_Pow and not core.exp.has(*entries) and not core.exp.is_even:
        # Keeps the sign, so that a negative right side is still refused.
        root = sp.sign(value, evaluate=False) * sp.Abs(value, evaluate=False) ** (1 / core.exp)
        return _without_wrappers(core.base - root, entries)
    return -value, core


def _invariants_for_eigenvalues(operator: sp.Expr) -> sp.Expr:
    """Turn a symmetric polynomial in three eigenvalues into one in the matrix's entries."""
    nodes = outermost([operator], Eigenvalue)
    if len(nodes) != 3 or len({node.args[1:] for node in nodes}) != 1:
        return operator
    symbols = sp.symbols("l:3", cls=sp.Dummy)
    plain = substitute(operator, dict(zip(nodes, symbols, strict=True)))
    if not plain.is_polynomial(*symbols):
        return operator
    symmetric, rest, names = sp.symmetrize(
        plain, *symbols, formal=True, symbols=sp.numbered_symbols(cls=sp.Dummy)
    )
    if rest != 0:
        return operator
    matrix = sp.Matrix(unpack(nodes[0].args[1:]))
    return substitute(symmetric, {name: _sigma(k, matrix) for k, (name, _) in enumerate(names, 1)})


def _freeze(node: sp.Expr, entries: set[sp.Symbol], frozen: dict[sp.Expr, sp.Symbol]) -> sp.Expr:
    """Hide the non-polynomial parts that are free of M behind symbols."""
    if node.is_Symbol or node.is_Number:
        return node
    if node.is_Add or node.is_Mul:
        return node.func(*[_freeze(arg, entries, frozen) for arg in node.args])
    has_hessian = bool(node.free_symbols & entries)
    if node.is_Pow and node.exp.is_Number and (has_hessian or node.exp.is_Integer and node.exp > 0):
        return _freeze(node.base, entries, frozen) ** node.exp
    if has_hessian:
        return sp.Function("opaque")(*entries)
    unit, power = _as_power(node)
    return frozen.setdefault(unit, sp.Dummy(real=True)) ** power


def _as_power(node: sp.Expr) -> tuple[sp.Expr, int]:
    """Expanding a determinant turns g · g into exp(2 a) or b⁻², which must still read as g²."""
    if isinstance(node, sp.exp):
        count, argument = node.args[0].as_content_primitive()
        if count.is_Integer and count <= 3:
            return sp.exp(argument), int(count)
    if node.is_Pow and node.exp.is_Rational:
        return node.base ** sp.Rational(sp.sign(node.exp), node.exp.q), abs(node.exp.p)
    return node, 1


def _largest_coefficient(expr: sp.Expr) -> float:
    return max(abs(float(term.as_coeff_Mul()[0])) for term in sp.Add.make_args(expr))
