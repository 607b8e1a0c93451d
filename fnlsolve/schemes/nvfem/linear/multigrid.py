"""One multigrid cycle: smoothing, then the piecewise linear space, solved by LU or GAMG."""

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import gathered, norm
from fnlsolve.backend.petsc import (
    PetscOptions,
    apply,
    configured_ksp,
    direct_options,
    ilu_options,
    prefixed,
    through_vectors,
)
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.spaces import Spaces, global_numbers

# The most unknowns, by dimension, for which LU is faster than GAMG.
LU_ON_COARSE_LEVEL = {1: np.inf, 2: 70_000, 3: 5_000}
# The Krylov method around the cycle, which serves the starts. Newton's steps use only the cycle.
KRYLOV: PetscOptions = {
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 30,
    "ksp_rtol": 1e-8,
    "ksp_atol": 0.0,
    "ksp_max_it": 60,
}


class Multigrid:
    """Makes multigrid solvers for matrices on the space of U.

    Args:
        boundary: Gives the spaces and the Dirichlet nodes.
        options: The user's PETSc options, which take precedence.

    Attributes:
        read: The names of the options that PETSc has read.
    """

    def __init__(self, boundary: Boundary, options: PetscOptions) -> None:
        self._spaces, self._fixed, self._options = boundary.spaces, boundary.fixed, dict(options)
        self.read = set[str]()

    def for_matrix(self, matrix: PETSc.Mat, smoother: PetscOptions) -> PETSc.KSP:
        """A Krylov solver for the matrix, preconditioned by one cycle with this smoother."""
        if self._options.get("pc_type", "mg") != "mg":
            return configured_ksp(matrix, KRYLOV | self._options, read=self.read)
        if self._spaces.degree == 1 or not self._prolongation.getSize()[1]:
            linear = self._on_linear_level(matrix.getSize()[0], smoother)
            return configured_ksp(matrix, KRYLOV | linear | self._options, read=self.read)
        coarse = self._on_linear_level(self._prolongation.getSize()[1], smoother)
        options = {"pc_type": "mg", "pc_mg_levels": 2, "pc_mg_galerkin": "both"}
        options |= prefixed("mg_levels_", smoother)
        options |= prefixed("mg_coarse_", {"ksp_type": "preonly"} | coarse)
        return configured_ksp(
            matrix,
            KRYLOV | options | self._options,
            lambda ksp: ksp.pc.setMGInterpolation(1, self._prolongation),
            self.read,
        )

    def _on_linear_level(self, unknowns: int, smoother: PetscOptions) -> PetscOptions:
        """The options for a piecewise linear space of this size: LU if small, and else GAMG."""
        if unknowns <= LU_ON_COARSE_LEVEL[self._spaces.dimension]:
            return direct_options(self._spaces.comm, self._spaces.dimension)
        return {
            "pc_type": "gamg",
            "pc_gamg_threshold": 0.02,
            "pc_gamg_aggressive_coarsening": 0,
            "pc_gamg_coarse_eq_limit": 1000,
            **prefixed("mg_levels_", smoother),
        }

    @cached_property
    def _prolongation(self) -> PETSc.Mat:
        """The interpolation of piecewise linear functions that vanish at the Dirichlet nodes."""
        # Firedrake's interpolation matrix takes five times as long, and stores its zeros.
        spaces, linear = self._spaces, fd.FunctionSpace(self._spaces.mesh, "CG", 1)
        # The values of the hat functions at the nodes of the reference cell.
        functionals = spaces.scalar.finat_element.fiat_equivalent.dual_basis()
        points = np.array([next(iter(node.get_point_dict())) for node in functionals])
        no_derivative = (0,) * spaces.dimension
        weights = linear.finat_element.fiat_equivalent.tabulate(0, points)[no_derivative].T

        # Each node takes its row from any one cell that contains it.
        nodes = spaces.scalar.cell_node_map().values_with_halo
        places = np.empty(spaces.scalar.dof_dset.total_size, dtype=int)
        places[nodes.ravel()] = np.arange(nodes.size)
        cells, local = np.divmod(places[: spaces.owned], nodes.shape[1])
        values, vertices = weights[local], global_numbers(linear)[cells]

        # Dirichlet nodes get empty rows, and Dirichlet vertices get no columns.
        is_free = np.ones(linear.dim(), dtype=bool)
        is_at_vertex = values > 1 - 1e-9
        is_free[gathered(spaces.comm, vertices[self._fixed[:, None] & is_at_vertex])] = False
        kept = (np.abs(values) > 1e-12) & is_free[vertices] & ~self._fixed[:, None]
        owned_columns = is_free[linear.dof_dset.lgmap.indices[: linear.dof_dset.size]].sum()
        offsets = np.append(0, np.cumsum(kept.sum(axis=1)))
        columns = (np.cumsum(is_free) - 1)[vertices[kept]]
        csr = offsets.astype(PETSc.IntType), columns.astype(PETSc.IntType), values[kept]
        sizes = (spaces.owned, spaces.dofs), (owned_columns, is_free.sum())
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=spaces.comm)


def factorised(matrix: PETSc.Mat, spaces: Spaces) -> PETSc.KSP:
    """A Krylov solver for the matrix, preconditioned by its LU factorisation."""
    return configured_ksp(matrix, KRYLOV | direct_options(spaces.comm, spaces.dimension))


def amplifies(ksp: PETSc.KSP) -> bool:
    """Whether one cycle makes a random residual larger."""
    matrix = ksp.getOperators()[0]
    before = np.random.default_rng(0).random(matrix.getLocalSize()[0]) - 0.5
    after = before - apply(matrix, through_vectors(matrix, ksp.pc.apply, before))
    comm = matrix.comm.tompi4py()
    return not norm(comm, after) <= norm(comm, before)


def smoothers(spaces: Spaces) -> list[PetscOptions]:
    """The PETSc options of the smoothers, in order of preference. The last is SOR.

    Unlike SOR, ILU still smooths when F′ is strongly anisotropic. But anisotropy across the
    mesh's diagonals can make it unstable. Fill cures that, at a price too high in 3D.
    """
    once = {"ksp_type": "richardson", "ksp_max_it": 1}
    fills = (0, 2) if spaces.dimension < 3 else (0,)
    incomplete = [once | ilu_options(spaces.comm, "ilu", fill) for fill in fills]
    # Without the shift, PETSc aborts on the zero diagonal of an F′ that vanishes.
    return [
        *incomplete,
        once | {"pc_type": "sor", "pc_sor_diagonal_shift": 1e-300, "ksp_max_it": 2},
    ]
