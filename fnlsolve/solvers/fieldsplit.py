"""The linear solve of a Newton step, which both methods share."""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.discretisation.petsc import new_prefix, scale_rows
from fnlsolve.discretisation.system import MixedSystem
from fnlsolve.solvers.multigrid import MULTIGRID, SchurInverse
from fnlsolve.solvers.options import Options

# PETSc makes Python preconditioners from their names; they find their owner by its prefix.
_by_prefix: "weakref.WeakValueDictionary[str, LinearSolver]" = weakref.WeakValueDictionary()


class LinearSolver:
    """Configures a KSP for the Jacobian, and watches it."""

    def __init__(self, system: MixedSystem, options: Options) -> None:
        self.system, self.options = system, options
        self.schur = SchurInverse(system, options.schur)
        self.prefix = new_prefix()
        _by_prefix[self.prefix] = self
        self.blocks = JacobianBlocks(system)
        self.operator = _shell(
            self.blocks, self.blocks.row_sizes, self.blocks.col_sizes, system.comm
        )
        self._checkpoint = np.inf

    def attach(self, ksp: PETSc.KSP) -> None:
        owner = weakref.proxy(self)
        if ksp.pc.getType() == "fieldsplit":
            u, hessian = self.system.spaces.mixed.dof_dset.field_ises
            first, second = (hessian, u) if self.options.hessian_first else (u, hessian)
            ksp.pc.setFieldSplitIS(("0", first), ("1", second))
            if ksp.getType() == "fgmres":
                ksp.setMonitor(lambda _, iteration, norm: owner._watch(iteration, norm))
        if self.options.assembled and self.system.boundary.floating:
            ksp.setPreSolve(lambda k, b, x: k.setOperators(owner.operator, k.getOperators()[1]))

    def begin_step(self, ksp: PETSc.KSP, rtol: float, atol: float) -> None:
        """Call after linearising. The user's own Krylov tolerances take precedence."""
        given = self.options.given
        ksp.setTolerances(float(given.get("ksp_rtol", rtol)), float(given.get("ksp_atol", atol)))
        self.schur.begin_step()
        wants_matrix = self.options.petsc.get("fieldsplit_1_pc_type", "python") != "python"
        if wants_matrix and "pc_fieldsplit_schur_precondition" not in given:
            matrix = self.system.schur_approximation()
            scale_rows(matrix, self.system.emphasis)
            ksp.pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, matrix)

    def _watch(self, iteration: int, norm: float) -> None:
        if iteration % 10 == 0:
            if iteration and not norm * self.schur.expected_gain < self._checkpoint:
                self.schur.strengthen()
            self._checkpoint = norm


class JacobianBlocks:
    """A PETSc Python matrix for the Jacobian, which hands its blocks to the fieldsplit."""

    def __init__(self, system: MixedSystem) -> None:
        self.system, spaces = system, system.spaces
        self.sizes = {
            name: getattr(spaces, name).dof_dset.layout_vec.getSizes()
            for name in ("scalar", "hessian", "mixed")
        }
        # Firedrake's ImplicitMatrix reads these.
        self.row_sizes = self.col_sizes = self.sizes["mixed"]
        self.block_size = 1

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.system.jacobian_action(x.array_r)

    def createSubMatrix(
        self, matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, block: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        if block is not None:
            block.assemble()
            return block
        system, entries = self.system, self.system.spaces.entries
        of_u = system.spaces.mixed.dof_dset.field_ises[0]
        row, column = ("scalar" if part.equal(of_u) else "hessian" for part in (rows, columns))
        actions: dict[tuple[str, str], Callable[[np.ndarray], np.ndarray]] = {
            ("scalar", "scalar"): system.by_u,
            ("scalar", "hessian"): system.by_hessian,
            ("hessian", "scalar"): lambda u: -system.hessian.moments(u),
            ("hessian", "hessian"): lambda h: system.hessian.times_mass(h.reshape(-1, entries)),
        }
        context = _Block(lambda values: system.emphasised(actions[row, column](values)))
        return _shell(context, self.sizes[row], self.sizes[column], system.comm)


class _Block:
    def __init__(self, action: Callable[[np.ndarray], np.ndarray]) -> None:
        self._action = action

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self._action(x.array_r)


def _shell(context: Any, rows: Any, columns: Any, comm: Any) -> PETSc.Mat:
    matrix = PETSc.Mat().createPython((rows, columns), context, comm=comm)
    matrix.setUp()
    matrix.assemble()
    return matrix


def _owner(pc: PETSc.PC) -> LinearSolver:
    return _by_prefix[pc.getOptionsPrefix().partition("fieldsplit_")[0]]


class MassPC:
    """Inverts the Hessian's block, with one scalar mass matrix for all its entries."""

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        owner = _owner(pc)
        moments = (
            x.array_r.reshape(-1, owner.system.spaces.entries) / owner.system.emphasis[:, None]
        )
        accurately = owner.schur.strength > MULTIGRID
        y.array[:] = owner.system.hessian.solve_mass(moments, accurately).ravel()


class SchurPC:
    """Inverts the Schur complement approximately; see SchurInverse."""

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = _owner(pc).schur.apply(x.array_r)
