"""Derivatives that stay finite at kinks.

At a kink these pick one generalised derivative, which is what semismooth Newton needs. SymPy's
own would give DiracDelta for a jump, and 0/0 for the root of a sum of squares.
"""

from collections.abc import Callable
from functools import cache, singledispatch

import sympy as sp

from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.aliases import NO_DERIVATIVE, Expression
from fnlsolve.symbolic.nodes import GridValue, IfPositive, IntegralOver, SlopeOf
from fnlsolve.symbolic.rewriting import complete_squares, for_users, scalar_expression
from fnlsolve.symbolic.special import dividend_and_modulus
from fnlsolve.symbolic.spectral_derivatives import with_formula
from fnlsolve.symbolic.variables import multiplicities, pack, unpack, variables

# Returns the derivative of a subexpression, by the symbol that ``derivative`` was given.
Differentiate = Callable[[sp.Expr], sp.Expr]


def jacobian(F: Expression, M: sp.MatrixBase) -> sp.Matrix:
    """Return F′ = ∂F/∂M, the symmetric matrix with dF = F′ : dM.

    M[0, 1] and M[1, 0] are one symbol, so off the diagonal F′ is half the plain derivative.
    With the column p in place of M, return the column ∂F/∂p; with u, the scalar ∂F/∂u.

    Args:
        F: A scalar SymPy expression.
        M: The M, p or u of ``variables(d)``.

    Returns:
        The derivative, in the shape of the second argument. At a kink it is one of the generalised
        derivatives. If F is a function of the eigenvalues, the matrix prints as a sum over them.

    Raises:
        ProblemError: F is not a supported scalar expression, or M is not a symbol, a column of
            symbols or a symmetric matrix of symbols.

    >>> fnl.jacobian(M.det(), M)
    Matrix([
    [ M11, -M01],
    [-M01,  M00]])
    """
    F = scalar_expression("F", F)
    if isinstance(M, sp.Symbol):
        return for_users(derivative(F, M))
    if not isinstance(M, sp.MatrixBase) or not all(entry.is_Symbol for entry in M):
        raise ProblemError("jacobian(F, M) needs the M, p or u of fnlsolve.variables(d).")
    if M.cols == 1:
        return sp.Matrix([for_users(derivative(F, entry)) for entry in M])
    if not M.is_symmetric():
        raise ProblemError("jacobian(F, M) needs a symmetric M, as fnlsolve.variables(d) gives.")
    entries = packed_jacobian(complete_squares(F, pack(M)), M)
    matrix = sp.Matrix(unpack([for_users(entry) for entry in entries]))
    if M.rows not in (2, 3) or variables(M.rows).M != M:
        return matrix
    return with_formula(matrix, F, lambda expr, symbol: for_users(derivative(expr, symbol)))


def packed_jacobian(F: sp.Expr, M: sp.MatrixBase) -> list[sp.Expr]:
    """Return the stored entries of F′ = ∂F/∂M, in the order of ``pack``."""
    counts = multiplicities(M.rows)
    return [derivative(F, entry) / count for entry, count in zip(pack(M), counts, strict=True)]


