"""Approximate inverses of the Schur complement, from cheap to certain."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.discretisation.petsc import (
    SAME_PATTERN,
    apply,
    configured_ksp,
    ilu_options,
    lu_options,
    prefixed,
    through_vectors,
)
from fnlsolve.discretisation.spaces import Spaces
from fnlsolve.discretisation.system import MixedSystem
from fnlsolve.parallel import total

MULTIGRID, FACTORED_APPROXIMATION, FACTORED_JACOBIAN = range(3)

# The most unknowns, by dimension, for which each factorisation is affordable.
LU_ON_COARSE_LEVEL = {1: np.inf, 2: 70_000, 3: 5_000}
LU_LIMITS = {
    FACTORED_APPROXIMATION: {1: np.inf, 2: 1_000_000, 3: 130_000},
    FACTORED_JACOBIAN: {1: np.inf, 2: 70_000, 3: 8_000},
}
# When the normalised F′ has moved by DRIFT at a share of the nodes, new values go into the old
# patterns. When it has moved by FAR on average, GAMG's aggregates no longer fit and are made anew.
DRIFT, SHARE, FAR = 0.25, 1e-3, 0.8


class SchurInverse:
    """Built from F′ when first applied, and kept across Newton steps while it still fits."""

    def __init__(self, system: MixedSystem, options: Mapping[str, Any]) -> None:
        self.system, self._options = system, options
        self.strength = MULTIGRID
        self._ksp: PETSc.KSP | None = None
        self._built_from = self._values_from = np.empty(0)
        self._is_fresh = self._needs_values = False
        self._smoothers = _smoothers(system.comm, system.spaces.dimension)

    def begin_step(self) -> None:
        # It costs as much as hundreds of iterations, and often only one step needs it.
        self._drop_factored_jacobian()
        if self._ksp is not None:
            system = self.system
            moved = total(
                system.comm, np.abs(system.schur_coefficients() - self._values_from) > DRIFT
            )
            self._is_fresh, self._needs_values = False, moved > SHARE * system.spaces.scalar.dim()

    def _drop_factored_jacobian(self) -> None:
        if self.strength == FACTORED_JACOBIAN:
            self.strength = FACTORED_APPROXIMATION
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
        # The last smoother, SOR, is for stability alone.
        has_more_fill = len(self._smoothers) > 2 and self.strength == MULTIGRID
        if self._is_fresh and has_more_fill:
            self._smoothers.pop(0)
        elif self._is_fresh:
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
        self._drop_factored_jacobian()
        self._needs_values = True
        while True:
            ksp = self._current()
            result = through_vectors(ksp.getOperators()[0], ksp.solve, residual)
            if ksp.getConvergedReason() > 0 or self.strength or not self.strengthen():
                return np.where(self.system.boundary.fixed, residual, result)

    def _current(self) -> PETSc.KSP:
        if self._ksp is not None and not self._needs_values:
            return self._ksp
        system, coefficients = self.system, self.system.schur_coefficients()
        if self._ksp is None or system.mean(np.abs(coefficients - self._built_from).max(1)) > FAR:
            self.discard()
            self._ksp, self._built_from = self._build(), coefficients
        else:
            matrix = system.schur_approximation()
            matrix.copy(self._ksp.getOperators()[0], SAME_PATTERN)
            matrix.destroy()
            self._ksp.setUp()
        while self.strength == MULTIGRID and len(self._smoothers) > 1 and self._amplifies():
            self._smoothers.pop(0)
            self.discard()
            self._ksp, self._built_from = self._build(), coefficients
        self._values_from, self._is_fresh, self._needs_values = coefficients, True, False
        return self._ksp

    def _amplifies(self) -> bool:
        """Whether one cycle makes a random residual larger."""
        assert self._ksp is not None
        matrix = self._ksp.getOperators()[0]
        before = np.random.default_rng(0).random(matrix.getLocalSize()[0]) - 0.5
        after = before - apply(matrix, through_vectors(matrix, self._ksp.pc.apply, before))
        return not self.system.norm(after) <= self.system.norm(before)

    def _build(self) -> PETSc.KSP:
        system = self.system
        if self.strength == FACTORED_JACOBIAN:
            return configured_ksp(system.assembled_jacobian(), lu_options())
        options = {"ksp_type": "fgmres", "ksp_rtol": 1e-8, "ksp_atol": 0.0, "ksp_max_it": 60}
        matrix, prepare = system.schur_approximation(), None
        if self.strength == FACTORED_APPROXIMATION:
            options |= _lu(system.spaces)
        elif self._options.get("pc_type", "mg") != "mg":
            options |= self._options
        elif system.spaces.degree == 1 or not self._prolongation.getSize()[1]:
            options |= self._linear_solver(matrix.getSize()[0]) | dict(self._options)
        else:
            coarse = self._linear_solver(self._prolongation.getSize()[1])
            options |= {"pc_type": "mg", "pc_mg_levels": 2, "pc_mg_galerkin": "both"}
            options |= {"mg_coarse_ksp_type": "preonly"}
            options |= prefixed("mg_levels_", self._smoothers[0])
            options |= prefixed("mg_coarse_", coarse) | dict(self._options)
            prepare = self._add_linear_level
        ksp = configured_ksp(matrix, options, prepare)
        matrix.destroy()
        return ksp

    def _linear_solver(self, unknowns: int) -> dict[str, Any]:
        """Options for a matrix on piecewise linear functions."""
        if unknowns <= LU_ON_COARSE_LEVEL[self.system.spaces.dimension]:
            return _lu(self.system.spaces)
        return {
            "pc_type": "gamg",
            "pc_gamg_threshold": 0.02,
            "pc_gamg_aggressive_coarsening": 0,
            "pc_gamg_coarse_eq_limit": 1000,
            **prefixed("mg_levels_", self._smoothers[0]),
        }

    def _add_linear_level(self, ksp: PETSc.KSP) -> None:
        ksp.pc.setMGInterpolation(1, self._prolongation)

    @cached_property
    def _prolongation(self) -> PETSc.Mat:
        """From piecewise linear functions that vanish on the Dirichlet boundary."""
        spaces, fixed = self.system.spaces, self.system.boundary.fixed
        linear = fd.TrialFunction(fd.FunctionSpace(spaces.mesh, "CG", 1))
        matrix = fd.assemble(fd.interpolate(linear, spaces.scalar)).petscmat
        touched, on_boundary = matrix.createVecs()
        on_boundary.array[:] = fixed
        matrix.multTranspose(on_boundary, touched)
        # Stored zeros would triple the width of the coarse stencil.
        offsets, columns, values = matrix.getValuesCSR()
        kept = (np.abs(values) > 1e-12) & np.repeat(~fixed, np.diff(offsets))
        offsets = np.concatenate([[0], np.cumsum(kept)])[offsets].astype(offsets.dtype)
        csr = offsets, columns[kept], values[kept]
        sparse = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
        free = np.flatnonzero(touched.array_r < 0.5) + touched.getOwnershipRange()[0]
        inner = PETSc.IS().createGeneral(free.astype(PETSc.IntType), comm=matrix.comm)
        rows = PETSc.IS().createStride(len(fixed), sparse.getOwnershipRange()[0], 1, matrix.comm)
        return sparse.createSubMatrix(rows, inner)


def _lu(spaces: Spaces) -> dict[str, Any]:
    # PETSc's own LU has the least overhead, but is serial, and slow on the dense fronts of 3D.
    if spaces.comm.size > 1 or spaces.dimension == 3:
        return lu_options()
    return {"pc_type": "lu", "pc_factor_shift_type": "nonzero", "pc_factor_zeropivot": 1e-300}


def _smoothers(comm: Any, dimension: int) -> list[dict[str, Any]]:
    """In order of preference.

    Unlike SOR, ILU still smooths when F′ is strongly anisotropic. But anisotropy across the
    mesh's diagonals can make it unstable. Fill cures that, at a price too high in 3D.
    """
    once = {"ksp_type": "richardson", "ksp_max_it": 1}
    fills = (0, 2) if dimension < 3 else (0,)
    factorised = [once | ilu_options(comm, "ilu", fill) for fill in fills]
    return [*factorised, once | {"pc_type": "sor", "ksp_max_it": 2}]
