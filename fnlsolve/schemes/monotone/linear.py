"""Solve the linear systems of the monotone scheme with PETSc.

A first-order equation makes the matrix nearly triangular, once the nodes are sorted along the
characteristics, and then an incomplete factorisation is nearly exact. It also serves short time
steps. Otherwise a factorisation is made, and kept as a preconditioner for as long as it works. On
large meshes, algebraic multigrid takes its place.
"""

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from scipy.sparse.csgraph import connected_components

from fnlsolve.backend.parallel import Comm, everywhere, gathered
from fnlsolve.backend.petsc import (
    KSP_REASONS,
    PetscOptions,
    as_petsc,
    as_scipy,
    blaming_options,
    configured_ksp,
    flattened,
    ilu_options,
    lu_options,
    minimum_degree_options,
    through_vectors,
    warn_of_unread,
)
from fnlsolve.backend.phases import Phase, during
from fnlsolve.errors import ProblemError, require_choice

# Each solve is this accurate, so that the number of ranks cannot change which policy wins.
KRYLOV = {"ksp_type": "gmres", "ksp_pc_side": "right", "ksp_rtol": 1e-10, "ksp_atol": 1e-300}
# A cheap preconditioner is given up for a new factorisation after so many iterations.
PATIENCE = 30
# By dimension: beyond so many unknowns, multigrid is tried before a factorisation.
FACTORISE_UNTIL = {1: np.inf, 2: 25_000, 3: 5_000}
MULTIGRID = {
    "ksp_max_it": 5 * PATIENCE,
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 0,
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "sor",
}


class Unsolved(Exception):
    """PETSc did not solve a linear system."""


