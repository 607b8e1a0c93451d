"""Refuse the derivative of an expression that jumps. SymPy would silently drop the jump's term.

An expression can jump only where one of its switches changes: a comparison, a sign, or the integer
part of something. It counts as continuous there only if that can be shown from its formula, so the
answer does not depend on where the domain lies, or on how small the jump is.
"""

from collections.abc import Collection, Iterable, Iterator, Set
from functools import cache
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational

from fnlsolve.equations.controls import Optimum
from fnlsolve.equations.masses import PointMass
from fnlsolve.equations.parameters import current_number, is_field
from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import Parameters
from fnlsolve.symbolic.nodes import Slot
from fnlsolve.symbolic.rewriting import scalar_expression, substitute, transform
from fnlsolve.symbolic.special import dividend_and_modulus, switch_of, switches_in
from fnlsolve.symbolic.variables import TIME, states_in

# Two numbers in a formula are equal if they differ by less than this share.
ROUNDING = 1e-11
# SymPy's slower methods are tried only on expressions with at most so many operations.
SMALL = 80
# The whole number at which a floor steps up.
_WHOLE = sp.Dummy("n", integer=True)


class Differentiated(NamedTuple):
    """An expression inside a Derivative, and the variables of that Derivative."""

    inner: sp.Expr
    variables: frozenset[sp.Symbol]


def differentiated_switches(expr: object) -> list[Differentiated]:
    """What each Derivative in the user's expression is taken of, if that may jump."""
    found = []
    for node in expr.atoms(sp.Derivative) if isinstance(expr, sp.Basic | sp.MatrixBase) else ():
        inner = scalar_expression("A Derivative", node.expr)
        if switches_in(inner, {*node.variables, *states_in(inner)}):
            found.append(Differentiated(inner, frozenset(node.variables)))
    return found


def require_no_jump_in(differentiated: Iterable[Differentiated], parameters: Parameters) -> None:
    """Raise ProblemError if, with these parameters, a Derivative is taken across a jump."""
    for inner, variables in differentiated:
        if (switch := _jump_in(inner, variables, parameters)) is not None:
            raise ProblemError(
                f"{brief(inner)} jumps where {brief(switch)} changes, so its Derivative has a "
                "mass there, which the scheme cannot hold. Smooth the jump over a few cells, "
                "as with tanh."
            )


def require_differentiable(
    expr: sp.Expr, symbol: sp.Symbol, parameters: Parameters, unknowns: Collection[sp.Symbol] = ()
) -> None:
    """Raise ProblemError unless the solution of expr = 0 can be differentiated by a parameter.

    The expression must not jump in the parameter itself, nor in what moves with it: M, p, u and the
    ``unknowns``. Nor may these place a point mass or a date, or be called on a position.
    """
    refusal, moving = f"There is no derivative by {symbol}", {symbol, *unknowns}
    if isinstance(symbol, Slot):
        raise ProblemError(f"{refusal}, which is called on a position.")
    if any(mass.has(*moving) for mass in expr.atoms(PointMass)):
        raise ProblemError(f"{refusal}, which places a point mass.")
    if any(date.has(TIME) and date.has(symbol) for date in expr.atoms(sp.Eq, sp.Ne)):
        raise ProblemError(f"{refusal}, which places a date.")
    expr = substitute(expr, dict.fromkeys(expr.atoms(PointMass), 1))
    ends = [end for node in expr.atoms(Optimum) for _, *pair in node.limits for end in pair]
    expr = transform(expr, lambda node: node.objective if isinstance(node, Optimum) else node)
    for part in [expr, *sorted(ends, key=sp.default_sort_key)]:
        if (switch := _jump_in(part, moving, parameters)) is not None:
            raise ProblemError(
                f"{refusal}: {brief(part)} jumps where {brief(switch)} changes. Smooth the jump "
                "over a few cells, as with tanh."
            )


def _jump_in(expr: sp.Expr, moving: Set[sp.Symbol], parameters: Parameters) -> sp.Basic | None:
    """A switch that follows u or a moving symbol, and at which the expression may jump, or None."""
    numbers = {
        symbol: sp.nsimplify(current_number(symbol, value), rational=True)
        for symbol, value in parameters.items()
        if symbol != TIME and expr.has(symbol) and not is_field(value)
    }
    for switch in switches_in(expr, {*moving, *states_in(expr)}):
        if _may_jump(expr, _gap(switch), numbers):
            return switch
    return None


