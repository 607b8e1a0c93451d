"""The equation's rows, tested with Ψ, and the coefficients that every form reads."""

import weakref

import firedrake as fd
import numpy as np

from fnlsolve.backend.assembly import Assembly, Input, UFLExpression, frozen
from fnlsolve.expressions.variables import unpack
from fnlsolve.meshes.spaces import vector_space
from fnlsolve.scheme.added import AddedTerms
from fnlsolve.scheme.boundary import BoundaryConditions
from fnlsolve.scheme.pointwise import PointwiseOperator
from fnlsolve.scheme.state import Evaluation, Lag


class Forms:
    """Boundary and penalty terms are weighted by F′ at an earlier iterate, the Lag."""

    def __init__(
        self, operator: PointwiseOperator, boundary: BoundaryConditions, penalty: float
    ) -> None:
        self.operator, self.boundary, self.penalty = operator, boundary, penalty
        self.spaces = spaces = operator.spaces
        self.table, self.dx = operator.table, spaces.quadrature.dx
        self.has_lagged_weights = bool(penalty or boundary.on_gradient)
        self._lagged_coefficients = Input(vector_space(spaces.cells, spaces.entries))
        self.added = AddedTerms(spaces, operator.equation.has_drift)
        self.u = boundary.u.function
        self._A = fd.as_matrix(unpack(list(self._lagged_coefficients.function)))
        self.boundary_terms = boundary.terms(self._A)

        test = fd.TestFunctions(spaces.mixed)[0]
        residual = self.table.value * test * self.dx + self.penalty_form(self.u, test)
        for term in self.boundary_terms:
            residual -= term.part.integral(term.weight * term.value * test)
        # A cycle would keep the large tables alive long after the solve.
        owner = weakref.proxy(self)
        self.residual = Assembly(residual, lambda evaluation: owner.load(evaluation))
        h, phi = fd.TrialFunction(spaces.hessian), fd.TestFunction(spaces.hessian)
        weighted = sum(a * h[k] * phi[k] for k, a in enumerate(self.table.second_order))
        # (F′ Ψᵢ, Ψᵢ) for each node i.
        self.coefficient_moments = Assembly(
            weighted * self.dx, lambda evaluation: owner.load(evaluation), diagonal=True
        )

    def load(self, evaluation: Evaluation) -> None:
        """Make every coefficient that of this evaluation."""
        self.table.hold(evaluation.table)
        u, lag = evaluation.state.u, evaluation.lag
        self.boundary.hold(evaluation.data, u, lag.u if lag else u)
        if evaluation.lag is not None:
            self._lagged_coefficients.hold(evaluation.lag.coefficients)

    def lag(self, u: np.ndarray, table: np.ndarray) -> Lag | None:
        if not self.has_lagged_weights:
            return None
        coefficients = table[:, 1 : 1 + self.spaces.entries]
        return Lag(u, frozen(self.spaces.quadrature.by_cell(coefficients).mean(axis=1)))

    def penalty_form(self, u: UFLExpression, test: UFLExpression) -> fd.Form | int:
        if not self.penalty:
            return 0
        spaces, normal = self.spaces, fd.FacetNormal(self.spaces.mesh)
        size = fd.avg(spaces.cell_size * fd.tr(self._A)) / spaces.dimension
        jumps = fd.jump(fd.grad(u), normal) * fd.jump(fd.grad(test), normal)
        return -fd.Constant(self.penalty) * size * jumps * spaces.quadrature.dS
