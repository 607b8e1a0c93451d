"""The equation's rows, tested with Ψ, and the coefficients that every form reads."""

import weakref
from functools import cached_property

import firedrake as fd
import numpy as np
import sympy as sp
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from fnlsolve.backend.assembly import Assembly, Input, UFLExpression, frozen
from fnlsolve.mesh.spaces import vector_space
from fnlsolve.schemes.nvfem.forms.added import AddedTerms
from fnlsolve.schemes.nvfem.forms.boundary_terms import BoundaryTerms
from fnlsolve.schemes.nvfem.forms.pointwise import PointwiseOperator
from fnlsolve.schemes.nvfem.hessian import mixed_space
from fnlsolve.schemes.nvfem.state import Evaluation, Lag
from fnlsolve.schemes.nvfem.table import Table
from fnlsolve.symbolic.variables import unpack


class Forms:
    """The residual of the first equation, and the coefficients that its linearisations share.

    Boundary and penalty terms are weighted by F′ at an earlier iterate, the Lag.

    Args:
        operator: Evaluates G and its derivatives.
        conditions: The terms of the conditions on the gradient.
        penalty: The weight of the penalty on jumps of the gradient.

    Attributes:
        table: G and its derivatives, in UFL.
        u: U, in UFL.
        boundary_terms: The term of each condition on the gradient.
        added: The inertia and the damping, which ``residual`` leaves out.
        residual: Assembles the residual at an Evaluation.
        coefficient_moments: Assembles (F′ Ψᵢ, Ψᵢ) for each node i, at an Evaluation.
    """

    def __init__(
        self, operator: PointwiseOperator, conditions: BoundaryTerms, penalty: float
    ) -> None:
        self.operator, self.conditions, self.penalty = operator, conditions, penalty
        self.boundary = boundary = conditions.boundary
        self.spaces = spaces = operator.spaces
        self.table, self.dx = operator.table, spaces.quadrature.dx
        self.has_lagged_weights = bool(penalty or boundary.on_gradient)
        self._lagged_coefficients = Input(vector_space(spaces.cells, spaces.entries))
        self.added = AddedTerms(spaces, operator.equation.has_drift)
        self.u = conditions.u.function
        self._A = fd.as_matrix(unpack(list(self._lagged_coefficients.function)))
        self.boundary_terms = conditions.terms(self._A)

        test, _ = fd.TestFunctions(mixed_space(spaces))
        residual = self.table.value * test * self.dx + self.penalty_form(self.u, test)
        residual += self._on_boundary(test)
        self._boundary_slopes: dict[sp.Symbol, Assembly[[]] | None] = {}
        # A cycle would keep the large tables alive long after the solve.
        owner = weakref.proxy(self)
        self.residual = Assembly(residual, lambda evaluation: owner.load(evaluation))
        h, phi = fd.TrialFunction(spaces.symmetric), fd.TestFunction(spaces.symmetric)
        weighted = sum(a * h[k] * phi[k] for k, a in enumerate(self.table.second_order))
        self.coefficient_moments = Assembly(
            weighted * self.dx, lambda evaluation: owner.load(evaluation), diagonal=True
        )

    def moments(self, values: np.ndarray) -> np.ndarray:
        """The integrals against each basis function of values at the quadrature points."""
        return self._moments.vector(values)

    def boundary_slope(self, symbol: sp.Symbol, evaluation: Evaluation) -> PETSc.Mat | None:
        """How the boundary terms change with a parameter's values at the nodes, if they do."""
        if symbol not in self._boundary_slopes:
            field, V = self.conditions.field_of(symbol), self.spaces.scalar
            self._boundary_slopes[symbol] = None
            if field is not None:
                form = fd.derivative(
                    self._on_boundary(fd.TestFunction(V)), field, fd.TrialFunction(V)
                )
                self._boundary_slopes[symbol] = Assembly(expand_derivatives(form), lambda: None)
        assembly = self._boundary_slopes[symbol]
        self.load(evaluation)
        return assembly.matrix() if assembly else None

    def _on_boundary(self, test: UFLExpression) -> fd.Form | int:
        return sum(-t.part.integral(t.weight * t.value * test) for t in self.boundary_terms)

    @cached_property
    def _moments(self) -> Assembly[np.ndarray]:
        given = Input(self.spaces.quadrature.space)
        return Assembly(given.function * fd.TestFunction(self.spaces.scalar) * self.dx, given.hold)

    @cached_property
    def first_order(self) -> Assembly[np.ndarray]:
        """Assembles (c θ + b · ∇θ, Ψ), from the columns c and b at the quadrature points."""
        V, given = (
            self.spaces.scalar,
            Input(vector_space(self.spaces.quadrature.space, 1 + self.spaces.dimension)),
        )
        field = fd.TrialFunction(V)
        terms = fd.dot(given.function, fd.as_vector([field, *fd.grad(field)]))
        return Assembly(terms * fd.TestFunction(V) * self.dx, given.hold)

    def load(self, evaluation: Evaluation) -> None:
        """Make every coefficient that of this evaluation."""
        self.table.hold(evaluation.table.array)
        u, lag = evaluation.state.u, evaluation.lag
        self.conditions.hold(evaluation.data, u, lag.u if lag else u)
        if evaluation.lag is not None:
            self._lagged_coefficients.hold(evaluation.lag.coefficients)

    def lag(self, u: np.ndarray, table: Table) -> Lag | None:
        """The iterate with this U and this table as a Lag, or None if no term needs one."""
        if not self.has_lagged_weights:
            return None
        return Lag(u, frozen(self.spaces.quadrature.by_cell(table.second_order).mean(axis=1)))

    def penalty_form(self, u: UFLExpression, test: UFLExpression) -> fd.Form | int:
        """The form −η Σ h (tr F′ / d) ∫ [∂u/∂n][∂Ψ/∂n] on the inner facets, or 0 if η is 0."""
        if not self.penalty:
            return 0
        spaces, normal = self.spaces, fd.FacetNormal(self.spaces.mesh)
        size = fd.avg(spaces.cell_size * fd.tr(self._A)) / spaces.dimension
        jumps = fd.jump(fd.grad(u), normal) * fd.jump(fd.grad(test), normal)
        return -fd.Constant(self.penalty) * size * jumps * spaces.quadrature.dS
