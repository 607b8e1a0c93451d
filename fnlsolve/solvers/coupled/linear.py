"""The Jacobian of coupled equations, and PETSc's solver for it.

A vector has this rank's entries of the first unknown, then those of the second, and so on. Block
(i, j) of the Jacobian is Σ ∂Rᵢ/∂θ ∂θ/∂Uⱼ over the fields θ of equation i, plus ∂Rᵢ/∂Uᵢ if i = j.

A Krylov method applies the whole of it. The preconditioner is built from its sparse part, which
lacks the integrals. By default that is a multiplicative fieldsplit, with one split for each
unknown. In 1D, or if the fieldsplit is slow, it is LU on the whole sparse part. On large meshes
algebraic multigrid takes the place of each LU.
"""

import weakref
from collections.abc import Container, Sequence
from functools import partial

import numpy as np
import scipy.sparse
import sympy as sp
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import Comm, everywhere, gathered, gathered_rows
from fnlsolve.backend.petsc import (
    PetscOptions,
    as_petsc,
    blaming_options,
    configured_ksp,
    flattened,
    minimum_degree_options,
    prefixed,
    shell_matrix,
    through_vectors,
    warn_of_unread,
)
from fnlsolve.backend.phases import Phase, during
from fnlsolve.errors import ProblemError, require_choice
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.interface import Block
from fnlsolve.solvers.coupled.fields import Fields

