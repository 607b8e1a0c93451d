"""The equation as the user wrote it, for verification."""

from functools import lru_cache

import sympy as sp

from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.equations.structure.hessian_equations import HessianEquation
from fnlsolve.equations.structure.obstacles import without_obstacles
from fnlsolve.equations.structure.recognition import structure_of
from fnlsolve.equations.structure.sizes import term_size
from fnlsolve.equations.time_steps import PAST
from fnlsolve.symbolic.calculus import derivative, packed_jacobian
from fnlsolve.symbolic.rewriting import complete_squares
from fnlsolve.symbolic.variables import pack, variables

# They stand for the sizes of M, p and u, in that order.
SIZES = sp.symbols("size_of_M size_of_p size_of_u", cls=sp.Dummy, nonnegative=True)


class WrittenForm:
    """F − f, the size of its terms, and its derivatives. ``structure`` names the branch's cone."""

    def __init__(
        self, residual: sp.Expr, structure: HessianEquation | None, d: int, branch: str | None
    ) -> None:
        M, p, u, _ = variables(d)
        self.side, self.structure = -1 if branch == "concave" else 1, structure
        self.branch, self.whole, self.is_first_order = branch, residual, not residual.has(*M)
        # With obstacles, ``residual`` is the operator that holds away from them.
        residual, self.obstacles = without_obstacles(residual, d)
        self.residual = complete_squares(residual, pack(M))
        self.size = size_of(self.residual, d)
        self.slopes = packed_jacobian(self.residual, M)
        self.is_curved = any(slope.has(*M) for slope in self.slopes)
        self.by_u = derivative(self.residual, u)
        self.by_p = [derivative(self.residual, s) for s in p]
        self.has_given_drift = not any(b.has(*M, *p, u) for b in self.by_p)
        # In a time step, how F changes with the earlier solutions.
        self.by_past = derivative(self.residual, PAST)


def size_of(expr: sp.Expr, d: int) -> sp.Expr:
    M, p, u, _ = variables(d)
    return term_size(expr, dict.fromkeys(M, SIZES[0]) | dict.fromkeys(p, SIZES[1]) | {u: SIZES[2]})


def written_form(problem: Problem) -> WrittenForm:
    return _cached(
        statement_of(problem).residual, structure_of(problem), problem.dimension, problem.branch
    )


_cached = lru_cache(maxsize=32)(WrittenForm)
