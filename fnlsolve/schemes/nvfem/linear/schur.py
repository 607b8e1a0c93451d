"""Approximate inverses of the Schur complement, from cheap to certain."""

import weakref
from collections.abc import Callable
from enum import IntEnum

import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import everywhere, total
from fnlsolve.backend.petsc import (
    SAME_PATTERN,
    PetscOptions,
    configured_ksp,
    free_basis,
    have_one_pattern,
    lu_options,
    through_vectors,
)
from fnlsolve.backend.progress import report
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.schemes.nvfem.linear.multigrid import (
    KRYLOV,
    Multigrid,
    amplifies,
    factorised,
    smoothers,
)
from fnlsolve.schemes.nvfem.linear.system import LinearSystem
from fnlsolve.symbolic.arrays.numeric import column_max_abs


class Strength(IntEnum):
    """The ways to invert the Schur complement, from the cheapest to the most certain."""

    # One multigrid cycle on the sparse approximation of the Schur complement.
    MULTIGRID = 0
    # LU on that approximation.
    FACTORED_APPROXIMATION = 1
    # LU on the whole mixed Jacobian.
    FACTORED_JACOBIAN = 2


DESCRIPTIONS = {
    Strength.MULTIGRID: "One application of this, on a sparse approximate Schur complement",
    Strength.FACTORED_APPROXIMATION: "LU on a sparse approximate Schur complement",
    Strength.FACTORED_JACOBIAN: "LU on the whole mixed Jacobian",
}
# The most unknowns, by dimension, for which each factorisation is affordable.
LU_LIMITS = {
    Strength.FACTORED_APPROXIMATION: {1: np.inf, 2: 1_000_000, 3: 130_000},
    Strength.FACTORED_JACOBIAN: {1: np.inf, 2: 70_000, 3: 8_000},
}
# Up to these sizes a factorisation that serves many time steps is faster than multigrid.
FACTORED_IF_KEPT = {1: np.inf, 2: 20_000, 3: 3_000}
# An entry of a system's signature that has changed by more than this makes its row out of date.
DRIFT = 0.25
# When this share of the rows is out of date, new values go into the old sparsity patterns.
OUTDATED_SHARE = 1e-3
# When the signature has changed by this much on average, GAMG's aggregates are made anew.
REBUILD_DRIFT = 0.8
# Multigrid that gains less than this factor between two checks is not working as it should.
# In 3D the factorisation that replaces it costs so much that more patience pays.
MULTIGRID_GAIN = {1: 30, 2: 30, 3: 4}
# A preconditioner from an earlier step is built anew if it gains less than this.
STALE_GAIN = 30
# A fresh factorisation is given up only if it gains less than this, as the next one costs far more.
FACTORED_GAIN = 2