def _gap(switch: sp.Basic) -> sp.Expr:
    """An expression that passes through zero where the switch changes."""
    return switch.lhs - switch.rhs if isinstance(switch, Relational) else switch.args[0] - _WHOLE


def _may_jump(expr: sp.Expr, gap: sp.Expr, numbers: Parameters) -> bool:
    """Whether the expression may jump where the gap is zero.

    A part is continuous if all its own parts are. Otherwise its two sides are compared, which finds
    a jump that is cancelled, as in x H(x).
    """
    surface = gap.xreplace(numbers)
    if surface.is_number and surface != 0:
        return False

    @cache
    def may_jump(node: sp.Basic) -> bool:
        if _side_of(node, gap) is None and not any(map(may_jump, node.args)):
            return False
        if not isinstance(node, sp.Expr):
            return True
        above, below = (_on_side(node, gap, side).xreplace(numbers) for side in (1, -1))
        return not any(all(map(_is_zero, each)) for each in _on_surface(above - below, surface))

    return may_jump(expr)


def _side_of(node: sp.Basic, gap: sp.Expr) -> int | None:
    """1 if the node switches where the gap rises through zero, −1 if where it falls, else None."""
    switch = None if isinstance(node, sp.Eq | sp.Ne) else switch_of(node)
    if switch is None:
        return None
    own = _gap(switch)
    ratio = sp.cancel(own / gap) if own.free_symbols == gap.free_symbols else sp.nan
    return int(sp.sign(ratio)) if ratio.is_Number and ratio.is_nonzero else None


def _on_side(expr: sp.Expr, gap: sp.Expr, side: int) -> sp.Expr:
    """The formula that the expression has just beside the switch, where the gap has this sign."""
    values: dict[sp.Basic, sp.Basic] = {}
    for node in expr.atoms(sp.Basic):
        if (direction := _side_of(node, gap)) is None:
            continue
        sign = direction * side
        whole = _WHOLE - int(sign < 0)
        if isinstance(node, sp.floor | sp.ceiling):
            values[node] = whole + int(isinstance(node, sp.ceiling))
        elif isinstance(node, sp.Mod | sp.frac):
            dividend, modulus = dividend_and_modulus(node)
            values[node] = dividend - whole * modulus
        else:
            values[node] = node.func(sign, 0) if isinstance(node, Relational) else node.func(sign)
    return expr.xreplace(values)


def _on_surface(expr: sp.Expr, surface: sp.Expr) -> Iterator[list[sp.Expr]]:
    """Yield the expression where ``surface`` = 0, in several ways. Each lists it at all roots."""
    yield [expr]
    for term in sp.Add.make_args(surface):
        factor, core = term.as_coeff_Mul()
        if core.free_symbols and core != _WHOLE and not (surface - term).has(core):
            yield [expr.subs(core, (term - surface) / factor)]
    if sp.count_ops(expr) + sp.count_ops(surface) > SMALL:
        return
    for symbol in sorted(surface.free_symbols - {_WHOLE}, key=str):
        try:
            roots = sp.solve(surface, symbol)
            values = [expr.subs(symbol, root) for root in roots]
            if any(value.has(sp.nan, sp.zoo) for value in values):
                values = [sp.limit(expr, symbol, root) for root in roots]
        except (NotImplementedError, ValueError, TypeError):
            continue
        if values:
            yield values


def _is_zero(expr: sp.Expr) -> bool:
    """Whether an expression is zero for all values of its symbols, up to rounded numbers."""
    if expr == 0 or sp.count_ops(expr) > 10 * SMALL:
        return bool(expr == 0)
    by_monomial: dict[sp.Expr, list[sp.Expr]] = {}
    for term in sp.Add.make_args(sp.expand(sp.together(expr).as_numer_denom()[0])):
        number, monomial = term.as_independent(*expr.free_symbols, as_Add=False)
        by_monomial.setdefault(monomial, []).append(number.n(30))
    if not all(number.is_Number and number.is_finite for number in sum(by_monomial.values(), [])):
        return False
    if all(abs(sum(each)) <= ROUNDING * sum(map(abs, each)) for each in by_monomial.values()):
        return True
    return bool(sp.count_ops(expr) <= SMALL and sp.simplify(sp.nsimplify(expr)) == 0)
