"""Smooth the traceless part of the Hessian.

Near a singularity H oscillates from node to node, and a convex or concave F turns that into a false
source. With D = H − (tr H / d) I and the filter S,

    (S D, Φ) + Σ c² h² (∇S D, ∇Φ)_K = (D, Φ),        F acts on H − (I − S)² D.

At the scale of the mesh F is then a function of the Laplacian, which is stable. The integrals run
over the cells with c > 0, so that the cost follows their number.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.backend.assembly import Assembly, Input, frozen
from fnlsolve.backend.petsc import (
    by_columns,
    configured_ksp,
    direct_options,
    ilu_options,
    solve_columns,
)
from fnlsolve.mesh.spaces import Spaces, vector_space
from fnlsolve.schemes.nvfem.table import Table
from fnlsolve.symbolic.variables import packed_identity

# The most nodes, by dimension, for which factorising the filter is faster than iterating.
FACTORISED = {1: np.inf, 2: 300_000, 3: 40_000}
# The preconditioner must suit smooth errors too, so it keeps at least half the anisotropy of F′.
ISOTROPY = 0.5


class Smoother:
    """Assembles the matrices of the filters on one mesh, with one kernel for them all."""

    def __init__(self, spaces: Spaces) -> None:
        self.spaces = spaces

    @cached_property
    def matrices(self) -> Assembly[np.ndarray, np.ndarray]:
        """Assembles a mass plus a stiffness matrix, from the weight of each on each cell."""
        spaces = self.spaces
        weights = Input(vector_space(spaces.cells, 2))
        of_mass, of_stiffness = weights.function
        u, phi = fd.TrialFunction(spaces.scalar), fd.TestFunction(spaces.scalar)
        form = of_mass * u * phi + of_stiffness * fd.dot(fd.grad(u), fd.grad(phi))
        return Assembly(
            form * spaces.quadrature.dx, lambda *parts: weights.hold(np.column_stack(parts))
        )


class Filter:
    """The map H ↦ H − (I − S)² D. It is a ``HessianFilter``.

    Args:
        smoother: Assembles its matrices.
        strengths: The c of each cell, which is the length of smoothing in cells.
    """

    def __init__(self, smoother: Smoother, strengths: np.ndarray) -> None:
        self.spaces = spaces = smoother.spaces
        self.strengths = strengths
        weights = (strengths * spaces.cell_size.dat.data_ro) ** 2
        both = smoother.matrices.matrix((strengths > 0).astype(float), weights)
        stiffness = smoother.matrices.matrix(np.zeros(len(strengths)), weights)
        # Only the nodes of the filtered cells take part.
        self._nodes = np.flatnonzero(both.getDiagonal().array_r > 0)
        rows = (self._nodes + both.getOwnershipRange()[0]).astype(PETSc.IntType)
        inside = PETSc.IS().createGeneral(rows, comm=both.comm)
        self._both, self._stiffness = (m.createSubMatrix(inside, inside) for m in (both, stiffness))
        self._times_stiffness = by_columns(self._stiffness)
        if inside.getSize() <= FACTORISED[spaces.dimension]:
            options = {"ksp_type": "preonly"} | direct_options(spaces.comm, spaces.dimension)
        else:
            krylov = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_atol": 0.0}
            options = krylov | ilu_options(spaces.comm, "icc")
        self._solver = configured_ksp(self._both, options)

    def __call__(self, hessian: np.ndarray) -> np.ndarray:
        """Filter a Hessian."""
        d = self.spaces.dimension
        identity = np.array(packed_identity(d))
        inside = hessian[self._nodes]
        traceless = inside - np.outer(inside @ identity / d, identity)
        removed = list(self._high_pass(self._high_pass(traceless[:, :-1])).T)
        # The last entry follows from the others, as the trace is zero.
        removed.append(-identity[:-1] @ removed)
        result = hessian.copy()
        result[self._nodes] -= np.transpose(removed)
        return frozen(result)

    def transposed(self, hessian: np.ndarray) -> np.ndarray:
        """Apply the transpose of the filter."""
        identity, inside = np.array(packed_identity(self.spaces.dimension)), hessian[self._nodes]
        values = inside[:, :-1] - np.outer(inside[:, -1], identity[:-1])
        for _ in range(2):
            values = self._times_stiffness(solve_columns(self._solver, values))
        removed, result = np.pad(values, ((0, 0), (0, 1))), hessian.copy()
        result[self._nodes] -= removed - np.outer(removed @ identity, identity / identity.sum())
        return result

    def towards_isotropy(self, table: Table) -> Table:
        """A table for a preconditioner, with F′ made more isotropic in the filtered cells.

        That imitates the filter, which removes the anisotropy at small scales.
        """
        spaces, table = self.spaces, table.copy()
        identity = np.array(packed_identity(spaces.dimension))
        cells = np.flatnonzero(self.strengths)
        coefficients = spaces.quadrature.by_cell(table.second_order)  # A view of the copy.
        entries = coefficients[cells]
        shares = np.minimum(ISOTROPY, 2 * self.strengths[cells] ** 2)[:, None, None]
        isotropic = (entries @ identity / spaces.dimension)[..., None] * identity
        coefficients[cells] += shares * (isotropic - entries)
        return table.freeze()

    def _high_pass(self, values: np.ndarray) -> np.ndarray:
        """Apply I − S. In this form a constant gives zero however inexact the solve."""
        return solve_columns(self._solver, self._times_stiffness(values))