def derivative(expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """Return the partial derivative of an expression by a symbol, finite at kinks."""

    @cache
    def differentiate(node: sp.Expr) -> sp.Expr:
        if not node.args:
            return sp.S.One if node == symbol else sp.S.Zero
        return rule(node, differentiate)

    return differentiate(expr)


@singledispatch
def rule(node: sp.Expr, d: Differentiate) -> sp.Expr:
    """Differentiate one node, given the function d that differentiates its arguments.

    The default is the chain rule. A kind of node that needs another rule registers its own.
    """
    slopes = [(index, d(arg)) for index, arg in enumerate(node.args, start=1)]
    return sp.Add(*[node.fdiff(index) * slope for index, slope in slopes if slope != 0])


@rule.register(sp.Add)
@rule.register(sp.re)
@rule.register(sp.conjugate)
def _linear(node: sp.Expr, d: Differentiate) -> sp.Expr:
    return sp.Add(*map(d, node.args))


@rule.register(sp.Mul)
def _product(node: sp.Mul, d: Differentiate) -> sp.Expr:
    args = node.args
    return sp.Add(
        *[sp.Mul(*args[:i], d(arg), *args[i + 1 :]) for i, arg in enumerate(args) if d(arg) != 0]
    )


@rule.register(sp.Pow)
def _power(node: sp.Pow, d: Differentiate) -> sp.Expr:
    base, exponent = node.args
    result = sp.S.Zero
    if d(base) != 0:
        result = exponent * base ** (exponent - 1) * d(base)
        bounded = exponent.is_integer or (exponent - 1).is_nonnegative or base.is_positive
        if not bounded:
            # The exponent may be, or turn out, a whole number, and then the base may be negative.
            result = IfPositive(sp.Abs(base, evaluate=False), result, 0)
    if d(exponent) != 0:
        result += node * sp.log(base) * d(exponent)
    return result


@rule.register(sp.Abs)
def _absolute_value(node: sp.Abs, d: Differentiate) -> sp.Expr:
    return sp.sign(node.args[0], evaluate=False) * d(node.args[0])


@rule.register(sp.sign)
@rule.register(sp.Heaviside)
@rule.register(sp.floor)
@rule.register(sp.ceiling)
@rule.register(sp.im)
@rule.register(SlopeOf)
def _flat(node: sp.Expr, d: Differentiate) -> sp.Expr:
    return sp.S.Zero


@rule.register(sp.Mod)
@rule.register(sp.frac)
def _remainder(node: sp.Expr, d: Differentiate) -> sp.Expr:
    a, b = dividend_and_modulus(node)
    return d(a) - sp.floor(a / b) * d(b)


@rule.register(sp.Max)
@rule.register(sp.Min)
def _extremum(node: sp.Expr, d: Differentiate) -> sp.Expr:
    """Differentiate the member that attains the Max or Min. In a tie, that is the first."""
    sense = 1 if isinstance(node, sp.Max) else -1
    result = d(node.args[0])
    for count, challenger in enumerate(node.args[1:], start=1):
        best = node.func(*node.args[:count], evaluate=False)
        result = IfPositive(sense * (challenger - best), d(challenger), result)
    return result


@rule.register(IfPositive)
def _selection(node: IfPositive, d: Differentiate) -> sp.Expr:
    test, yes, no = node.args
    return IfPositive(test, d(yes), d(no))


@rule.register(GridValue)
def _interpolant(node: GridValue, d: Differentiate) -> sp.Expr:
    data, axis, *position = node.args
    if axis != NO_DERIVATIVE:
        # The second derivatives of interpolated data are taken to be zero.
        return sp.S.Zero
    return sp.Add(
        *[GridValue(data, sp.Integer(i), *position) * d(at) for i, at in enumerate(position)]
    )


@rule.register(IntegralOver)
def _under_the_integral(node: IntegralOver, d: Differentiate) -> sp.Expr:
    if any(d(end) != 0 for _, *ends in node.limits for end in ends):
        raise ProblemError("An Integral cannot be differentiated by a symbol in its limits.")
    return sp.S.Zero if d(node.body) == 0 else IntegralOver(d(node.body), *node.limits)


@rule.register(sp.sinc)
def _sinc(node: sp.sinc, d: Differentiate) -> sp.Expr:
    (a,) = node.args
    # Near 0 the quotient loses its digits, so its series takes over.
    return IfPositive(a**2 - 1e-6, (sp.cos(a) - node) / a, a**3 / 30 - a / 3) * d(a)


@rule.register(sp.Piecewise)
def _piecewise(node: sp.Piecewise, d: Differentiate) -> sp.Expr:
    slopes = [d(arm.expr) for arm in node.args]
    if len(set(slopes)) == 1:
        return slopes[0]
    if any(arm.cond.has(sp.Eq, sp.Ne) for arm in node.args):
        slopes = [_without_rounding_noise(slope) for slope in slopes]
    arms = [(slope, arm.cond) for slope, arm in zip(slopes, node.args, strict=True)]
    return sp.Piecewise(*arms, evaluate=False)


def _without_rounding_noise(expr: sp.Expr) -> sp.Expr:
    """Set a sum to zero wherever it is below the rounding error of its terms.

    Beside a removable singularity, as in sin(q)/q, huge terms cancel and leave only noise.
    """
    if expr.is_Mul:
        return sp.Mul(*map(_without_rounding_noise, expr.args))
    if not expr.is_Add:
        return expr
    size = sp.Add(*[sp.Abs(term, evaluate=False) for term in expr.args])
    return IfPositive(sp.Abs(expr, evaluate=False) - 1e-14 * size, expr, 0)
