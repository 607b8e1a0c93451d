"""Split the obstacles off an operator that is a Min or Max of several members.

A member without M has F′ = 0, which would make the discrete equations singular inside an integral.
A member in u alone is an obstacle, and is imposed node by node. A member with a gradient stays in
F, and needs artificial viscosity. A first-order equation, or a boundary condition, is split
likewise, with p in place of M.
"""

from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from fnlsolve.equations.time_steps import PAST
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import substitute, transform
from fnlsolve.symbolic.variables import variables


class Obstacle(NamedTuple):
    """A member of a Max or Min that has u but no derivative of u.

    Attributes:
        sense: 1 if the member joins the operator inside it by Max, and −1 if by Min.
        member: The expression, which is zero where the solution touches the obstacle.
    """

    sense: int
    member: sp.Expr


@lru_cache(maxsize=32)
def without_obstacles(residual: sp.Expr, d: int) -> tuple[sp.Expr, tuple[Obstacle, ...]]:
    """Split a residual into its innermost operator and its obstacles, from the inside out."""
    M, p, u, _ = variables(d)
    highest = M if residual.has(*M) else p
    terms = [term for term in sp.Add.make_args(residual) if term.has(*highest)]
    if len(terms) != 1:
        return residual, ()
    factor, core = terms[0].as_independent(*highest, as_Add=False)
    if not isinstance(core, sp.Max | sp.Min):
        return residual, ()
    sense = 1 if isinstance(core, sp.Max) else -1
    # The terms outside the Max or Min go into each of its members.
    rest = (residual - terms[0]) / factor
    members = [member + rest for member in core.args]
    bounds = [member for member in members if member.has(u) and not member.has(*M, *p)]
    others = [member for member in members if member not in bounds]
    if not bounds:
        return residual, ()
    inner, obstacles = without_obstacles(core.func(*others, evaluate=False), d)
    return inner, (*obstacles, *(Obstacle(sense, member) for member in bounds))


@lru_cache(maxsize=32)
def orientation_slope(residual: sp.Expr, d: int) -> sp.Expr:
    """Return a derivative by u, at M = 0 and p = 0, whose sign orients the equation.

    It is the derivative of the term in u_t if the equation is a time step. Otherwise it is that of
    the innermost obstacle or, if there is none, of the operator.
    """
    M, p, u, _ = variables(d)
    operator, obstacles = without_obstacles(residual, d)
    if residual.has(PAST):
        slope = -derivative(operator if operator.has(PAST) else residual, PAST)
    else:
        slope = derivative(obstacles[0].member if obstacles else operator, u)
    return substitute(slope, dict.fromkeys([*M, *p], sp.S.Zero))


def first_order_activity(operator: sp.Expr, d: int) -> sp.Expr:
    """Return an expression that is not zero where a first-order member of a Max or Min is active.

    Such a member has p but no M, and stands beside others that have M.
    """
    M, p, _, _ = variables(d)
    # The probe is added to each such member, so the derivative by it shows where one is active.
    probe = sp.Dummy(real=True)

    def rule(node: sp.Basic) -> sp.Basic:
        if not isinstance(node, sp.Max | sp.Min) or not node.has(*M):
            return node
        members = [m + probe if m.has(*p) and not m.has(*M) else m for m in node.args]
        return node if members == list(node.args) else node.func(*members, evaluate=False)

    return substitute(derivative(transform(operator, rule), probe), {probe: 0})
