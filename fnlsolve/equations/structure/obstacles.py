"""Take apart a Min or Max in which some members have no M.

Inside an integral such a member has F′ = 0, which makes the equations singular. One in u alone is
an obstacle, and is imposed node by node. One with a gradient stays in F, and viscosity serves it.
A first-order equation, or a boundary condition, is taken apart likewise, with p in place of M.
"""

from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from fnlsolve.equations.time_steps import PAST
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import substitute, transform
from fnlsolve.symbolic.variables import variables


class Obstacle(NamedTuple):
    """It joins the operator inside it by Max if ``sense`` is 1, and by Min if that is −1."""

    sense: int
    member: sp.Expr


@lru_cache(maxsize=32)
def without_obstacles(residual: sp.Expr, d: int) -> tuple[sp.Expr, tuple[Obstacle, ...]]:
    """The operator at the core, and the obstacles around it from the inside out."""
    M, p, u, _ = variables(d)
    highest = M if residual.has(*M) else p
    terms = [term for term in sp.Add.make_args(residual) if term.has(*highest)]
    if len(terms) != 1:
        return residual, ()
    factor, core = terms[0].as_independent(*highest, as_Add=False)
    if not isinstance(core, sp.Max | sp.Min):
        return residual, ()
    rest, sense = (residual - terms[0]) / factor, 1 if isinstance(core, sp.Max) else -1
    members = [member + rest for member in core.args]
    bounds = [member for member in members if member.has(u) and not member.has(*M, *p)]
    others = [member for member in members if member not in bounds]
    if not bounds:
        return residual, ()
    inner, obstacles = without_obstacles(core.func(*others, evaluate=False), d)
    return inner, (*obstacles, *(Obstacle(sense, member) for member in bounds))


@lru_cache(maxsize=32)
def by_level(residual: sp.Expr, d: int) -> sp.Expr:
    """How the term in u_t, or else an obstacle, or else F at p = 0, changes with u."""
    (_, p, u, _), (operator, obstacles) = variables(d), without_obstacles(residual, d)
    if residual.has(PAST):
        slope = -derivative(operator if operator.has(PAST) else residual, PAST)
    else:
        slope = derivative(obstacles[0].member if obstacles else operator, u)
    return substitute(slope, dict.fromkeys([*variables(d).M, *p], sp.S.Zero))


def first_order_activity(operator: sp.Expr, d: int) -> sp.Expr:
    """It is not zero where a member with p but no M is active, beside others that have M."""
    (M, p, _, _), probe = variables(d), sp.Dummy(real=True)

    def rule(node: sp.Basic) -> sp.Basic:
        if not isinstance(node, sp.Max | sp.Min) or not node.has(*M):
            return node
        members = [m + probe if m.has(*p) and not m.has(*M) else m for m in node.args]
        return node if members == list(node.args) else node.func(*members, evaluate=False)

    return substitute(derivative(transform(operator, rule), probe), {probe: 0})
