"""Small conveniences over PETSc."""

import ctypes
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import Comm, everywhere

PetscOptions: TypeAlias = dict[str, Any]
SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
# With longer vectors than this, memory matters more than the time to allocate it again.
LONG_VECTOR = 400_000
_prefixes = itertools.count()


def new_prefix() -> str:
    return f"fnlsolve_{next(_prefixes)}_"


@contextmanager
def inserted(prefix: str, options: PetscOptions) -> Iterator[PETSc.Options]:
    database = PETSc.Options(prefix)
    try:
        for key, value in options.items():
            database[key] = value
        yield database
    finally:
        for key in options:
            del database[key]


def configured_ksp(
    matrix: PETSc.Mat,
    options: PetscOptions,
    prepare: Callable[[PETSc.KSP], None] | None = None,
) -> PETSc.KSP:
    """A KSP that is completely set up, so that its options need not stay in the database."""
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(new_prefix())
    ksp.setOperators(matrix)
    with inserted(ksp.getOptionsPrefix(), options):
        ksp.setFromOptions()
        if prepare:
            prepare(ksp)
        ksp.setUp()
        ksp.pc.setUpOnBlocks()
    return ksp


def through_vectors(
    matrix: PETSc.Mat, operation: Callable[[PETSc.Vec, PETSc.Vec], object], values: np.ndarray
) -> np.ndarray:
    """Call operation(x, y), for vectors that fit y = matrix x, on this rank's part of x."""
    rows, columns = matrix.getSizes()
    result = np.empty(rows[0])
    source = PETSc.Vec().createWithArray(np.ascontiguousarray(values), columns, comm=matrix.comm)
    target = PETSc.Vec().createWithArray(result, rows, comm=matrix.comm)
    operation(source, target)
    source.destroy()
    target.destroy()
    return result


def apply_transposed(matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
    """The matrix is square."""
    return through_vectors(matrix, matrix.multTranspose, values)


def apply(matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
    return through_vectors(matrix, matrix.mult, values)


def with_one_pattern(matrices: Iterable[PETSc.Mat]) -> list[PETSc.Mat]:
    """Copy a matrix as it takes several values, and free it. One rank keeps one pattern."""
    copies, pattern = [], None
    for matrix in matrices:
        if matrix.comm.size > 1:
            copies.append(matrix.copy())
            continue
        arrays = matrix.getValuesCSR()
        pattern = pattern or arrays[:2]
        arrays = *pattern, arrays[2]
        copies.append(PETSc.Mat().createAIJWithArrays(matrix.getSize(), arrays, comm=matrix.comm))
        copies[-1].setAttr("arrays", arrays)
    matrix.destroy()
    return copies


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy that stores none."""
    offsets, columns, values = matrix.getValuesCSR()
    kept = values != 0
    csr = np.append(0, np.cumsum(kept))[offsets].astype(offsets.dtype), columns[kept], values[kept]
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


def have_one_pattern(one: PETSc.Mat, other: PETSc.Mat) -> bool:
    comm = one.comm.tompi4py()
    patterns = (m.getRowIJ() if comm.size == 1 else m.getValuesCSR()[:2] for m in (one, other))
    return everywhere(comm, all(map(np.array_equal, *patterns)))


def free_basis(ksp: PETSc.KSP, restart: int) -> None:
    """GMRES keeps its vectors until its restart changes."""
    if ksp.getOperators()[0].getLocalSize()[0] > LONG_VECTOR:
        ksp.setGMRESRestart(restart + 1)
        ksp.setGMRESRestart(restart)
        return_free_memory(ksp.getOperators()[0].getLocalSize()[0])


def return_free_memory(unknowns: int) -> None:
    """glibc keeps what PETSc has freed, and cannot make NumPy's large arrays out of it."""
    if unknowns > LONG_VECTOR:
        getattr(ctypes.CDLL(None), "malloc_trim", int)(0)


def by_columns(matrix: PETSc.Mat) -> Callable[[np.ndarray], np.ndarray]:
    """The product of a constant matrix with several columns. One rank reads the matrix once."""
    if matrix.comm.size == 1:
        offsets, columns, values = matrix.getAttr("arrays") or matrix.getValuesCSR()
        return scipy.sparse.csr_array((values, columns, offsets), matrix.getSize()).__matmul__
    return lambda values: np.stack([apply(matrix, column) for column in values.T], axis=1)


def solve_columns(ksp: PETSc.KSP, values: np.ndarray) -> np.ndarray:
    """A factorisation solves for all the columns in one pass."""
    matrix = ksp.getOperators()[0]
    sizes = matrix.getSizes()[0], (None, values.shape[1])
    given, result = (PETSc.Mat().createDense(sizes, comm=matrix.comm) for _ in range(2))
    for dense in (given, result):
        dense.setUp()
        dense.assemble()
    given.getDenseArray()[:] = values
    ksp.matSolve(given, result)
    values = result.getDenseArray().copy()
    given.destroy()
    result.destroy()
    return values


def scale_rows(matrix: PETSc.Mat, factors: np.ndarray) -> None:
    vector = matrix.createVecLeft()
    vector.array[:] = factors
    matrix.diagonalScale(L=vector)
    vector.destroy()


def add_to_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> None:
    vector = matrix.createVecLeft()
    vector.array[:] = values
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
    vector.destroy()


def ilu_options(comm: Comm, kind: str = "ilu", fill: int = 0) -> PetscOptions:
    # PETSc's test for a zero pivot is absolute, and the entries of tiny cells would fail it.
    local = {"pc_type": kind, "pc_factor_levels": fill, "pc_factor_zeropivot": 1e-300}
    return local if comm.size == 1 else {"pc_type": "asm", **prefixed("sub_", local)}


def prefixed(prefix: str, options: PetscOptions) -> PetscOptions:
    return {prefix + key: value for key, value in options.items()}


def lu_options() -> PetscOptions:
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": "lu"}
    # Pivoting on these indefinite matrices needs more room than MUMPS sets aside.
    return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}


def direct_options(comm: Comm, dimension: int) -> PetscOptions:
    # PETSc's own LU has the least overhead, but is serial, and slow on the dense fronts of 3D.
    if comm.size > 1 or dimension == 3:
        return lu_options()
    return {"pc_type": "lu", "pc_factor_shift_type": "nonzero", "pc_factor_zeropivot": 1e-300}
