"""Newton–NVFEM's linearisation: a linear PDE in nondivergence form, and its NVFEM equations."""

from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd
import numpy as np

from fnlsolve.backend.assembly import Assembly, Input, UFLExpression
from fnlsolve.mesh.parts import BoundaryPart
from fnlsolve.schemes.nvfem.forms.blocks import BlockAssembler
from fnlsolve.schemes.nvfem.forms.residual import Forms
from fnlsolve.schemes.nvfem.state import Evaluation
from fnlsolve.symbolic.variables import unpack


class LinearCondition(NamedTuple):
    """β · ∇u + γ u = r on a part of the boundary, with the weight that it is imposed with."""

    part: BoundaryPart
    weight: UFLExpression
    beta: UFLExpression
    gamma: UFLExpression
    r: UFLExpression


@dataclass(frozen=True, eq=False)
class LinearPDE:
    """The linear equation A : D²u + b · ∇u + c u = g, and its conditions on the gradient.

    Without lower-order terms, b and c are None.
    """

    A: UFLExpression
    b: UFLExpression | None
    c: UFLExpression | None
    g: UFLExpression
    conditions: list[LinearCondition]


def linearised_pde(forms: Forms, hessian: UFLExpression) -> LinearPDE:
    """The equation for Newton's next iterate, about the U of the forms and its Hessian."""
    table, u = forms.table, forms.u
    A, b, c = _matrix(table.second_order), None, None
    g = fd.inner(A, hessian) - table.value
    if table.lower_order:
        *by_p, c = table.lower_order
        b = fd.as_vector(by_p)
        g += fd.dot(b, fd.grad(u)) + c * u
    conditions = [
        LinearCondition(part, weight, beta, gamma, fd.dot(beta, fd.grad(u)) + gamma * u - value)
        for part, weight, value, beta, gamma in forms.boundary_terms
    ]
    return LinearPDE(A, b, c, g, conditions)


class NonvariationalEquations:
    """The linearised PDE with the finite element Hessian in place of D²u, tested with Ψ."""

    def __init__(self, forms: Forms) -> None:
        hessian = Input(forms.spaces.symmetric)
        pde = linearised_pde(forms, _matrix(list(hessian.function)))

        def second_order(entries: UFLExpression, test: UFLExpression) -> fd.Form:
            return fd.inner(pde.A, _matrix(list(entries))) * test * forms.dx

        def lower_order(u: UFLExpression, test: UFLExpression) -> fd.Form | int:
            form = forms.penalty_form(u, test)
            if pde.b is not None:
                form += (fd.dot(pde.b, fd.grad(u)) + pde.c * u) * test * forms.dx
            for part, weight, beta, gamma, _ in pde.conditions:
                form -= part.integral(weight * (fd.dot(beta, fd.grad(u)) + gamma * u) * test)
            return form

        def load(evaluation: Evaluation) -> None:
            forms.load(evaluation)
            hessian.hold(evaluation.hessian)

        self.left_side = BlockAssembler(forms, second_order, lower_order)
        test = fd.TestFunction(forms.spaces.scalar)
        right_side = pde.g * test * forms.dx
        for condition in pde.conditions:
            right_side -= condition.part.integral(condition.weight * condition.r * test)
        self._right_side = Assembly(right_side, load)

    def right_side(self, evaluation: Evaluation) -> np.ndarray:
        """Assemble the right side of the PDE as linearised at an evaluated state."""
        return self._right_side.vector(evaluation)


def _matrix(entries: list[UFLExpression]) -> UFLExpression:
    return fd.as_matrix(unpack(entries))
