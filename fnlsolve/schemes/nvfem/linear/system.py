"""The linear system of one Newton step, scaled so that its norms mean something.

Each of the equation's rows is weighted by −d / tr F′. That gives it the units of the rows that
define H whatever the size or the sign of F, and makes the Schur complement close to −Δ. On a
graded mesh, the rows of both equations at the nodes of tiny cells are then scaled up. So "weighted"
rows have the first factor, and "scaled" rows have both.

Vectors hold this rank's entries: those of U, then those of H.
"""

import copy
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import summed, total
from fnlsolve.backend.petsc import add_to_diagonal, apply, apply_transposed, scale_rows
from fnlsolve.mesh.measures.orientation import majority
from fnlsolve.schemes.nvfem.forms.blocks import Blocks
from fnlsolve.schemes.nvfem.hessian import split
from fnlsolve.schemes.nvfem.linear.contact import Contact, contact_at
from fnlsolve.schemes.nvfem.linear.slopes import Slopes, slopes_by
from fnlsolve.schemes.nvfem.state import Evaluation, MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.arrays.numeric import column_max_abs
from fnlsolve.symbolic.variables import multiplicities, packed_identity

# Near a singular point the rows of tiny cells decide the solution everywhere, yet a norm would
# ignore them. So each row is raised to at least this share of the typical row's size.
SMALL_ROW = 0.2
# A row counts as no smaller than this share of its terms in U, so that rounding errors in those
# terms are never raised above the tolerance.
ROUNDING_MARGIN = 1e-5
# The term in u sets a row's weight once it is this many times the second-order term.
REACTION = 2.0


class ByConstant(NamedTuple):
    """The derivatives of the weighted rows and of the Dirichlet values by an unknown constant."""

    rows: np.ndarray
    dirichlet: np.ndarray


class _Border(NamedTuple):
    """The matrix of low rank ``columns.T @ rows``, with one term for each unknown constant."""

    columns: np.ndarray
    rows: np.ndarray


