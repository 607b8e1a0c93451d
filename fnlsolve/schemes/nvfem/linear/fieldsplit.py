"""Hand a LinearSystem to PETSc's Krylov methods and its fieldsplit."""

import weakref
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import everywhere
from fnlsolve.backend.petsc import free_basis, new_prefix, return_free_memory, scale_rows
from fnlsolve.errors import warn
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.nvfem.hessian import FiniteElementHessian, mixed_space
from fnlsolve.schemes.nvfem.linear.options import Options
from fnlsolve.schemes.nvfem.linear.schur import SchurInverse, Strength
from fnlsolve.schemes.nvfem.linear.system import LinearSystem

# PETSc makes Python preconditioners from their names; they find their owner by its prefix.
_by_prefix: "weakref.WeakValueDictionary[str, LinearSolver]" = weakref.WeakValueDictionary()

# The preconditioner is judged by what the residual has gained over this many iterations.
ITERATIONS_PER_CHECK = 10
# For each strength of the Schur complement's inverse, the sweeps that invert M about as well.
# None asks for an accurate solve.
MASS_SWEEPS = {
    Strength.MULTIGRID: 1,
    Strength.FACTORED_APPROXIMATION: 2,
    Strength.FACTORED_JACOBIAN: None,
}


class Tolerances(NamedTuple):
    """The relative and the absolute tolerance of a Krylov solve."""

    relative: float
    absolute: float


class LinearSolver:
    """Configures a KSP for Newton's steps, and strengthens its preconditioner if it is slow.

    Attributes:
        schur: The approximate inverse of the Schur complement.
        prefix: The prefix of the KSP's options.
        operator: The Jacobian of the current step, as a PETSc matrix that is never assembled.
        blocks: The Python context of that matrix.
        hessian: The finite element Hessian of the systems, once there has been one.
    """

    def __init__(self, boundary: Boundary, options: Options) -> None:
        self.spaces, self.options = boundary.spaces, options
        self.schur = SchurInverse(boundary, options.schur)
        options.read_of_schur = self.schur.read
        self.prefix = new_prefix()
        _by_prefix[self.prefix] = self
        owner = weakref.proxy(self)
        self.blocks = MatrixFree(self.spaces, lambda: owner.system)
        self.operator = _shell(
            self.blocks, self.blocks.row_sizes, self.blocks.col_sizes, self.spaces
        )
        self._system: Callable[[], LinearSystem | None] = lambda: None
        self._checkpoint = np.inf
        self.hessian: FiniteElementHessian | None = None

    @property
    def system(self) -> LinearSystem:
        """The linear system of the current step, which PETSc's callbacks apply."""
        system = self._system()
        assert system is not None, "PETSc applied the operator outside a Newton step"
        return system

    def attach(self, ksp: PETSc.KSP) -> None:
        """Give a KSP the splits and the callbacks that it needs. Call this once for each KSP."""
        owner = weakref.proxy(self)
        if ksp.pc.getType() == "fieldsplit":
            u, hessian = self.blocks.fields
            first, second = (hessian, u) if self.options.hessian_first else (u, hessian)
            ksp.pc.setFieldSplitIS(("0", first), ("1", second))
            if ksp.getType() == "fgmres":
                ksp.setMonitor(lambda _, iteration, norm: owner._watch(iteration, norm))
        if self.options.assembled:
            ksp.setPreSolve(lambda k, b, x: owner._choose_operator(k))

    def prepare(self, ksp: PETSc.KSP, system: LinearSystem, tolerances: Tolerances) -> None:
        """Make the KSP solve this system. The user's own Krylov tolerances take precedence."""
        self._system, given = weakref.ref(system), self.options.given
        self.hessian = system.hessian
        if ksp.getType() == "preonly" and not system.is_assembled_exactly:
            if "ksp_type" in given:
                warn(
                    "The assembled matrix lacks the smoothing or the unknown constants, so "
                    "ksp_type 'preonly' cannot solve a step. Your preconditioner runs in 'fgmres'."
                )
            ksp.setType("fgmres")
        ksp.setTolerances(
            float(given.get("ksp_rtol", tolerances.relative)),
            float(given.get("ksp_atol", tolerances.absolute)),
        )
        on_schur = self.options.petsc.get("fieldsplit_1_pc_type")
        if on_schur == "python":
            self.schur.fit(system)  # Its temporary matrices go before the Krylov vectors come.
            return_free_memory(self.spaces.owned)
        elif on_schur and "pc_fieldsplit_schur_precondition" not in given:
            matrix = system.schur_approximation()
            scale_rows(matrix, system.row_scaling)
            ksp.pc.setFieldSplitSchurPreType(PETSc.PC.FieldSplitSchurPreType.USER, matrix)

    def free_basis(self, ksp: PETSc.KSP) -> None:
        """Free the Krylov vectors after a solve, to make room for the next iterate."""
        free_basis(ksp, int(self.options.petsc.get("ksp_gmres_restart", 30)))

    def _choose_operator(self, ksp: PETSc.KSP) -> None:
        """The assembled matrix may only approximate the system, and then only preconditions it."""
        assembled = ksp.getOperators()[1]
        ksp.setOperators(
            assembled if self.system.is_assembled_exactly else self.operator, assembled
        )

    def _watch(self, iteration: int, norm: float) -> None:
        """Strengthen the preconditioner if the residual has fallen too little since a check."""
        if iteration % ITERATIONS_PER_CHECK == 0:
            if iteration and not norm * self.schur.expected_gain < self._checkpoint:
                self.schur.strengthen()
            self._checkpoint = norm