class SchurInverse:
    """An approximate inverse of the Schur complement, which is strengthened on demand.

    It is built from the first system that it is applied to, and kept while it fits the later ones.

    Args:
        boundary: Gives the spaces and the Dirichlet nodes.
        options: The user's PETSc options for the multigrid. With any, it is never strengthened.
        is_kept: Whether each system will serve many time steps. Then a factorisation pays sooner,
            and the inverse is renewed for every new system.
    """

    def __init__(self, boundary: Boundary, options: PetscOptions, is_kept: bool = False) -> None:
        self._spaces, self._multigrid = boundary.spaces, Multigrid(boundary, options)
        is_factorised = is_kept and self._spaces.dofs <= FACTORED_IF_KEPT[self._spaces.dimension]
        is_factorised |= self._spaces.favour_factorising and not options
        self.strength = Strength.FACTORED_APPROXIMATION if is_factorised else Strength.MULTIGRID
        self._is_kept, self._is_chosen = is_kept, bool(options)
        self.read = self._multigrid.read
        self._smoothers = smoothers(self._spaces)
        self._ksp: PETSc.KSP | None = None
        self._last_system: Callable[[], LinearSystem | None] = lambda: None
        # The signatures of the systems that gave the solver its structure, and its values.
        self._built_from = self._values_from = np.empty(0)
        # Whether the solver's values are those of the last system.
        self._is_fresh = False

    @property
    def expected_gain(self) -> float:
        """The factor by which the Krylov residual must fall between checks for this to suffice."""
        if not self._is_fresh:
            return STALE_GAIN
        if self.strength == Strength.MULTIGRID:
            return MULTIGRID_GAIN[self._spaces.dimension]
        return FACTORED_GAIN

    def strengthen(self) -> bool:
        """Make the next application stronger, and return whether that was possible.

        An inverse that is out of date is only rebuilt. Otherwise the smoother gets more fill if it
        can, and failing that the next Strength is taken if it is affordable.
        """
        if self._is_fresh and self._is_chosen:
            return False
        # The last smoother, SOR, is for stability alone.
        has_more_fill = len(self._smoothers) > 2 and self.strength == Strength.MULTIGRID
        if self._is_fresh and has_more_fill:
            self._smoothers.pop(0)
        elif self._is_fresh:
            if self.strength == Strength.FACTORED_JACOBIAN:
                return False
            stronger = Strength(self.strength + 1)
            if self._spaces.dofs > LU_LIMITS[stronger][self._spaces.dimension]:
                return False
            self.strength = stronger
            report(
                self._spaces.comm,
                f"The preconditioner is slow. {DESCRIPTIONS[stronger]} takes over.",
            )
        self._discard()
        return True

    def apply(self, system: LinearSystem, residual: np.ndarray) -> np.ndarray:
        """Apply the inverse once, to the scaled rows of the first equation."""
        ksp = self.fit(system)
        matrix = ksp.getOperators()[0]
        rows = unscaled = residual / system.row_scaling
        if self.strength == Strength.FACTORED_JACOBIAN:
            rows = np.pad(residual, (0, matrix.getLocalSize()[0] - len(residual)))
        result = through_vectors(matrix, ksp.pc.apply, rows)
        if not np.isfinite(total(self._spaces.comm, result)) and self.strengthen():
            return self.apply(system, residual)
        # Multigrid must not move the Dirichlet values.
        return np.where(system.fixed, unscaled, result[: len(residual)])

    def solve(self, system: LinearSystem, residual: np.ndarray) -> np.ndarray:
        """Solve with the sparse approximation by a Krylov method, for weighted but unscaled rows.

        The approximation is exact for a Poisson equation. If multigrid does not converge, it is
        strengthened and the solve is repeated.
        """
        if not total(self._spaces.comm, residual != 0):
            return residual
        tries_again = True
        while tries_again:
            ksp = self.fit(system, exactly=True)
            result = through_vectors(ksp.getOperators()[0], ksp.solve, residual)
            has_converged = ksp.getConvergedReason() > 0
            is_multigrid = self.strength == Strength.MULTIGRID
            tries_again = not has_converged and is_multigrid and self.strengthen()
        free_basis(ksp, KRYLOV["ksp_gmres_restart"])
        return np.where(system.fixed, residual, result)

    def fit(self, system: LinearSystem, exactly: bool = False) -> PETSc.KSP:
        """The solver for a system. It is renewed if the system differs much from its own.

        With ``exactly``, it is renewed for any system other than the last.
        """
        if system is not self._last_system():
            is_same = system.contact is None and np.array_equal(system.signature, self._values_from)
            self._is_fresh &= everywhere(self._spaces.comm, is_same)
            self._last_system = weakref.ref(system)
            # LU on the Jacobian costs hundreds of iterations, and often only one step needs it.
            if self.strength == Strength.FACTORED_JACOBIAN:
                self.strength = Strength.FACTORED_APPROXIMATION
                self._discard()
            if self._ksp is not None and (exactly or self._is_kept or self._is_outdated(system)):
                return self._renewed(system)
        return self._renewed(system) if self._ksp is None else self._ksp

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the inverse as it now is, with PETSc's own preconditioner."""
        viewer.printfASCII(f"{DESCRIPTIONS[self.strength]}:\n")
        if self._ksp is not None:
            self._ksp.pc.view(viewer)

    def _is_outdated(self, system: LinearSystem) -> bool:
        """Whether too many of the system's rows differ from those that gave the solver values."""
        if system.contact is not None or system.signature.shape != self._values_from.shape:
            return True
        moved = np.abs(system.signature - self._values_from) > DRIFT
        return total(self._spaces.comm, moved) > OUTDATED_SHARE * self._spaces.dofs

    def _renewed(self, system: LinearSystem) -> PETSc.KSP:
        """Give the solver the system's values, building it anew if its structure does not fit."""
        coefficients, ksp = system.signature, self._ksp
        if (
            ksp is None
            or coefficients.shape != self._built_from.shape
            or system.hessian.mean(column_max_abs((coefficients - self._built_from).T))
            > REBUILD_DRIFT
        ):
            ksp = self._built(system)
        else:
            matrix = self._oriented(system.schur_approximation())
            fits = have_one_pattern(matrix, ksp.getOperators()[0])
            if fits:
                matrix.copy(ksp.getOperators()[0], SAME_PATTERN)
            matrix.destroy()
            if fits:
                ksp.setUp()
            else:
                ksp = self._built(system)
        may_change = self.strength == Strength.MULTIGRID and not self._is_chosen
        while may_change and len(self._smoothers) > 1 and amplifies(ksp):
            self._smoothers.pop(0)
            ksp = self._built(system)
        self._values_from, self._is_fresh = coefficients, True
        return ksp

    def _built(self, system: LinearSystem) -> PETSc.KSP:
        """Build the solver from nothing, at the current strength."""
        self._discard()
        if self.strength == Strength.FACTORED_JACOBIAN:
            matrix = self._oriented(system.assembled())
            ksp = configured_ksp(matrix, lu_options())
        elif self.strength == Strength.FACTORED_APPROXIMATION:
            matrix = self._oriented(system.schur_approximation())
            ksp = factorised(matrix, self._spaces)
        else:
            matrix = self._oriented(system.schur_approximation())
            ksp = self._multigrid.for_matrix(matrix, self._smoothers[0])
        matrix.destroy()
        self._ksp, self._built_from = ksp, system.signature
        return ksp

    def _oriented(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """The matrix to invert: this one, or in a subclass its transpose."""
        return matrix

    def _discard(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None


class TransposedInverse(SchurInverse):
    """An approximate inverse of the transposed Schur complement.

    It is built on the transposed matrices, as not all of PETSc's smoothers can be transposed.
    """

    def apply(self, system: LinearSystem, residual: np.ndarray) -> np.ndarray:
        """Apply the inverse once. The residual is given without any row scaling."""
        self.fit(system)
        if self.strength == Strength.FACTORED_JACOBIAN:
            return system.rescaled(super().apply(system, residual))
        return super().apply(system, system.rescaled(residual))

    def _oriented(self, matrix: PETSc.Mat) -> PETSc.Mat:
        return matrix.transpose()
