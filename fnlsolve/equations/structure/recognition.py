"""Recognise Monge–Ampère and σ₂ equations, however they are written.

1. Undo any logarithm, exponential or power around the operator.
2. Write the operator as a polynomial in the entries of M.
3. Read off the only c and A for which it could be c σ_k(M + A) plus terms without M.
4. Expand that, and compare it with the polynomial.
"""

from functools import lru_cache

import sympy as sp

from fnlsolve.equations.boundary import Dirichlet, Neumann, Transport
from fnlsolve.equations.problem import Problem, Statement, statement_of
from fnlsolve.equations.structure.hessian_equations import HessianEquation, sigma
from fnlsolve.equations.structure.obstacles import without_obstacles
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.nodes import IfPositive
from fnlsolve.symbolic.rewriting import outermost, substitute
from fnlsolve.symbolic.spectral import Eigenvalue
from fnlsolve.symbolic.variables import pack, unpack, variables


def structure_of(problem: Problem) -> HessianEquation | None:
    """Return the problem's equation as a HessianEquation, or None if it is not one."""
    return _structure_of(statement_of(problem), problem.dimension, problem.exact, problem.branch)


@lru_cache(maxsize=32)
def _structure_of(
    statement: Statement, d: int, exact: sp.Expr | None, branch: str | None
) -> HessianEquation | None:
    if d == 1:
        return _map_of_a_line(statement, exact, branch)
    operator, _ = without_obstacles(statement.residual, d)
    return recognise(operator, variables(d).M, branch, statement.rhs)


def _map_of_a_line(
    statement: Statement, exact: sp.Expr | None, branch: str | None
) -> HessianEquation | None:
    """Recognise a transport problem in 1D.

    Every quasilinear equation in 1D has the form g (M + A) = f. It is taken for a map between
    densities, which gets a compatibility factor, only if the way it is stated shows that.
    """
    M, p, u, _ = variables(1)
    conditions = list(statement.conditions.values())
    # The conditions that the user gave, as against the one that the exact solution supplies.
    given = [c for c in conditions if exact is None or c != Dirichlet(exact)]
    fixes_u = any(isinstance(c, Dirichlet) or c.expression.has(u) for c in given)
    if fixes_u or (conditions and not given):
        return None
    g = derivative(statement.F, M[0])
    if statement.residual.has(u) or statement.rhs.has(M[0]) or g.has(M[0]):
        return None
    rest = substitute(statement.F, {M[0]: 0})
    # In g (1 + u″) = f, the map is x + u′.
    is_displacement = statement.rhs != 0 and (rest == g or sp.expand_mul(rest - g) == 0)
    # In g(u′) u″ = f > 0, Neumann data give the ends of the interval that u′ maps onto.
    maps_onto_interval = (
        g.has(*p)
        and rest == 0
        and bool(statement.rhs.is_positive)
        and all(isinstance(c, Neumann) for c in given)
        and bool(sp.Add(*[c.expression for c in given]).is_positive)
    )
    if is_displacement:
        return HessianEquation(1, M + sp.eye(1), statement.rhs / g)
    if branch or maps_onto_interval or any(isinstance(c, Transport) for c in given):
        return HessianEquation(1, M, (statement.rhs - rest) / g)
    return None


@lru_cache(maxsize=32)
def recognise(
    residual: sp.Expr, M: sp.ImmutableMatrix, branch: str | None = None, rhs: sp.Expr = sp.S.Zero
) -> HessianEquation | None:
    """Write residual = 0 as a HessianEquation, or return None if it is not one.

    Args:
        residual: F − f, without obstacles.
        M: The symbols of the Hessian. In 1D nothing is recognised here.
        branch: The branch that the user asked for, or None.
        rhs: The right side f, as the user gave it.
    """
    if M.rows == 1:
        return None
    entries = pack(M)
    data, operator, roots = _without_wrappers(residual, entries)
    frozen: dict[sp.Expr, sp.Symbol] = {}
    polynomial = _as_polynomial(operator, entries, frozen)
    if polynomial is None or not 2 <= (order := polynomial.total_degree()) <= M.rows:
        return None
    scale, scaled_shift = _leading_coefficients(polynomial, M, order)
    if scale == 0:
        return None
    # Multiplied through by the scale, so that everything stays a polynomial.
    model = sp.expand(sigma(order, scale * M + scaled_shift))
    multiple = sp.expand(scale ** (order - 1) * polynomial.as_expr())
    if not _agree(model, multiple, entries):
        return None
    constant = (model - multiple).as_independent(*entries, as_Add=True)[0]

    def thawed(expr: sp.Expr) -> sp.Expr:
        return substitute(expr, {symbol: part for part, symbol in frozen.items()})

    coefficient = thawed(sp.factor(scale))
    shift = (scaled_shift / scale).applyfunc(lambda entry: thawed(sp.cancel(entry)))
    right_side = thawed(sp.cancel(constant / scale**order)) - data / coefficient
    if order == 3 or not _is_correction(coefficient, shift, right_side - rhs / coefficient):
        return HessianEquation(order, M + shift, right_side, roots=roots)
    linear = scaled_shift.applyfunc(thawed)
    sign = _cone_sign(coefficient, linear.trace(), branch, M.rows)
    return HessianEquation(
        order,
        sp.ImmutableMatrix(sign * (coefficient * M + linear)),
        thawed(constant) - coefficient * data,
        stretch=sign * coefficient,
        excess=sign * (operator + data),
        roots=roots,
    )


