"""The equation as the user wrote it, for verification."""

from functools import lru_cache

import sympy as sp

from fnlsolve.symbolic.calculus import packed_jacobian
from fnlsolve.symbolic.problem import Problem, statement_of
from fnlsolve.symbolic.rewriting import complete_squares
from fnlsolve.symbolic.structure import recognise
from fnlsolve.symbolic.variables import pack, variables


class WrittenForm:
    """F − f and its derivatives. ``structure`` says only which cone a branch means."""

    def __init__(self, residual: sp.Expr, d: int, branch: str | None) -> None:
        M = variables(d).M
        self.side = -1 if branch == "concave" else 1
        self.residual = complete_squares(residual, pack(M))
        self.slopes = packed_jacobian(self.residual, M)
        self.structure = recognise(residual, M)


def written_form(problem: Problem) -> WrittenForm:
    return _cached(statement_of(problem).residual, problem.dimension, problem.branch)


_cached = lru_cache(maxsize=32)(WrittenForm)
