"""The mixed system for z = (U, H), and its linearisation.

    w · [(G(H, ∇U, U, x), Ψ) + boundary and penalty terms] = 0
                                               M H − C U = 0

The weight w is −d / tr F′ at each node. It gives both rows the same units whatever the size or
the sign of F, which makes norms meaningful and the Schur complement close to −Δ.
On a graded mesh both rows of each node are then multiplied by an emphasis; see ``_emphasis``.
Vectors here are NumPy arrays of this rank's entries: those of U, then those of H.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.discretisation.assembly import Assembly
from fnlsolve.discretisation.boundary import BoundaryConditions
from fnlsolve.discretisation.forms import Forms
from fnlsolve.discretisation.hessian import FiniteElementHessian
from fnlsolve.discretisation.petsc import apply, scale_rows
from fnlsolve.discretisation.pointwise import PointwiseOperator
from fnlsolve.parallel import total
from fnlsolve.symbolic.variables import multiplicities, packed_identity

# Without Dirichlet data, preconditioners add this multiple of u / diameter² to be invertible.
SHIFT = 0.01
SMALL_ROW, ROUNDING_MARGIN = 0.2, 1e-5


class MixedSystem:
    """Where u is fixed only up to a constant, the mean of U carries the compatibility unknown."""

    def __init__(
        self,
        state: fd.Function,
        hessian: FiniteElementHessian,
        operator: PointwiseOperator,
        boundary: BoundaryConditions,
        penalty: float,
    ) -> None:
        self.state, self.hessian, self.operator, self.boundary = state, hessian, operator, boundary
        self.spaces = spaces = hessian.spaces
        self.comm, self.penalty = spaces.comm, penalty
        self.forms = forms = Forms(operator, boundary, state, penalty)
        self.shift = 0.0 if boundary.has_dirichlet else SHIFT / spaces.diameter**2
        self.weights, self.emphasis = np.ones((2, spaces.owned))
        self._volume = total(self.comm, hessian.node_volumes)
        self._compatibility_per_mean = 0.0
        self._compatibility_at_zero_mean = 0.0

        V, test = spaces.scalar, fd.TestFunction(spaces.scalar)
        self.residual_form = forms.residual(fd.TestFunctions(spaces.mixed)[0])
        self._residual = Assembly(self.residual_form)
        self._direction = fd.Function(spaces.hessian)
        self._second_order = Assembly(forms.second_order(self._direction, test))
        lower_order = forms.lower_order(fd.TrialFunction(V), test)
        self._lower_order = Assembly(lower_order) if lower_order != 0 else None
        self._by_compatibility = Assembly(operator.by_compatibility * test * forms.dx)
        h, phi = fd.TrialFunction(spaces.hessian), fd.TestFunction(spaces.hessian)
        weighted = sum(a * h[k] * phi[k] for k, a in enumerate(operator.second_order))
        self._nodal_coefficients = Assembly(weighted * forms.dx, diagonal=True)

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return z[: self.spaces.owned], z[self.spaces.owned :].reshape(-1, self.spaces.entries)

    def get_state(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self.state.dat.data_ro])

    def set_state(self, z: np.ndarray) -> None:
        for dat, values in zip(self.state.dat, self.split(z), strict=True):
            dat.data_wo[:] = values.reshape(dat.data_ro.shape)

    def norm(self, values: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(np.sqrt(total(self.comm, np.vdot(values, values))))

    def mean(self, u: np.ndarray) -> float:
        return total(self.comm, self.hessian.node_volumes @ u) / self._volume

    def restore_boundary_values(self) -> None:
        """An inexact solve with a user's preconditioner moves them, unseen by the residual."""
        np.copyto(self.state.dat[0].data, self.boundary.values, where=self.boundary.fixed)

    def evaluate(self) -> None:
        """Evaluate G and its derivatives at the current state."""
        self.restore_boundary_values()
        if self.boundary.floating:
            change = self._compatibility_per_mean * self.mean(self.state.dat[0].data_ro)
            self.operator.compatibility.assign(self._compatibility_at_zero_mean + change)
        self.operator.refresh()

    def equation_rows(self) -> np.ndarray:
        """The first row, without its weights."""
        return np.where(self.boundary.fixed, 0, self._residual().dat[0].data_ro)

    def complete_residual(self, equation_rows: np.ndarray) -> np.ndarray:
        return self._both_rows(self.weights * equation_rows, *self.split(self.get_state()))

    def emphasised(self, rows: np.ndarray) -> np.ndarray:
        """Rows of either kind, flattened."""
        return (rows.T * self.emphasis).T.ravel()

    def _both_rows(self, first: np.ndarray, u: np.ndarray, hessian: np.ndarray) -> np.ndarray:
        definition = self.hessian.times_mass(hessian) - self.hessian.moments(u)
        return np.concatenate([self.emphasised(first), self.emphasised(definition)])

    def residual(self) -> np.ndarray:
        return self.complete_residual(self.equation_rows())

    def linearise(self, update_lagged_weights: bool = True) -> None:
        """Take the Jacobian and the weights from the last evaluation."""
        if update_lagged_weights and self.forms.has_lagged_weights:
            self.forms.lag()
        d = self.spaces.dimension
        moments = self._nodal_coefficients().dat.data_ro.reshape(-1, self.spaces.entries)
        self.nodal_coefficients = moments / self.hessian.mass_diagonal[:, None]
        trace = self.nodal_coefficients @ packed_identity(d) / d
        # The trace alone would vanish for an indefinite F′.
        size = np.maximum(np.abs(trace), np.abs(self.nodal_coefficients).max(axis=1) / d)
        typical = total(self.comm, size) / self.spaces.scalar.dim() or 1.0
        self.weights = np.where(trace < 0, 1, -1) / np.maximum(size, 1e-12 * typical)
        self.weights[self.boundary.fixed] = 1
        self.emphasis = self._emphasis()
        self._free_weights = np.where(self.boundary.fixed, 0, self.weights)
        self._lower_matrix = self._lower_order().petscmat if self._lower_order else None
        if self.boundary.floating:
            self._column = self.weights * self._by_compatibility().dat.data_ro

    def _emphasis(self) -> np.ndarray:
        """Raise the rows of tiny cells, which norms would ignore, towards the typical size.

        Near a singular point they decide the solution everywhere. Rows that hold little but
        rounding errors are left alone, as are all rows of a mesh without tiny cells.
        """
        u, hessian = self.split(self.get_state())
        volumes, d = self.hessian.mass_diagonal, self.spaces.dimension
        sizes = volumes * np.abs(hessian).max(axis=1)
        mean_size = total(self.comm, sizes) / total(self.comm, volumes)
        typical = total(self.comm, sizes) / self.spaces.scalar.dim()
        if not 0 < typical < np.inf:
            return np.ones(len(u))
        sizes += volumes * mean_size + ROUNDING_MARGIN * np.abs(u) * volumes ** (1 - 2 / d)
        return np.maximum(1, SMALL_ROW * typical / sizes)

    def begin_compatibility(self) -> None:
        """Tie the compatibility unknown to the mean of U, so that it acts as the shift does."""
        if self.boundary.floating:
            self._compatibility_at_zero_mean = float(self.operator.compatibility)
            self._compatibility_per_mean = 0.0
            self.evaluate()
            self.linearise()
            response = total(self.comm, self._column)
            self._compatibility_per_mean = self.shift * self._volume / response if response else 0
            mean = self.mean(self.state.dat[0].data_ro)
            self._compatibility_at_zero_mean -= self._compatibility_per_mean * mean

    def by_u(self, u: np.ndarray) -> np.ndarray:
        """The block of the Jacobian for the equation's rows and the columns of U."""
        result = np.where(self.boundary.fixed, u, 0)
        if self._lower_matrix is not None:
            result += self._free_weights * apply(self._lower_matrix, u)
        if self.boundary.floating:
            result += self._column * (self._compatibility_per_mean * self.mean(u))
        return result

    def by_hessian(self, hessian: np.ndarray) -> np.ndarray:
        """The block of the Jacobian for the equation's rows and the columns of H."""
        self._direction.dat.data_wo[:] = hessian.reshape(self._direction.dat.data_ro.shape)
        return self._free_weights * self._second_order().dat.data_ro

    def jacobian_action(self, z: np.ndarray) -> np.ndarray:
        u, hessian = self.split(z)
        return self._both_rows(self.by_u(u) + self.by_hessian(hessian), u, hessian)

    def schur_coefficients(self) -> np.ndarray:
        counts = multiplicities(self.spaces.dimension)
        return self.nodal_coefficients * counts * self._free_weights[:, None]

    def frozen_second_order(self, u: np.ndarray) -> np.ndarray:
        """The second-order part of ``schur_approximation``, applied to all of U."""
        return np.einsum("ij,ij->i", self.schur_coefficients(), self.hessian.moments(u))

    def schur_approximation(self) -> PETSc.Mat:
        """The Schur complement with F′ frozen, in each row, at its mean around that row's node.

        Then M cancels against M⁻¹, and what is left is a combination of the rows of C. It is
        exact for constant F′, and the finer the mesh the better it is for continuous F′.
        """
        matrix = self.hessian.contracted(self.schur_coefficients())
        if self._lower_matrix is not None:
            lower = self._lower_matrix.copy()
            scale_rows(lower, self._free_weights)
            matrix.axpy(1.0, lower)
            lower.destroy()
        if self.shift:
            matrix.axpy(self.shift, self.hessian.mass)
        self._eliminate_fixed_nodes(matrix)
        return matrix

    @cached_property
    def jacobian_form(self) -> fd.Form:
        return self.forms.mixed_jacobian(
            fd.Constant(self.shift) if self.boundary.floating else None
        )

    @cached_property
    def _mixed_matrix(self) -> Assembly:
        return Assembly(self.jacobian_form, mat_type="aij")

    def assembled_jacobian(self) -> PETSc.Mat:
        return self.finish_jacobian(self._mixed_matrix().petscmat)

    def finish_jacobian(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Give the assembled Jacobian form its weights and its Dirichlet rows."""
        definition = np.repeat(self.emphasis, self.spaces.entries)
        scale_rows(matrix, np.concatenate([self.emphasised(self.weights), definition]))
        self._eliminate_fixed_nodes(matrix)
        return matrix

    def _eliminate_fixed_nodes(self, matrix: PETSc.Mat) -> None:
        rows = np.flatnonzero(self.boundary.fixed) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), 1.0)