def _is_correction(coefficient: sp.Expr, shift: sp.MatrixBase, remainder: sp.Expr) -> bool:
    """Whether F is a linear operator plus a multiple of σ₂(M), not a multiple of σ₂(M + A).

    Dividing by the coefficient, which may be tiny, would then cost every digit.
    """
    if shift.is_zero_matrix or coefficient in (1, -1):
        return False
    return not (coefficient.is_number and sp.expand(remainder) == 0)


def _cone_sign(coefficient: sp.Expr, trace: sp.Expr, branch: str | None, d: int) -> sp.Expr:
    """The sign of F′ at the root that is meant, for the convex branch.

    Unless a branch is asked for, that root tends to the linear operator's solution as the
    correction vanishes. A linear part that may change its sign cannot decide it.
    """
    _, p, u, x = variables(d)
    has_one_sign = coefficient.is_nonnegative or coefficient.is_nonpositive
    is_unreliable = trace == 0 or trace.has(*p, u) or (trace.has(*x) and has_one_sign)
    return IfPositive(-(coefficient if branch or is_unreliable else trace), -1, 1)


def _as_polynomial(
    operator: sp.Expr, entries: list[sp.Symbol], frozen: dict[sp.Expr, sp.Symbol]
) -> sp.Poly | None:
    """The operator as a polynomial in M, or None. ``frozen`` receives the parts that it hides."""
    operator = _freeze(_invariants_for_eigenvalues(operator), set(entries), frozen)
    if operator.atoms(sp.Function) or not operator.free_symbols & set(entries):
        return None
    # Decimal, so that 0.1 is a tenth; nsimplify would round a tiny coefficient to zero.
    exact = {number: sp.Rational(repr(float(number))) for number in operator.atoms(sp.Float)}
    operator = sp.expand(operator.xreplace(exact))
    return sp.Poly(operator, *entries) if operator.is_polynomial(*entries) else None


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


def _without_wrappers(
    residual: sp.Expr, entries: list[sp.Symbol], roots: tuple[sp.Expr, ...] = ()
) -> tuple[sp.Expr, sp.Expr, tuple[sp.Expr, ...]]:
    """Undo each log, exp or power around the operator.

    Returns:
        The data and the operator of an equivalent equation operator + data = 0, and the values that
        fractional powers were set equal to.
    """
    data, operator = residual.as_independent(*entries, as_Add=True)
    factor, core = _gathered(operator, entries).as_independent(*entries, as_Add=False)
    value = -data / factor
    if isinstance(core, sp.log):
        return _without_wrappers(core.args[0] - sp.exp(value), entries, roots)
    if isinstance(core, sp.exp):
        return _without_wrappers(core.args[0] - sp.log(value), entries, roots)
    if core.is_Pow and core.exp.is_Number and not _is_even(core.exp):
        root = sp.sign(value, evaluate=False) * sp.Abs(value, evaluate=False) ** (1 / core.exp)
        is_fractional = bool(core.exp % 1)
        return _without_wrappers(
            core.base - root, entries, (*roots, value) if is_fractional else roots
        )
    if core.is_Pow and not core.exp.is_Number and not core.exp.has(*entries):
        root = sp.Abs(value, evaluate=False) ** (1 / core.exp)
        return _without_wrappers(core.base - root, entries, (*roots, value))
    return -value, core, roots


def _is_even(number: sp.Number) -> bool:
    return float(number) % 2 == 0


def _gathered(operator: sp.Expr, entries: list[sp.Symbol]) -> sp.Expr:
    """Write log a + log b as log ab, and √a √b as √(ab)."""
    if operator.is_Add:
        factors, cores = zip(*(t.as_independent(*entries) for t in operator.args), strict=True)
        if len(set(factors)) == 1 and all(isinstance(core, sp.log) for core in cores):
            return factors[0] * sp.log(sp.Mul(*[core.args[0] for core in cores]))
    if operator.is_Mul:
        factor, core = operator.as_independent(*entries, as_Add=False)
        bases, exponents = zip(
            *(part.as_base_exp() for part in sp.Mul.make_args(core)), strict=True
        )
        if len(bases) > 1 and len(set(exponents)) == 1 and not exponents[0].is_integer:
            return factor * sp.Pow(sp.Mul(*bases), exponents[0], evaluate=False)
        if core.is_Add:
            return factor * _gathered(core, entries)
    return operator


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
    return substitute(symmetric, {name: sigma(k, matrix) for k, (name, _) in enumerate(names, 1)})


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
    """Write a node as (unit, n), with node = unitⁿ.

    Expanding a determinant turns g · g into exp(2 a) or b⁻², which must still read as g².
    """
    if isinstance(node, sp.exp):
        count, argument = node.args[0].as_content_primitive()
        if count.is_Integer and count <= 3:
            return sp.exp(argument), int(count)
    if node.is_Pow and node.exp.is_Rational:
        return node.base ** sp.Rational(sp.sign(node.exp), node.exp.q), abs(node.exp.p)
    return node, 1


def _agree(first: sp.Expr, second: sp.Expr, entries: list[sp.Symbol]) -> bool:
    """Whether each term in M is the same in both, up to the rounding of its own coefficient."""
    ours, theirs = (sp.expand(expr).as_coefficients_dict() for expr in (first, second))
    return all(
        abs(ours[term] - theirs[term]) <= 1e-12 * abs(ours[term])
        for term in {*ours, *theirs}
        if term.has(*entries)
    )
