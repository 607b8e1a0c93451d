"""Rewrite expressions without SymPy's automatic simplification of branches, which is slow."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from types import UnionType

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.relational import Relational

from fnlsolve.errors import ProblemError, brief
from fnlsolve.limits import MOST_DEPTH, require_at_most
from fnlsolve.symbolic.aliases import NO_DERIVATIVE, Expression
from fnlsolve.symbolic.interpreter import require_supported
from fnlsolve.symbolic.nodes import GridValue, IfPositive, IntegralOver, SlopeOf, Slot, Tabulated
from fnlsolve.symbolic.special import SPECIAL
from fnlsolve.symbolic.variables import TIME, TIME_DERIVATIVE, PDESymbol, TimeSymbol, variables

# The kinds of node that SymPy tries to simplify, slowly, whenever one is built.
_LEFT_UNEVALUATED = (sp.Max, sp.Min, sp.Abs, sp.sign, sp.Piecewise, Relational)


def scalar_expression(name: str, value: Expression) -> sp.Expr:
    """Check and convert what a user passed where a scalar expression is wanted.

    Args:
        name: What to call the value in an error message.
        value: The user's expression, number or 1 × 1 matrix.

    Returns:
        The expression, with each Derivative carried out, each call of an undefined function
        replaced by a GridValue, and each Integral that is no constant by an IntegralOver.

    Raises:
        ProblemError: The value is not a scalar, or has a part that cannot be evaluated.
    """
    if isinstance(value, sp.MatrixBase | sp.MatrixExpr):
        if value.shape != (1, 1):
            raise ProblemError(
                f"{name} must be a scalar, not a {value.shape[0]} × {value.shape[1]} matrix. "
                "Reduce it, for example with .det(), .trace() or .dot()."
            )
        value = value[0, 0]
    if hasattr(value, "ufl_shape") or getattr(value, "ndim", 0) > 0:
        raise ProblemError(
            f"{name} must be a SymPy expression, not a {type(value).__name__}. For data, write a "
            "symbol f and pass parameters={f: data}."
        )
    try:
        expr = None if isinstance(value, str) else sp.sympify(value, strict=True)
    except sp.SympifyError:
        expr = None
    if not isinstance(expr, sp.Expr):
        kind = "string" if isinstance(value, str) else type(value).__name__
        raise ProblemError(
            f"{name} must be a SymPy expression in the symbols of fnlsolve.variables(d), or a "
            f"number, not the {kind} {brief(repr(value))}."
        )
    require_shallow(expr)
    expr = transform(expr, lambda node: _expanded(name, node) if node.is_Derivative else node)
    expr = transform(expr, lambda node: _with_own_integral(name, _with_slot(node)))
    try:
        require_supported(expr)
    except ProblemError as error:
        raise ProblemError(f"In {name}: {error}") from None
    return expr


def require_shallow(expr: object) -> None:
    """Raise ProblemError if an expression is nested too deeply, and else leave room to walk it."""
    level, depth = [expr] if isinstance(expr, sp.Basic) else [], 0
    while level := list({id(arg): arg for node in level for arg in node.args}.values()):
        depth += 1
    require_at_most("nested operations in an expression", depth, MOST_DEPTH, "Pass data instead.")
    # SymPy, UFL and this package all take several frames for each level.
    sys.setrecursionlimit(max(sys.getrecursionlimit(), 20 * depth))


def _with_slot(node: sp.Basic) -> sp.Basic:
    """Replace a call of an undefined function by a GridValue, whose data a parameter gives."""
    if not isinstance(node, AppliedUndef):
        return node
    position = [e for arg in node.args for e in (arg if isinstance(arg, sp.MatrixBase) else [arg])]
    return GridValue(Slot(node.name), sp.Integer(NO_DERIVATIVE), *position)


def _with_own_integral(name: str, node: sp.Basic) -> sp.Basic:
    if not isinstance(node, sp.Integral) or (node.is_number and not node.has(Tabulated)):
        return node
    if any(len(limit) != 3 for limit in node.limits) or len(node.limits) > 3:
        raise ProblemError(f"An Integral in {name} needs 1 to 3 limits, each (z, low, high).")
    for variable in node.variables:
        if not variable.is_Symbol or isinstance(variable, PDESymbol | TimeSymbol):
            raise ProblemError(
                f"An Integral over {variable} is not supported, in {name}. Integrate over a symbol "
                "z of its own, and read u there with value_at(u, [z])."
            )
    return IntegralOver(*node.args)


def _expanded(name: str, node: sp.Derivative) -> sp.Expr:
    """Carry out a Derivative. One in x is total: that of u is p, and that of p is M."""
    expr = node.expr
    for symbol in node.variables:
        if symbol == TIME:
            expr = _by_time(name, node, expr)
            continue
        if not isinstance(symbol, PDESymbol) or symbol not in variables(symbol.dimension).x:
            expr = expr.diff(symbol)
            continue
        M, p, u, x = variables(symbol.dimension)
        if expr.has(TIME_DERIVATIVE):
            raise ProblemError(f"{name} has a derivative of u_t, in {brief(node)}.")
        if expr.has(*M):
            raise ProblemError(f"{name} has a third derivative of u, in {brief(node)}.")
        axis = list(x).index(symbol)
        slopes = {symbol: 1, u: p[axis], **dict(zip(p, M[:, axis], strict=True))}
        slopes |= {k: SlopeOf(k, axis) for k in expr.free_symbols if not isinstance(k, PDESymbol)}
        expr = sp.Add(*[expr.diff(inner) * slope for inner, slope in slopes.items()])
    for left in expr.atoms(sp.Derivative):
        if isinstance(left.expr, Tabulated):
            raise ProblemError(
                f"{name} has a derivative of {brief(left.expr)}, which is not supported. Write "
                "that term outside the Derivative."
            )
    return expr


def _by_time(name: str, node: sp.Derivative, expr: sp.Expr) -> sp.Expr:
    """The total derivative of expr in time. ``name`` and ``node`` serve the error message."""
    if expr.atoms(PDESymbol) - expr.free_symbols:
        raise ProblemError(f"{name} has a derivative of value_at in time, in {brief(node)}.")
    result = expr.diff(TIME)
    for symbol in expr.free_symbols:
        _, _, u, x = variables(getattr(symbol, "dimension", 1))
        if symbol == u:
            result += expr.diff(u) * TIME_DERIVATIVE
        elif symbol == TIME_DERIVATIVE or (isinstance(symbol, PDESymbol) and symbol not in x):
            raise ProblemError(f"{name} has a derivative of {symbol} in time, in {brief(node)}.")
    return result


def rebuild(node: sp.Basic, args: Sequence[sp.Basic]) -> sp.Basic:
    """Return the node with new arguments, without simplifying a branch or a comparison."""
    if all(new is old for new, old in zip(args, node.args, strict=True)):
        return node
    if isinstance(node, _LEFT_UNEVALUATED) and not all(arg.is_Number for arg in args):
        return node.func(*args, evaluate=False)
    return node.func(*args)


def transform(expr: sp.Basic, rule: Callable[[sp.Basic], sp.Basic]) -> sp.Basic:
    """Apply rule to every distinct node, leaves first."""

    @cache
    def visit(node: sp.Basic) -> sp.Basic:
        return rule(rebuild(node, [visit(arg) for arg in node.args]))

    return visit(expr)


def substitute(expr: sp.Basic, replacements: Mapping[sp.Basic, Expression]) -> sp.Basic:
    """Replace subexpressions, outermost first. The replacements are not searched in turn."""

    @cache
    def visit(node: sp.Basic) -> sp.Basic:
        if node in replacements:
            return sp.sympify(replacements[node])
        return rebuild(node, [visit(arg) for arg in node.args])

    return visit(expr)


def outermost(
    exprs: Iterable[sp.Basic], kind: type | UnionType | tuple[type, ...]
) -> list[sp.Basic]:
    """The outermost nodes of a type, in an order that is the same on every MPI rank."""
    found = []

    @cache
    def visit(node: sp.Basic) -> None:
        if isinstance(node, kind):
            found.append(node)
        else:
            for arg in node.args:
                visit(arg)

    for expr in exprs:
        visit(expr)
    return found


def tabulated_nodes(exprs: Iterable[sp.Basic]) -> list[sp.Basic]:
    """The outermost parts that only NumPy can evaluate."""
    return [node for node in outermost(exprs, (Tabulated, *SPECIAL)) if not node.is_number]


def for_users(expr: sp.Basic) -> sp.Basic:
    """Return the expression with each IfPositive as a Piecewise, which prints and simplifies."""

    def plain(node: sp.Basic) -> sp.Basic:
        if not isinstance(node, IfPositive):
            return node
        test, yes, no = node.args
        return sp.Piecewise((yes, sp.Gt(test, 0, evaluate=False)), (no, True))

    return transform(expr, plain)


def complete_squares(expr: sp.Expr, unknowns: Sequence[sp.Symbol]) -> sp.Expr:
    """Write each non-negative quadratic form under a root as a sum of squares.

    Written as (tr M)² − 4 det M, such a form loses half its digits near zero, and rounds to
    negative values.
    """

    def rule(node: sp.Expr) -> sp.Expr:
        if not node.is_Pow or node.exp.is_integer or node.base.is_nonnegative:
            return node
        symbols = [symbol for symbol in unknowns if node.base.has(symbol)]
        if not symbols or node.base.free_symbols != set(symbols):
            return node
        if not node.base.is_polynomial(*symbols):
            return node
        squares = _as_squares(sp.Poly(sp.nsimplify(node.base, rational=True), *symbols))
        return node if squares is None else squares**node.exp

    return transform(expr, rule)


def _as_squares(form: sp.Poly) -> sp.Expr | None:
    """A quadratic form as a sum of squares, by Lagrange's reduction. None if it is not one."""
    if form.homogeneous_order() != 2:
        return None
    total = sp.S.Zero
    for symbol in form.gens:
        pivot = form.coeff_monomial(symbol**2)
        if pivot > 0:
            slope = form.diff(symbol).as_expr()
            total += slope**2 / (4 * pivot)
            form -= sp.Poly(slope**2 / (4 * pivot), *form.gens)
    return total if form.is_zero else None


