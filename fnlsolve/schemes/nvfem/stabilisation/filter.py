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
from fnlsolve.symbolic.variables import packed_identity

# The most nodes, by dimension, for which factorising the filter is faster than iterating.
FACTORISED = {1: np.inf, 2: 300_000, 3: 40_000}
# The preconditioner must suit smooth errors too, so it keeps at least half the anisotropy of F′.
ISOTROPY = 0.5


class Smoother:
    """What the filters on one mesh share."""

    def __init__(self, spaces: Spaces) -> None:
        self.spaces = spaces

    @cached_property
    def matrices(self) -> Assembly[np.ndarray, np.ndarray]:
        """A mass plus a stiffness matrix, with a weight for each on each cell."""
        spaces = self.spaces
        weights = Input(vector_space(spaces.cells, 2))
        u = fd.TrialFunction(spaces.scalar)
        phi = fd.TestFunction(spaces.scalar)
        form = weights.function[0] * u * phi + weights.function[1] * fd.dot(
            fd.grad(u), fd.grad(phi)
        )
        return Assembly(
            form * spaces.quadrature.dx, lambda *parts: weights.hold(np.column_stack(parts))
        )


class Filter:
    """``strengths`` has the c of each cell."""

    def __init__(self, smoother: Smoother, strengths: np.ndarray) -> None:
        self.spaces = spaces = smoother.spaces
        self.strengths = strengths
        weights = (strengths * spaces.cell_size.dat.data_ro) ** 2
        both, stiffness = (
            smoother.matrices.matrix(k * (strengths > 0), weights) for k in (1.0, 0.0)
        )
        self._nodes = np.flatnonzero(both.getDiagonal().array_r > 0)
        rows = (self._nodes + both.getOwnershipRange()[0]).astype(PETSc.IntType)
        inside = PETSc.IS().createGeneral(rows, comm=both.comm)
        self._both, self._stiffness = (m.createSubMatrix(inside, inside) for m in (both, stiffness))
        self._times_stiffness = by_columns(self._stiffness)
        if inside.getSize() <= FACTORISED[spaces.dimension]:
            options = {"ksp_type": "preonly"} | direct_options(spaces.comm, spaces.dimension)
        else:
            options = {"ksp_type": "gmres", "ksp_rtol": 1e-10, "ksp_atol": 0.0} | ilu_options(
                spaces.comm, "icc"
            )
        self._solver = configured_ksp(self._both, options)

    def __call__(self, hessian: np.ndarray) -> np.ndarray:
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
        identity, inside = np.array(packed_identity(self.spaces.dimension)), hessian[self._nodes]
        values = inside[:, :-1] - np.outer(inside[:, -1], identity[:-1])
        for _ in range(2):
            values = self._times_stiffness(solve_columns(self._solver, values))
        removed, result = np.pad(values, ((0, 0), (0, 1))), hessian.copy()
        result[self._nodes] -= removed - np.outer(removed @ identity, identity / identity.sum())
        return result

    def towards_isotropy(self, table: np.ndarray) -> np.ndarray:
        """The table for a preconditioner. At small scales the filter removes the anisotropy."""
        spaces, table = self.spaces, table.copy()
        identity = np.array(packed_identity(spaces.dimension))
        cells, columns = np.flatnonzero(self.strengths), slice(1, 1 + spaces.entries)
        entries = spaces.quadrature.by_cell(table)[cells, :, columns]
        shares = np.minimum(ISOTROPY, 2 * self.strengths[cells] ** 2)[:, None, None]
        isotropic = (entries @ identity / spaces.dimension)[..., None] * identity
        spaces.quadrature.by_cell(table)[cells, :, columns] += shares * (isotropic - entries)
        return frozen(table)

    def _high_pass(self, values: np.ndarray) -> np.ndarray:
        """(I − S) values. In this form a constant gives zero however inexact the solve."""
        return solve_columns(self._solver, self._times_stiffness(values))