class LinearSolver:
    """Solves a sequence of similar systems.

    Args:
        comm: The ranks.
        dimension: That of the mesh.
        preset: The user's ``preset``. With "direct" every matrix is factorised.
        given: The user's ``solver_parameters``.

    Attributes:
        newton: Those of the options that begin with ``snes_``.

    Raises:
        ProblemError: An option is not one of this scheme's.
    """

    def __init__(self, comm: Comm, dimension: int, preset: str, given: PetscOptions | None) -> None:
        require_choice("preset", preset, ("fieldsplit", "direct"))
        options = flattened(given)
        self.newton = {
            key: options.pop(key) for key in ("snes_rtol", "snes_max_it") if key in options
        }
        for key in options:
            if not key.startswith(("ksp_", "pc_", "mat_", "sub_", "mg_")) or "fieldsplit" in key:
                raise ProblemError(
                    f"The monotone scheme has no option {key!r}. It takes snes_rtol, snes_max_it, "
                    "and the options of one linear solver, such as ksp_type and pc_type."
                )
        self._comm, self._dimension = comm, dimension
        self._chosen: dict[str, object] | None = None
        if options or preset == "direct":
            is_lu = options.get("pc_type", "lu") == "lu"
            self._chosen = {**KRYLOV, **(lu_options() if is_lu else {}), **options}
            if "ksp_type" in options and "ksp_pc_side" not in options:
                del self._chosen["ksp_pc_side"]  # Not every method takes either side.
        self._kept: PETSc.KSP | None = None
        self._tries_incomplete = True
        # The user's options, until it is known which of them PETSc reads.
        self._unchecked = list(options)

    @during(Phase.LINEAR)
    def solve(
        self, rows: scipy.sparse.csr_array, right: np.ndarray, is_bordered: bool = False
    ) -> tuple[np.ndarray, int]:
        """This rank's part of the solution, and the number of Krylov iterations.

        Args:
            rows: This rank's rows of the matrix.
            right: Its part of the right side.
            is_bordered: Whether the last rows are conditions on unknown constants, and not those
                of a diagonally dominant matrix.

        Raises:
            Unsolved: The matrix is singular, or the user's solver did not converge.
        """
        spent = 0
        if self._chosen is None and self._tries_incomplete and not is_bordered:
            solution, spent = self._by_incomplete(rows, right)
            if solution is not None:
                return solution, spent
            self._tries_incomplete = False
        matrix = as_petsc(self._comm, rows)
        if self._chosen is None and self._kept is not None:
            self._kept.setOperators(matrix, self._kept.getOperators()[1])
            solution, more = _run(self._kept, right)
            spent += more
            if solution is not None:
                return solution, spent
        for options in self._fresh_options(rows.shape[1], is_bordered):
            self.release()
            read = set[str]()
            try:
                with blaming_options(self._chosen is not None):
                    self._kept = configured_ksp(matrix, options, read=read)
            except PETSc.Error:
                continue
            if self._unchecked:
                warn_of_unread(self._comm, self._unchecked, read, [*KRYLOV, "pc_type"])
                self._unchecked = []
            solution, more = _run(self._kept, right)
            spent += more
            if solution is not None:
                self._kept.setTolerances(max_it=max(2 * more, PATIENCE // 2))
                return solution, spent
        reason = self._kept.getConvergedReason() if self._kept else 0
        self.release()
        if reason > 0:
            raise Unsolved("a linear solve gave a result that is not finite")
        raise Unsolved(f"a linear solve failed, with {KSP_REASONS.get(reason, reason)}")

    def solve_transposed(self, rows: scipy.sparse.csr_array, right: np.ndarray) -> np.ndarray:
        """The same as ``solve``, for the transposed matrix."""
        rows = as_scipy(as_petsc(self._comm, rows).transpose())
        return self.solve(rows, right, is_bordered=True)[0]

    def release(self) -> None:
        """Free the kept factorisation."""
        if self._kept is not None:
            self._kept.destroy()
        self._kept = None

    def _fresh_options(self, size: int, is_bordered: bool) -> list[PetscOptions]:
        """The solvers to set up for a matrix, in the order in which to try them."""
        if self._chosen is not None:
            return [self._chosen]
        exact = {**KRYLOV, "ksp_max_it": PATIENCE // 2}
        if is_bordered:
            return [exact | lu_options()]
        if size > FACTORISE_UNTIL[self._dimension]:
            return [{**KRYLOV, **MULTIGRID}, exact | lu_options()]
        return [exact | minimum_degree_options(self._comm, self._dimension)]

    def _by_incomplete(
        self, rows: scipy.sparse.csr_array, right: np.ndarray
    ) -> tuple[np.ndarray | None, int]:
        """Try ILU, with each rank's nodes sorted so that a node follows those that it reads."""
        start = sum(self._comm.allgather(len(right))[: self._comm.rank])
        block = rows if self._comm.size == 1 else rows[:, start : start + len(right)]
        # SciPy numbers a strong component after those that it leads to. If it did not, ILU would
        # only converge more slowly, and be replaced.
        _, components = connected_components(block, connection="strong")
        order = np.argsort(components, kind="stable")
        place = np.empty(len(order), dtype=np.int32)
        place[order] = np.arange(len(order))
        ordered = rows[order]
        columns = gathered(self._comm, start + place)[ordered.indices]
        ordered = scipy.sparse.csr_array((ordered.data, columns, ordered.indptr), rows.shape)
        options = {**KRYLOV, **ilu_options(self._comm), "ksp_max_it": PATIENCE}
        ksp = configured_ksp(as_petsc(self._comm, ordered), options)
        solution, spent = _run(ksp, right[order])
        ksp.destroy()
        return None if solution is None else solution[place], spent


def _run(ksp: PETSc.KSP, right: np.ndarray) -> tuple[np.ndarray | None, int]:
    """The solution, or None if the solver did not converge, and its number of iterations."""
    matrix, _ = ksp.getOperators()
    solution = through_vectors(matrix, ksp.solve, right)
    is_finite = everywhere(matrix.comm.tompi4py(), np.isfinite(solution).all())
    return (
        solution if ksp.getConvergedReason() > 0 and is_finite else None,
        ksp.getIterationNumber(),
    )
