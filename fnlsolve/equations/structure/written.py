"""The equation as the user wrote it, for verification."""

from functools import lru_cache
from typing import NamedTuple

import sympy as sp

from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.equations.structure.hessian_equations import HessianEquation, side_of
from fnlsolve.equations.structure.obstacles import without_obstacles
from fnlsolve.equations.structure.recognition import structure_of
from fnlsolve.equations.structure.sizes import term_size
from fnlsolve.equations.time_steps import PAST
from fnlsolve.symbolic.calculus import derivative, packed_jacobian
from fnlsolve.symbolic.rewriting import complete_squares
from fnlsolve.symbolic.special import switches_in
from fnlsolve.symbolic.variables import pack, variables


class Sizes(NamedTuple):
    """The symbols that stand for the sizes of M, p and u in the result of ``size_of``."""

    M: sp.Dummy
    p: sp.Dummy
    u: sp.Dummy


SIZES = Sizes(*sp.symbols("size_of_M size_of_p size_of_u", cls=sp.Dummy, nonnegative=True))


class WrittenForm:
    """The residual F − f as the user wrote it, with its size and its derivatives.

    Attributes:
        full_residual: The residual, with any obstacles.
        residual: The operator that holds away from the obstacles. The size and the derivatives
            below belong to this.
        obstacles: The obstacles, from the inside out.
        structure: The Monge–Ampère or σ₂ equation that was recognised, or None. It gives the cone
            in which a solution on the branch must lie.
        branch: The branch that the user asked for, or None.
        side: 1 for the convex branch, and −1 for the concave one.
        size: The size of the terms, in the symbols of SIZES.
        slopes: The stored entries of ∂F/∂M.
        by_p: The entries of ∂F/∂p.
        by_u: ∂F/∂u.
        by_past: In a time step, the derivative by PAST, which stands for the earlier solutions.
        is_first_order: Whether the equation has no M.
        is_fully_nonlinear: Whether F is nonlinear in M.
        has_given_drift: Whether ∂F/∂p is independent of the solution.
        has_interfaces: Whether its formula may jump at some places.
    """

    def __init__(
        self, residual: sp.Expr, structure: HessianEquation | None, d: int, branch: str | None
    ) -> None:
        M, p, u, x = variables(d)
        self.structure = structure
        self.branch = branch
        self.side = side_of(branch)
        self.full_residual = residual
        self.is_first_order = not residual.has(*M)
        residual, self.obstacles = without_obstacles(residual, d)
        self.residual = complete_squares(residual, pack(M))
        self.size = size_of(self.residual, d)
        self.slopes = packed_jacobian(self.residual, M)
        self.is_fully_nonlinear = any(slope.has(*M) for slope in self.slopes)
        self.by_u = derivative(self.residual, u)
        self.by_p = [derivative(self.residual, s) for s in p]
        self.has_given_drift = not any(b.has(*M, *p, u) for b in self.by_p)
        self.has_interfaces = bool(switches_in(self.residual, set(x)))
        self.by_past = derivative(self.residual, PAST)


def size_of(expr: sp.Expr, d: int) -> sp.Expr:
    """Return the size of an expression's terms, in the symbols of SIZES."""
    M, p, u, _ = variables(d)
    return term_size(expr, dict.fromkeys(M, SIZES.M) | dict.fromkeys(p, SIZES.p) | {u: SIZES.u})


def written_form(problem: Problem) -> WrittenForm:
    """Return a problem's WrittenForm. Problems that differ only in parameters share one."""
    return _cached(
        statement_of(problem).residual, structure_of(problem), problem.dimension, problem.branch
    )


_cached = lru_cache(maxsize=32)(WrittenForm)