class Hoister:
    """Moves the parts of expressions that do not vary into symbols, so as to evaluate them once.

    Called on an expression, it replaces each largest part that is free of the active symbols by a
    new symbol. Equal parts get the same symbol, in later calls too.

    Attributes:
        active: The symbols that vary.
        symbols: The new symbol of each part that was replaced.
        unconditional: The new symbols that are used outside every branch, and whose values must
            therefore be finite everywhere.
    """

    def __init__(self, active: Iterable[sp.Symbol]) -> None:
        self.active = frozenset(active)
        self.symbols: dict[sp.Expr, sp.Symbol] = {}
        self.unconditional: set[sp.Symbol] = set()

    def __call__(self, node: sp.Basic, in_branch: bool = False) -> sp.Basic:
        """Return the node with its parts replaced. ``in_branch`` says that it lies in a branch."""
        if node in self.active or not node.free_symbols or isinstance(node, Slot):
            return node
        if isinstance(node, sp.Expr) and not node.free_symbols & self.active:
            return self._symbol_for(node, in_branch)
        if node.is_Add or node.is_Mul:
            passive = [arg for arg in node.args if not arg.free_symbols & self.active]
            rest = [self(arg, in_branch) for arg in node.args if arg not in passive]
            return node.func(self(node.func(*passive), in_branch), *rest)
        in_branch = in_branch or isinstance(node, sp.Piecewise | IfPositive)
        return rebuild(node, [self(arg, in_branch) for arg in node.args])

    def _symbol_for(self, part: sp.Expr, in_branch: bool) -> sp.Symbol:
        if part not in self.symbols:
            self.symbols[part] = sp.Dummy(f"datum{len(self.symbols):03}", real=True)
        if not in_branch:
            self.unconditional.add(self.symbols[part])
        return self.symbols[part]
