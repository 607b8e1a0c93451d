"""A candidate, and the values that the checks read off it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.discretisation.fields import solution_values
from fnlsolve.discretisation.hats import HatMeans
from fnlsolve.discretisation.parts import BoundaryPart
from fnlsolve.discretisation.spaces import Spaces
from fnlsolve.parallel import together
from fnlsolve.symbolic.aliases import Numbers
from fnlsolve.symbolic.boundary import Condition
from fnlsolve.symbolic.numeric import evaluate
from fnlsolve.symbolic.problem import Problem
from fnlsolve.symbolic.written import written_form


@dataclass(frozen=True, eq=False)
class Candidate:
    """U and H, with the factor or the shift that the solver claims to make the data compatible."""

    problem: Problem
    u: fd.Function
    hessian: fd.Function
    factor: float | None = None
    shift: float | None = None


class Inspector:
    """What the inspections on one mesh share."""

    def __init__(self, spaces: Spaces, conditions: list[tuple[BoundaryPart, Condition]]) -> None:
        self.spaces, self.conditions = spaces, conditions
        self.hats = HatMeans(spaces.quadrature)

    def inspect(self, candidate: Candidate) -> "Inspection":
        return Inspection(self, candidate)


class Inspection:
    """Arrays have a value a quadrature point."""

    def __init__(self, inspector: Inspector, candidate: Candidate) -> None:
        self.candidate, self.problem = candidate, candidate.problem
        self.spaces, self.conditions = inspector.spaces, inspector.conditions
        self.hats, self.rule = inspector.hats, inspector.spaces.quadrature
        self.comm, self.dimension = self.spaces.comm, self.spaces.dimension
        self.written = written_form(self.problem)

    @cached_property
    def values(self) -> dict[sp.Basic, Numbers]:
        """M, p, u, x and the parameters."""
        u, hessian, rule = self.candidate.u, self.candidate.hessian, self.rule
        exprs, parameters = [self.written.residual], self.problem.parameters
        return solution_values(exprs, parameters, u, hessian, rule.space, rule.points)

    @cached_property
    def slopes(self) -> np.ndarray:
        """The stored entries of the user's own F′, a row a point."""
        return self.evaluate(self.written.slopes).T

    def evaluate(self, exprs: Sequence[sp.Expr]) -> np.ndarray:
        values = self.values
        return together(self.comm, lambda: evaluate(exprs, values))