class LinearSystem:
    """The mixed system, linearised at one iterate.

    Args:
        system: The equations.
        evaluation: The iterate, evaluated.
        blocks: The first equation's blocks at the iterate.
        rows: The first equation's residual, which decides where obstacles are touched. If it is
            None, obstacles are ignored.

    Attributes:
        fixed: Whether each node has a Dirichlet value.
        for_preconditioner: The evaluation from which preconditioners are built.
        equation_weights: The weight of each of the first equation's rows.
        weights: The same weights, times the share of each row that the obstacles leave.
        contact: The contact set, or None without obstacles.
        row_scaling: The further factor on the rows of both equations at each node.
    """

    def __init__(
        self, system: MixedSystem, evaluation: Evaluation, blocks: Blocks, rows: np.ndarray | None
    ) -> None:
        self.system, self.spaces, self.hessian = system, system.spaces, system.hessian
        self.fixed, self._blocks = system.boundary.fixed, blocks
        self._evaluation, data = evaluation, evaluation.data
        self._has_large_terms_in_u = (
            system.equation.has_reaction or bool(data.inertia) or data.damping is not None
        )
        self.for_preconditioner = system.for_preconditioner(evaluation)
        moments = system.forms.coefficient_moments.vector(self.for_preconditioner)
        self._coefficients = moments.reshape(len(self.fixed), self.spaces.entries)
        self._coefficients /= self.hessian.mass_diagonal[:, None]
        self.weights = self.equation_weights = self._weights(evaluation)
        self.contact = None
        if system.equation.obstacles and rows is not None:
            self.contact = contact_at(system, evaluation.state, self.weights * rows)
            self.weights = self.weights * self.contact.kept
        self.row_scaling = self._row_scaling(evaluation.state)
        self._is_unscaled = bool(self.row_scaling.max(initial=1) == 1)

    def with_contact(self, contact: Contact) -> "LinearSystem":
        """The same linearisation, with another contact set."""
        other = copy.copy(self)
        other.contact, other.weights = contact, self.equation_weights * contact.kept
        for name in ("schur_coefficients", "signature"):
            vars(other).pop(name, None)
        return other

    @property
    def is_assembled_exactly(self) -> bool:
        """Whether ``assembled`` is the whole system: it lacks the filter and the constants."""
        return not self.system.equation.unknowns and self.system.filter is None

    @property
    def row_sizes(self) -> np.ndarray:
        """About what each weighted row makes of errors in U of size 1 and random sign."""
        if self._has_large_terms_in_u:
            return self.hessian.row_sizes + REACTION * self.hessian.typical_entries
        return self.hessian.row_sizes

    def rescaled(self, rows: np.ndarray) -> np.ndarray:
        """Multiply the rows of either equation by ``row_scaling``, and flatten them."""
        return rows.ravel() if self._is_unscaled else (rows.T * self.row_scaling).T.ravel()

    def residual(self, rows: np.ndarray, state: MixedState) -> np.ndarray:
        """The scaled residual of both equations, given the first one's rows."""
        weighted = self.equation_weights * rows
        if self.contact is not None:
            weighted = contact_at(self.system, state, weighted).rows(weighted)
        return self._both_rows(weighted, self.hessian.centred(state.u), state.hessian)

    def load(self, right_side: np.ndarray, state: MixedState) -> np.ndarray:
        """The vector that ``action`` gives at the next iterate, from the equation's right side."""
        system = self.system
        rows = self.weights * (right_side + system.offset)
        if self.contact is not None:
            rows += self.contact.stiffness * (state.u - self.contact.gap)
        rows = self.rescaled(np.where(self.fixed, state.u, rows))
        return self._bordered(np.concatenate([rows, np.zeros(state.hessian.size)]), state.u)

    def action(self, vector: np.ndarray) -> np.ndarray:
        """Apply the scaled Jacobian to a vector on the mixed space."""
        u, hessian = split(self.spaces, vector)
        return self._bordered(
            self._both_rows(self.by_u(u) + self.by_hessian(hessian), u, hessian), u
        )

    def slopes(self, symbol: sp.Symbol) -> Slopes:
        """The derivatives of the equations by a parameter or an unknown constant."""
        return slopes_by(symbol, self.system, self._evaluation, self.contact)

    @cached_property
    def by_unknowns(self) -> list[ByConstant]:
        """How the weighted rows and the Dirichlet values change with each unknown constant."""
        slopes = map(self.slopes, self.system.equation.unknowns)
        ones = np.ones(self.spaces.owned)
        return [
            ByConstant(each.rows(self.system, self.weights), each.dirichlet.times(ones))
            for each in slopes
        ]

    @cached_property
    def _border(self) -> _Border:
        """What eliminating the unknown constants adds to the matrix.

        A change in U brings along as much of each direction as keeps the conditions met.
        """
        system, state = self.system, self._evaluation.state
        columns, directions = [], []
        for (rows, dirichlet), direction in zip(self.by_unknowns, system.directions, strict=True):
            u, hessian = np.where(self.fixed, dirichlet, direction.u), direction.hessian
            first = np.where(self.fixed, 0, self.by_u(u) + self.by_hessian(hessian) + rows)
            columns.append(self._both_rows(first, u, hessian))
            directions.append(MixedState(u, hessian, constants=direction.constants))
        assert system.constraints is not None
        at = system.conditions_at(state)
        inverse = system.constraints.inverse_along(at, directions).matrix
        return _Border(np.array(columns), -inverse @ at.by_u * ~self.fixed)

    def _bordered(self, vector: np.ndarray, u: np.ndarray) -> np.ndarray:
        """Add the border's product with U to the vector, in place."""
        if self.system.directions:
            columns, rows = self._border
            vector += summed(self.spaces.comm, rows @ u) @ columns
        return vector

    def reduced(self, u: np.ndarray) -> np.ndarray:
        """Apply the Schur complement to all of U. The Dirichlet rows of the result are 0."""
        return np.where(self.fixed, 0, self.by_u(u) + self.by_hessian(self.hessian.of(u)))

    def reduced_transposed(self, rows: np.ndarray) -> np.ndarray:
        """Apply the transpose of the Schur complement to rows that are 0 at Dirichlet nodes."""
        weighted = self.weights * rows
        moments = self._blocks.by_hessian_transposed(weighted).reshape(-1, self.spaces.entries)
        if self.system.filter is not None:
            moments = self.system.filter.transposed(moments)
        result = self.hessian.transposed(moments)
        if self._blocks.by_u is not None:
            result += apply_transposed(self._blocks.by_u, weighted)
        return result if self.contact is None else result + self.contact.stiffness * rows

    def by_u(self, u: np.ndarray) -> np.ndarray:
        """Apply the weighted block with the first equation's rows and the columns of U."""
        result = np.where(self.fixed, u, 0)
        if self.contact is not None:
            result += self.contact.stiffness * u
        if self._blocks.by_u is not None:
            result += self.weights * apply(self._blocks.by_u, u)
        return result

    def by_hessian(self, hessian: np.ndarray) -> np.ndarray:
        """Apply the weighted block with the first equation's rows and the columns of H."""
        return self.weights * self._blocks.by_hessian(
            self.system.smoothed(hessian.reshape(-1, self.spaces.entries))
        )

    @cached_property
    def schur_coefficients(self) -> np.ndarray:
        """At each node, the factors with which ``schur_approximation`` combines the rows of C."""
        counts = multiplicities(self.spaces.dimension)
        return self._coefficients * counts * self.weights[:, None]

    @cached_property
    def signature(self) -> np.ndarray:
        """A few numbers of size about 1 for each row, which change when its matrix entries do."""
        if self._blocks.by_u is None:
            return self.schur_coefficients
        lower = (
            self.weights
            * apply(self._blocks.by_u, self.hessian.signs)
            / self.hessian.typical_entries
        )
        return np.column_stack([self.schur_coefficients, np.arcsinh(lower)])

    def frozen_second_order(self, u: np.ndarray) -> np.ndarray:
        """The second-order part of ``schur_approximation``, applied to all of U."""
        return np.einsum("ij,ij->i", self.schur_coefficients, self.hessian.moments(u))

    def response(self, change: np.ndarray) -> np.ndarray:
        """About what a change in U does to the equation's rows."""
        return np.where(self.fixed, 0, self.frozen_second_order(change) + self.by_u(change))

    def schur_approximation(self) -> PETSc.Mat:
        """The Schur complement with F′ frozen, in each row, at its mean around that row's node.

        Then M_h cancels against M_h⁻¹, which leaves a combination of the rows of C_h. It is
        exact for constant F′, and the finer the mesh the better it is for continuous F′.
        """
        return self._with_fixed_nodes_eliminated(self.unconstrained_approximation())

    def unconstrained_approximation(self) -> PETSc.Mat:
        """The ``schur_approximation`` before the Dirichlet rows and columns are eliminated."""
        matrix = self.hessian.contracted(self.schur_coefficients)
        if self._blocks.by_u is not None:
            lower = self._blocks.by_u.copy()
            scale_rows(lower, self.weights)
            matrix.axpy(1.0, lower)
            lower.destroy()
        if self.system.shift:
            matrix.axpy(self.system.shift, self.hessian.mass)
        if self.contact is not None:
            add_to_diagonal(matrix, self.contact.stiffness)
        return matrix

    def assembled(self) -> PETSc.Mat:
        """Assemble the scaled Jacobian as one sparse matrix, as far as one can hold it."""
        return self.scaled(self._blocks.assembled(self.for_preconditioner))

    def scaled(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Give the assembled mixed form its weights and its Dirichlet rows, in place."""
        definition = np.repeat(self.row_scaling, self.spaces.entries)
        scale_rows(matrix, np.concatenate([self.rescaled(self.weights), definition]))
        if self.contact is not None:
            add_to_diagonal(
                matrix, np.pad(self.rescaled(self.contact.stiffness), (0, len(definition)))
            )
        return self._with_fixed_nodes_eliminated(matrix)

    def _both_rows(self, first: np.ndarray, u: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        """The scaled vector of the first equation's weighted rows and of M_h H − C_h U."""
        definition = self.hessian.times_mass(hessian) - self.hessian.moments(u)
        return np.concatenate([self.rescaled(first), self.rescaled(definition)])

    def _weights(self, evaluation: Evaluation) -> np.ndarray:
        """The weight of each row. It is 0 at Dirichlet nodes, whose rows are not the equation's."""
        d, coefficients = self.spaces.dimension, self._coefficients
        trace = coefficients @ packed_identity(d) / d
        # The trace alone would vanish for an indefinite F′.
        size = np.maximum(np.abs(trace), column_max_abs(coefficients.T) / d)
        if self._has_large_terms_in_u and self._blocks.by_u is not None:
            # In a short time step, or where F′ vanishes, the term in u is the row's largest.
            size = np.maximum(
                size,
                np.abs(self._blocks.by_u.getDiagonal().array_r)
                / (REACTION * self.hessian.typical_entries),
            )
        typical = total(self.spaces.comm, size) / self.spaces.dofs or 1.0
        sign = majority(self.spaces.comm, trace) or self.system.orientation(evaluation)
        weights = -np.where(trace == 0, sign, np.sign(trace)) / np.maximum(size, 1e-12 * typical)
        return np.where(self.fixed, 0, weights)

    def _row_scaling(self, state: MixedState) -> np.ndarray:
        """The factor that raises the rows of tiny cells. It is 1 on a mesh without any."""
        comm, volumes = self.spaces.comm, self.hessian.mass_diagonal
        sizes = volumes * column_max_abs(state.hessian.T)
        mean_size = total(comm, sizes) / total(comm, volumes)
        typical = total(comm, sizes) / self.spaces.dofs
        if not 0 < typical < np.inf:
            return np.ones(len(sizes))
        sizes += (
            volumes * mean_size
            + ROUNDING_MARGIN * np.abs(state.u) * self.hessian.typical_entries / 10
        )
        return np.maximum(1, SMALL_ROW * typical / sizes)

    def _with_fixed_nodes_eliminated(self, matrix: PETSc.Mat) -> PETSc.Mat:
        rows = np.flatnonzero(self.fixed) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)
        return matrix
