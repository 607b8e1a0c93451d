"""The variational forms of the equation's rows, tested with Ψ."""

import math
from typing import Any

import firedrake as fd

from fnlsolve.discretisation.boundary import BoundaryConditions
from fnlsolve.discretisation.hessian import generalised_hessian, selectors
from fnlsolve.discretisation.pointwise import PointwiseOperator
from fnlsolve.discretisation.spaces import vector_space
from fnlsolve.symbolic.variables import multiplicities, unpack


class Forms:
    """Boundary and penalty terms are weighted by F′ at an earlier iterate; see ``lag``."""

    def __init__(
        self,
        operator: PointwiseOperator,
        boundary: BoundaryConditions,
        state: fd.Function,
        penalty: float,
    ) -> None:
        self.operator, self.boundary, self.penalty = operator, boundary, penalty
        self.spaces = spaces = operator.spaces
        self.u = state.subfunctions[0]
        self.dx = spaces.quadrature.dx
        self.has_lagged_weights = bool(penalty or boundary.on_gradient)
        if self.has_lagged_weights:
            cells = fd.FunctionSpace(spaces.mesh, "DG", 0)
            self._cell_coefficients = fd.Function(vector_space(cells, spaces.entries))
            self._lagged_u = fd.Function(spaces.scalar)
        if penalty:
            rule, d = spaces.quadrature, spaces.dimension
            volumes = rule.by_cell(rule.weights).sum(axis=1)
            self._cell_size = fd.Function(cells)
            self._cell_size.dat.data_wo[:] = (math.factorial(d) * volumes) ** (1 / d)

    def lag(self) -> None:
        """Take the weights from the current iterate."""
        averages = self.spaces.quadrature.by_cell(self.operator.coefficients).mean(axis=1)
        target = self._cell_coefficients.dat.data_wo
        target[:] = averages.reshape(target.shape)
        self._lagged_u.assign(self.u)

    def residual(self, test: Any) -> fd.Form:
        trial = fd.TrialFunction(self.spaces.scalar)
        return self.operator.value * test * self.dx + self._facet_terms(trial, test)[0]

    def second_order(self, hessian: Any, test: Any) -> fd.Form:
        """(F′ : H, Ψ)."""
        terms = zip(multiplicities(self.spaces.dimension), self.operator.second_order, strict=True)
        return sum(n * a * hessian[k] for k, (n, a) in enumerate(terms)) * test * self.dx

    def lower_order(self, trial: Any, test: Any) -> Any:
        """The rest of the Jacobian, or 0 if there is none."""
        form = self._facet_terms(trial, test)[1]
        if self.operator.lower_order:
            terms = zip(self.operator.lower_order, [*fd.grad(trial), trial], strict=True)
            form += sum(slope * value for slope, value in terms) * test * self.dx
        return form

    def mixed_jacobian(self, shift: fd.Constant | None) -> fd.Form:
        """The Jacobian for (U, H). A shift stands in for the compatibility unknown."""
        u, hessian = fd.TrialFunctions(self.spaces.mixed)
        test, phi = fd.TestFunctions(self.spaces.mixed)
        form = self.second_order(hessian, test) + self.lower_order(u, test)
        if shift is not None:
            form -= shift * self.operator.second_order[0] * u * test * self.dx
        for k, selector in enumerate(selectors(self.spaces.dimension)):
            form -= generalised_hessian(self.spaces, u, phi[k], fd.as_matrix(selector.tolist()))
        return form + fd.dot(hessian, phi) * self.dx

    def _facet_terms(self, trial: Any, test: Any) -> tuple[Any, Any]:
        if not self.has_lagged_weights:
            return 0, 0
        A = fd.as_matrix(unpack([self._cell_coefficients[k] for k in range(self.spaces.entries)]))
        residual, jacobian = self.boundary.forms(self.u, self._lagged_u, A, trial, test)
        if self.penalty:
            normal = fd.FacetNormal(self.spaces.mesh)
            size = fd.avg(self._cell_size * fd.tr(A)) / self.spaces.dimension
            weighted = fd.Constant(self.penalty) * size * fd.jump(fd.grad(test), normal)
            dS = self.spaces.quadrature.dS
            residual -= weighted * fd.jump(fd.grad(self.u), normal) * dS
            jacobian -= weighted * fd.jump(fd.grad(trial), normal) * dS
        return residual, jacobian