class _Field(Enum):
    """A part of the mixed space."""

    U = auto()
    HESSIAN = auto()


class MatrixFree:
    """A PETSc Python matrix for a LinearSystem, which hands its blocks to the fieldsplit."""

    def __init__(self, spaces: Spaces, system: Callable[[], LinearSystem]) -> None:
        self._spaces, self._system = spaces, system
        self._sizes = {_Field.U: _sizes(spaces, 1), _Field.HESSIAN: _sizes(spaces, spaces.entries)}
        # The index sets of U and of H.
        self.fields = mixed_space(spaces).dof_dset.field_ises
        # Firedrake's ImplicitMatrix reads these.
        self.row_sizes = self.col_sizes = _sizes(spaces, 1 + spaces.entries)
        self.block_size = 1

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to the Jacobian's product with x."""
        y.array[:] = self._system().action(x.array_r)

    def createSubMatrix(
        self, matrix: PETSc.Mat, rows: PETSc.IS, columns: PETSc.IS, block: PETSc.Mat | None = None
    ) -> PETSc.Mat:
        """One of the four blocks, as a Python matrix. A block that PETSc hands back is reused."""
        if block is not None:
            block.assemble()
            return block
        row, column, entries = self._field_of(rows), self._field_of(columns), self._spaces.entries
        U, H = _Field.U, _Field.HESSIAN
        actions: dict[tuple[_Field, _Field], Callable[[LinearSystem, np.ndarray], np.ndarray]] = {
            (U, U): LinearSystem.by_u,
            (U, H): LinearSystem.by_hessian,
            (H, U): lambda system, u: -system.hessian.moments(u),
            (H, H): lambda system, h: system.hessian.times_mass(h.reshape(-1, entries)),
        }
        context = _Block(self._system, actions[row, column])
        return _shell(context, self._sizes[row], self._sizes[column], self._spaces)

    def _field_of(self, part: PETSc.IS) -> _Field:
        of_u, _ = self.fields
        # PETSc's own comparison would sort both index sets.
        is_u = everywhere(self._spaces.comm, np.array_equal(part.indices, of_u.indices))
        return _Field.U if is_u else _Field.HESSIAN


class _Block(NamedTuple):
    """The context of a PETSc Python matrix for one block of the current step's Jacobian."""

    system: Callable[[], LinearSystem]
    action: Callable[[LinearSystem, np.ndarray], np.ndarray]

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        system = self.system()
        y.array[:] = system.rescaled(self.action(system, x.array_r))


def _sizes(spaces: Spaces, components: int) -> tuple[int, int]:
    """The local and the global length of a vector with so many components at each node."""
    return components * spaces.owned, components * spaces.dofs


def _shell(
    context: object, rows: tuple[int, int], columns: tuple[int, int], spaces: Spaces
) -> PETSc.Mat:
    matrix = PETSc.Mat().createPython((rows, columns), context, comm=spaces.comm)
    matrix.setUp()
    matrix.assemble()
    return matrix


def _owner(pc: PETSc.PC) -> LinearSolver:
    return _by_prefix[pc.getOptionsPrefix().partition("fieldsplit_")[0]]


class MassPC:
    """Inverts the Hessian's block, with one scalar mass matrix for all its entries."""

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to an approximation of M_h⁻¹ x, with the row scaling undone."""
        owner = _owner(pc)
        system, sweeps = owner.system, MASS_SWEEPS[owner.schur.strength]
        moments = x.array_r.reshape(-1, owner.spaces.entries) / system.row_scaling[:, None]
        y.array[:] = system.hessian.solve_mass(moments, sweeps).ravel()

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe it, for ``snes_view`` and ``ksp_view``."""
        viewer.printfASCII("For each entry of H, this preconditioner of the scalar mass matrix:\n")
        if hessian := _owner(pc).hessian:
            hessian.view(viewer)


class SchurPC:
    """Inverts the Schur complement approximately; see SchurInverse."""

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set y to an approximation of S⁻¹ x."""
        owner = _owner(pc)
        y.array[:] = owner.schur.apply(owner.system, x.array_r)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Describe it, for ``snes_view`` and ``ksp_view``."""
        _owner(pc).schur.view(viewer)
