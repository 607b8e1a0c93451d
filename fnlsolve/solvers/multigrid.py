"""Approximate inverses of the Schur complement, from cheap to certain."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.discretisation.petsc import (
    configured_ksp,
    ilu_options,
    lu_options,
    prefixed,
    through_vectors,
)
from fnlsolve.discretisation.system import MixedSystem
from fnlsolve.parallel import largest

MULTIGRID, FACTORED_APPROXIMATION, FACTORED_JACOBIAN = range(3)

# The most unknowns, by dimension, for which each factorisation is affordable.
LU_ON_COARSE_LEVEL = {1: np.inf, 2: 70_000, 3: 5_000}
LU_LIMITS = {
    FACTORED_APPROXIMATION: {1: np.inf, 2: 1_000_000, 3: 130_000},
    FACTORED_JACOBIAN: {1: np.inf, 2: 70_000, 3: 8_000},
}
# Rebuild when a normalised entry of F′ has moved this far. Until then the old one is cheaper.
DRIFT = 0.25


class SchurInverse:
    """Built from F′ when first applied, and kept across Newton steps while it still fits."""

    def __init__(self, system: MixedSystem, options: Mapping[str, Any]) -> None:
        self.system, self._options = system, options
        self.strength = MULTIGRID
        self._ksp: PETSc.KSP | None = None
        self._built_from = np.empty(0)
        self._is_fresh = False

    def begin_step(self) -> None:
        if self.strength == FACTORED_JACOBIAN:
            # It costs as much as hundreds of iterations, and often only one step needs it.
            self.strength = FACTORED_APPROXIMATION
            self.discard()
        if self._ksp is not None:
            drift = largest(
                self.system.comm, np.abs(self.system.schur_coefficients() - self._built_from)
            )
            self._is_fresh = False
            if drift > DRIFT:
                self.discard()

    def discard(self) -> None:
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None

    @property
    def expected_gain(self) -> float:
        """Ten Krylov iterations that gain less than this are a reason to strengthen."""
        return 2 if self.strength and self._is_fresh else 30

    def strengthen(self) -> bool:
        """Rebuild if out of date, or else move to the next level. False if nothing is left."""
        if self._is_fresh:
            spaces, limits = self.system.spaces, LU_LIMITS.get(self.strength + 1)
            if limits is None or spaces.scalar.dim() > limits[spaces.dimension]:
                return False
            self.strength += 1
        self.discard()
        return True

    def apply(self, residual: np.ndarray) -> np.ndarray:
        ksp = self._current()
        matrix = ksp.getOperators()[0]
        rows = plain = residual / self.system.emphasis
        if self.strength == FACTORED_JACOBIAN:
            rows = np.pad(residual, (0, matrix.getLocalSize()[0] - len(residual)))
        result = through_vectors(matrix, ksp.pc.apply, rows)
        # Multigrid must not move the Dirichlet values.
        return np.where(self.system.boundary.fixed, plain, result[: len(residual)])

    def solve(self, residual: np.ndarray) -> np.ndarray:
        """Solve with the approximation, which is exact for a Poisson equation."""
        self.strength = min(self.strength, FACTORED_APPROXIMATION)
        self.discard()
        while True:
            ksp = self._current()
            result = through_vectors(ksp.getOperators()[0], ksp.solve, residual)
            if ksp.getConvergedReason() > 0 or self.strength or not self.strengthen():
                return np.where(self.system.boundary.fixed, residual, result)

    def _current(self) -> PETSc.KSP:
        if self._ksp is None:
            self._built_from, self._is_fresh = self.system.schur_coefficients(), True
            self._ksp = self._build()
        return self._ksp

    def _build(self) -> PETSc.KSP:
        system = self.system
        if self.strength == FACTORED_JACOBIAN:
            return configured_ksp(system.assembled_jacobian(), lu_options())
        options = {"ksp_type": "fgmres", "ksp_rtol": 1e-8, "ksp_atol": 0.0, "ksp_max_it": 60}
        matrix, prepare = system.schur_approximation(), None
        if self.strength == FACTORED_APPROXIMATION:
            options |= _lu(system.comm)
        elif self._options.get("pc_type", "mg") != "mg":
            options |= self._options
        elif system.spaces.degree == 1:
            options |= self._linear_solver(matrix.getSize()[0]) | dict(self._options)
        else:
            coarse = self._linear_solver(self._prolongation.getSize()[1])
            options |= {"pc_type": "mg", "pc_mg_levels": 2, "mg_coarse_ksp_type": "preonly"}
            options |= prefixed("mg_levels_", _smoother(system.comm))
            options |= prefixed("mg_coarse_", coarse) | dict(self._options)
            prepare = self._add_linear_level
        ksp = configured_ksp(matrix, options, prepare)
        matrix.destroy()
        return ksp

    def _linear_solver(self, unknowns: int) -> dict[str, Any]:
        """Options for a matrix on piecewise linear functions."""
        comm = self.system.comm
        if unknowns <= LU_ON_COARSE_LEVEL[self.system.spaces.dimension]:
            return _lu(comm)
        return {
            "pc_type": "gamg",
            "pc_gamg_threshold": 0.02,
            "pc_gamg_aggressive_coarsening": 0,
            "pc_gamg_coarse_eq_limit": 1000,
            **prefixed("mg_levels_", _smoother(comm)),
        }

    def _add_linear_level(self, ksp: PETSc.KSP) -> None:
        coarse = ksp.getOperators()[0].ptap(self._prolongation)
        coarse.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        diagonal = coarse.getDiagonal()
        diagonal.array[diagonal.array_r == 0] = 1
        coarse.setDiagonal(diagonal)
        ksp.pc.setMGInterpolation(1, self._prolongation)
        ksp.pc.getMGCoarseSolve().setOperators(coarse)
        coarse.destroy()

    @cached_property
    def _prolongation(self) -> PETSc.Mat:
        """From piecewise linear functions that vanish on the Dirichlet boundary."""
        spaces, fixed = self.system.spaces, self.system.boundary.fixed
        linear = fd.TrialFunction(fd.FunctionSpace(spaces.mesh, "CG", 1))
        matrix = fd.assemble(fd.interpolate(linear, spaces.scalar)).petscmat
        keep, on_boundary = matrix.createVecs()
        on_boundary.array[:] = fixed
        matrix.multTranspose(on_boundary, keep)
        keep.array[:] = keep.array_r < 0.5
        on_boundary.array[:] = ~fixed
        matrix.diagonalScale(L=on_boundary, R=keep)
        # Stored zeros would triple the width of the coarse stencil.
        offsets, columns, values = matrix.getValuesCSR()
        kept = np.abs(values) > 1e-12
        offsets = np.concatenate([[0], np.cumsum(kept)])[offsets].astype(offsets.dtype)
        csr = offsets, columns[kept], values[kept]
        return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


def _lu(comm: Any) -> dict[str, Any]:
    if comm.size > 1:
        return lu_options()
    return {"pc_type": "lu", "pc_factor_shift_type": "nonzero", "pc_factor_zeropivot": 1e-300}


def _smoother(comm: Any) -> dict[str, Any]:
    # Unlike Jacobi or Gauss–Seidel, ILU still smooths when F′ is strongly anisotropic.
    return {"ksp_type": "richardson", "ksp_max_it": 1, **ilu_options(comm)}