KRYLOV = {"ksp_type": "fgmres", "ksp_atol": 1e-300, "ksp_gmres_restart": 100}
# The default fieldsplit gives way to LU after so many iterations. A kept one is renewed sooner.
PATIENCE, KEPT_PATIENCE = 300, 30
# By dimension, beyond so many nodes a split gets algebraic multigrid in place of LU.
FACTORISE_UNTIL = {1: np.inf, 2: 300_000, 3: 20_000}
MULTIGRID = {"pc_type": "gamg", "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}


class Jacobian:
    """The coupled equations, linearised where the fields were last updated.

    With ``only``, the couplings through all other fields are left out.
    """

    def __init__(
        self, blocks: Sequence[Block], fields: Fields, only: Container[sp.Symbol] | None = None
    ) -> None:
        self._blocks, self._spaces = blocks, fields.spaces
        self.couplings = [
            [
                (block.by_field(symbol), slope)
                for symbol, slope in fields.slopes(number)
                if only is None or symbol in only
            ]
            for number, block in enumerate(blocks)
        ]

    @property
    def is_sparse(self) -> bool:
        """Whether the sparse part is the whole of it."""
        has_wide = any(slope.is_wide for row in self.couplings for _, slope in row)
        return not has_wide and all(block.has_exact_matrix for block in self._blocks)

    def times(self, change: np.ndarray, rtol: float = 0.0) -> np.ndarray:
        """Its product with a vector. Each equation's own part may err by the share ``rtol``."""
        comm, parts = self._spaces.comm, np.split(change, len(self._blocks))
        wholes = [gathered(comm, part) for part in parts]
        products = [
            block.times(part, rtol) for block, part in zip(self._blocks, parts, strict=True)
        ]
        for product, row in zip(products, self.couplings, strict=True):
            for by_field, slope in row:
                product += by_field @ gathered(comm, slope.times(wholes[slope.unknown]))
        return np.concatenate(products)

    def of_constant(self) -> tuple[np.ndarray, np.ndarray]:
        """The size of each row's change if 1 is added to its own unknown, and if to them all."""
        ones = np.ones(self._spaces.owned)
        alone = np.concatenate([block.times(ones) for block in self._blocks])
        return np.abs(alone), np.abs(self.times(np.tile(ones, len(self._blocks))))

    def coupling(self, number: int, with_wide: bool) -> scipy.sparse.csr_array:
        """This rank's rows of one equation's coupling blocks, side by side."""
        spaces = self._spaces
        row = [scipy.sparse.csr_array((spaces.owned, spaces.dofs))] * len(self._blocks)
        for by_field, slope in self.couplings[number]:
            if with_wide or not slope.is_wide:
                term = by_field @ gathered_rows(spaces.comm, slope.matrix())
                row[slope.unknown] = row[slope.unknown] + term
        return scipy.sparse.hstack(row, format="csr")

    def outside(self, number: int) -> np.ndarray:
        """For one equation, each row's derivative by all that it reads beyond the mesh."""
        comm, rows = self._spaces.comm, np.zeros(self._spaces.owned)
        for by_field, slope in self.couplings[number]:
            rows += by_field @ gathered(comm, slope.outside())
        return rows

    def sparse_part(self) -> PETSc.Mat:
        """The matrix from which the preconditioner is built."""
        own = scipy.sparse.block_diag([block.matrix() for block in self._blocks], format="csr")
        couplings = [self.coupling(number, False) for number in range(len(self._blocks))]
        rows = scipy.sparse.csr_array(own + scipy.sparse.vstack(couplings, format="csr"))
        columns = _places(self._spaces.comm, self._spaces.owned, len(self._blocks))[rows.indices]
        rows = scipy.sparse.csr_array((rows.data, columns, rows.indptr), rows.shape)
        return as_petsc(self._spaces.comm, rows)


class LinearSolver:
    """Solves with one Jacobian after another, and keeps its preconditioner while that works.

    Args:
        spaces: The spaces of each unknown.
        count: The number of unknowns.
        preset: The user's ``preset``.
        given: The user's ``solver_parameters``.

    Attributes:
        newton: Those of the options that begin with ``snes_``.

    Raises:
        ProblemError: An option is not one that coupled equations have.
    """

    def __init__(self, spaces: Spaces, count: int, preset: str, given: PetscOptions | None) -> None:
        require_choice("preset", preset, ("fieldsplit", "direct"))
        self._spaces, self._count, self._given = (
            spaces,
            count,
            flattened(given),
        )
        self.newton = {
            key: self._given.pop(key) for key in ("snes_rtol", "snes_max_it") if key in self._given
        }
        for key in self._given:
            if not key.startswith(("ksp_", "pc_", "mat_", "sub_", "mg_", "fieldsplit_")):
                raise ProblemError(
                    f"Coupled equations have no option {key!r}. They take snes_rtol, snes_max_it, "
                    "and the options of one linear solver, with a split for each unknown."
                )
        asks_for_splits = any("fieldsplit" in f"{key}{value}" for key, value in self._given.items())
        self._is_direct = preset == "direct"
        is_whole = self._is_direct or spaces.dimension == 1 or count == 1
        self._is_split = asks_for_splits or not (is_whole or "pc_type" in self._given)
        self._is_chosen = any(not key.startswith("ksp_") for key in self._given)
        self._unchecked, self._ksp = list(self._given), PETSc.KSP()

    @property
    def is_ready(self) -> bool:
        """Whether there is a preconditioner."""
        return bool(self._ksp)

    def release(self) -> None:
        """Free the preconditioner."""
        self._ksp.destroy()

    @during(Phase.LINEAR)
    def renew(self, jacobian: Jacobian) -> None:
        """Build the preconditioner for this Jacobian."""
        self.release()
        matrix, read, self._built_from = jacobian.sparse_part(), set[str](), weakref.ref(jacobian)
        with blaming_options(bool(self._given)):
            self._ksp = configured_ksp(matrix, self._options(), self._give_splits, read)
        if self._unchecked:
            warn_of_unread(
                self._spaces.comm, self._unchecked, read, [*KRYLOV, "ksp_rtol", "pc_type"]
            )
            self._unchecked = []

    @during(Phase.LINEAR)
    def approximately(self, right: np.ndarray) -> np.ndarray:
        """Apply the preconditioner once."""
        return through_vectors(self._ksp.getOperators()[1], self._ksp.pc.apply, right)

    @during(Phase.LINEAR)
    def solve(
        self, jacobian: Jacobian, right: np.ndarray, rtol: float
    ) -> tuple[np.ndarray | None, int]:
        """The solution, or None if the solver fails, and the number of Krylov iterations.

        The relative tolerance is ``rtol``, unless the user gave one.
        """
        self._rtol = float(self._given.get("ksp_rtol", rtol))
        # In 1D a factorisation costs less than a few iterations do.
        if self.is_ready and self._spaces.dimension > 1 and not self._given:
            solution, spent = self._run(jacobian, right, KEPT_PATIENCE)
            if solution is not None:
                return solution, spent
        self.renew(jacobian)
        solution, spent = self._run(jacobian, right, 10_000 if self._is_chosen else PATIENCE)
        if solution is None and self._is_split and not self._is_chosen:
            self._is_split = False
            self.release()
            return self.solve(jacobian, right, rtol)
        return solution, spent

    def _run(
        self, jacobian: Jacobian, right: np.ndarray, most: int
    ) -> tuple[np.ndarray | None, int]:
        ksp, comm = self._ksp, self._spaces.comm
        _, matrix = ksp.getOperators()
        if not jacobian.is_sparse or jacobian is not self._built_from():
            times = partial(jacobian.times, rtol=self._rtol / 10)
            ksp.setOperators(shell_matrix(times, matrix.getSizes()[0], comm), matrix)
        ksp.setTolerances(rtol=self._rtol, max_it=int(self._given.get("ksp_max_it", most)))
        solution = through_vectors(matrix, ksp.solve, right)
        is_solved = ksp.getConvergedReason() > 0 and everywhere(comm, np.isfinite(solution).all())
        return solution if is_solved else None, ksp.getIterationNumber()

    def _options(self) -> PetscOptions:
        spaces = self._spaces
        inner = minimum_degree_options(spaces.comm, spaces.dimension)
        if spaces.dofs > FACTORISE_UNTIL[spaces.dimension] and not self._is_direct:
            inner = MULTIGRID
        if not self._is_split:
            is_ours = self._given.get("pc_type", inner["pc_type"]) == inner["pc_type"]
            return KRYLOV | (inner if is_ours else {}) | self._given
        options = KRYLOV | {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
        for split in (f"fieldsplit_{number}_" for number in range(self._count)):
            is_ours = self._given.get(f"{split}pc_type", inner["pc_type"]) == inner["pc_type"]
            options |= prefixed(split, {"ksp_type": "preonly", **(inner if is_ours else {})})
        return options | self._given

    def _give_splits(self, ksp: PETSc.KSP) -> None:
        """Tell a fieldsplit its splits, and set their solvers up while the options can be read."""
        if ksp.pc.getType() != "fieldsplit":
            return
        owned, (first, _) = self._spaces.owned, ksp.getOperators()[1].getOwnershipRange()
        for number in range(self._count):
            rows = PETSc.IS().createStride(owned, first + number * owned, 1, self._spaces.comm)
            ksp.pc.setFieldSplitIS((str(number), rows))
        ksp.setUp()
        for inner in ksp.pc.getFieldSplitSubKSP():
            inner.setUp()


def _places(comm: Comm, owned: int, count: int) -> np.ndarray:
    """For each unknown in turn and each node of all ranks, its place in PETSc's vector."""
    sizes = np.array(comm.allgather(owned))
    own_first, own_size = np.repeat(np.cumsum(sizes) - sizes, sizes), np.repeat(sizes, sizes)
    within = np.arange(sizes.sum()) - own_first
    return np.concatenate([count * own_first + k * own_size + within for k in range(count)])
