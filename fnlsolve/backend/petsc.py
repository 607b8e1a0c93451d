"""Use PETSc's matrices and solvers with NumPy arrays, and choose options for factorisations.

An array that stands for a vector holds this rank's entries.
"""

import ctypes
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from fnlsolve.backend.parallel import Comm, everywhere
from fnlsolve.errors import ProblemError, suggestion, warn

PetscOptions: TypeAlias = dict[str, Any]
SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
# When vectors have more entries than this on a rank, freeing memory between solves is worth the
# time that it takes to allocate it again.
LONG_VECTOR = 400_000
# PETSc's test for a zero pivot is absolute, and the entries of tiny cells would fail its default.
_ZERO_PIVOT = 1e-300
# The attribute of a matrix that holds its compressed sparse rows, if NumPy owns them.
_CSR = "arrays"
# PETSc's code for an exception in one of its callbacks.
_PYTHON_ERROR = -1
_prefixes = itertools.count()


def _names(reasons: type) -> dict[int, str]:
    """The name of each constant in one of PETSc's enumerations."""
    return {getattr(reasons, name): name for name in dir(reasons) if name.isupper()}


# The name of each reason for which a linear or a nonlinear solver stops.
KSP_REASONS = _names(PETSc.KSP.ConvergedReason)
SNES_REASONS = _names(PETSc.SNES.ConvergedReason)


def new_prefix() -> str:
    """An options prefix that no other solver in this process has."""
    return f"fnlsolve_{next(_prefixes)}_"


@contextmanager
def inserted(prefix: str, options: PetscOptions, read: set[str] | None = None) -> Iterator[None]:
    """Put options into PETSc's global database, under a prefix, for the length of the block.

    The names of those that PETSc reads meanwhile are added to the set ``read``.
    """
    database = PETSc.Options(prefix)
    try:
        for key, value in options.items():
            database[key] = value
        yield
    finally:
        if read is not None:
            read |= read_among(prefix, options)
        for key in options:
            del database[key]


def read_among(prefix: str, names: Iterable[str]) -> set[str]:
    """Those of the names whose options, in the global database, PETSc has read."""
    database = PETSc.Options(prefix)
    return {name for name in names if database.used(name)}


@contextmanager
def blaming_options(are_given: bool = True) -> Iterator[None]:
    """If the user gave options, turn an error of PETSc's own into a ProblemError about them."""
    try:
        yield
    except PETSc.Error as error:
        if not are_given or error.ierr == _PYTHON_ERROR:
            raise
        lines = [line.partition("] ")[2] for line in str(error).splitlines()]
        # The reason follows a trace, in which each line names a function and its file.
        reasons = [line for line in lines if line and "() at " not in line]
        calls = [line.partition(" at ")[0] for line in lines if "() at " in line]
        cause = " ".join(reasons) or f"error {error.ierr} in {', '.join(calls[-2:])}"
        raise ProblemError(f"PETSc refuses solver_parameters: {cause}") from None


def warn_of_unread(comm: Comm, given: Iterable[str], read: set[str], known: list[str]) -> None:
    """Warn of each given option that no rank has read, and suggest a known one if it is near."""
    read = set().union(*comm.allgather(read))
    for name in (name for name in given if name not in read):
        hint = "" if name in known else suggestion(name, known)
        warn(f"PETSc does not read the option {name!r} here, so it is unused.{hint}")


def configured_ksp(
    matrix: PETSc.Mat,
    options: PetscOptions,
    prepare: Callable[[PETSc.KSP], None] | None = None,
    read: set[str] | None = None,
) -> PETSc.KSP:
    """A linear solver that is fully set up, so that its options need not stay in the database.

    Args:
        matrix: The operator, from which the preconditioner is also built.
        options: PETSc's options, without a prefix.
        prepare: Called with the solver after its options are read, and before it is set up.
        read: The names of the options that PETSc reads are added to it.
    """
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(new_prefix())
    ksp.setOperators(matrix)
    with inserted(ksp.getOptionsPrefix(), options, read):
        ksp.setFromOptions()
        if prepare:
            prepare(ksp)
        ksp.setUp()
        ksp.pc.setUpOnBlocks()
    return ksp


def through_vectors(
    matrix: PETSc.Mat, operation: Callable[[PETSc.Vec, PETSc.Vec], object], values: np.ndarray
) -> np.ndarray:
    """Call ``operation(x, y)`` with the values as x, and return y as an array.

    The PETSc vectors x and y have the layouts that fit y = matrix x.
    """
    rows, columns = matrix.getSizes()
    result = np.empty(rows[0])
    source = PETSc.Vec().createWithArray(np.ascontiguousarray(values), columns, comm=matrix.comm)
    target = PETSc.Vec().createWithArray(result, rows, comm=matrix.comm)
    operation(source, target)
    source.destroy()
    target.destroy()
    return result


def as_petsc(comm: Comm, rows: scipy.sparse.csr_array) -> PETSc.Mat:
    """The square PETSc matrix of which this rank has these rows."""
    rows.sort_indices()
    starts, columns = (a.astype(PETSc.IntType, copy=False) for a in (rows.indptr, rows.indices))
    return PETSc.Mat().createAIJ(
        (rows.shape, rows.shape), csr=(starts, columns, rows.data), comm=comm
    )


def as_scipy(matrix: PETSc.Mat) -> scipy.sparse.csr_array:
    """A copy of this rank's rows of a matrix."""
    starts, columns, entries = matrix.getValuesCSR()
    shape = len(starts) - 1, matrix.getSize()[1]
    return scipy.sparse.csr_array((entries, columns, starts), shape)


class _Shell(NamedTuple):
    """The context of a PETSc Python matrix that applies a function."""

    action: Callable[[np.ndarray], np.ndarray]

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.action(x.array_r)


def shell_matrix(
    action: Callable[[np.ndarray], np.ndarray], sizes: tuple[int, int], comm: Comm
) -> PETSc.Mat:
    """A square matrix that applies a function. ``sizes`` counts this rank's rows, and all."""
    return PETSc.Mat().createPython((sizes, sizes), _Shell(action), comm=comm)


def apply_transposed(matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
    """The product of the transpose of a square matrix with a vector."""
    return through_vectors(matrix, matrix.multTranspose, values)


def apply(matrix: PETSc.Mat, values: np.ndarray) -> np.ndarray:
    """The product of a matrix with a vector."""
    return through_vectors(matrix, matrix.mult, values)


def with_one_pattern(matrices: Iterable[PETSc.Mat]) -> list[PETSc.Mat]:
    """Copy each of the values that one matrix takes in turn, and then destroy that matrix.

    On one rank the copies share the arrays of their sparsity pattern.

    Args:
        matrices: Yields the same matrix several times, with new entries in the same pattern.
    """
    copies, pattern = [], None
    for matrix in matrices:
        if matrix.comm.size > 1:
            copies.append(matrix.copy())
            continue
        offsets, columns, values = matrix.getValuesCSR()
        if pattern is None:
            pattern = offsets, columns
        csr = *pattern, values
        copy = PETSc.Mat().createAIJWithArrays(matrix.getSize(), csr, comm=matrix.comm)
        copy.setAttr(_CSR, csr)
        copies.append(copy)
    matrix.destroy()
    return copies


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy of the matrix that stores only its non-zero entries."""
    offsets, columns, values = matrix.getValuesCSR()
    is_kept = values != 0
    kept_before = np.append(0, np.cumsum(is_kept))
    csr = kept_before[offsets].astype(offsets.dtype), columns[is_kept], values[is_kept]
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)


def have_one_pattern(one: PETSc.Mat, other: PETSc.Mat) -> bool:
    """Whether two matrices have the same sparsity pattern, on every rank."""
    comm = one.comm.tompi4py()
    patterns = (m.getRowIJ() if comm.size == 1 else m.getValuesCSR()[:2] for m in (one, other))
    return everywhere(comm, all(map(np.array_equal, *patterns)))


def free_basis(ksp: PETSc.KSP, restart: int) -> None:
    """Free the Krylov basis of a GMRES solver with this restart length, if its vectors are long."""
    operator, _ = ksp.getOperators()
    rows, _ = operator.getLocalSize()
    if rows > LONG_VECTOR:
        # GMRES keeps its vectors until its restart length changes.
        ksp.setGMRESRestart(restart + 1)
        ksp.setGMRESRestart(restart)
        return_free_memory(rows)


def return_free_memory(unknowns: float) -> None:
    """Give freed memory back to the operating system, if this rank has many unknowns.

    glibc keeps what PETSc has freed, and cannot make NumPy's large arrays out of it.
    """
    if unknowns > LONG_VECTOR:
        c_library = ctypes.CDLL(None)
        if hasattr(c_library, "malloc_trim"):  # Only glibc has it.
            c_library.malloc_trim(0)


def by_columns(matrix: PETSc.Mat) -> Callable[[np.ndarray], np.ndarray]:
    """A function that multiplies a constant matrix with an array of several columns.

    On one rank SciPy does so in one pass over the matrix.
    """
    if matrix.comm.size == 1:
        offsets, columns, values = matrix.getAttr(_CSR) or matrix.getValuesCSR()
        return scipy.sparse.csr_array((values, columns, offsets), matrix.getSize()).__matmul__
    return lambda values: np.stack([apply(matrix, column) for column in values.T], axis=1)


def solve_columns(ksp: PETSc.KSP, values: np.ndarray) -> np.ndarray:
    """Solve for each column of ``values``. A factorisation does so in one pass."""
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
    """Multiply each row of the matrix by its factor, in place."""
    vector = matrix.createVecLeft()
    vector.array[:] = factors
    matrix.diagonalScale(L=vector)
    vector.destroy()


def add_to_diagonal(matrix: PETSc.Mat, values: np.ndarray) -> None:
    """Add the values to the diagonal of the matrix, in place."""
    vector = matrix.createVecLeft()
    vector.array[:] = values
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
    vector.destroy()


def ilu_options(comm: Comm, kind: str = "ilu", fill: int = 0) -> PetscOptions:
    """Options for an incomplete factorisation; under MPI, for additive Schwarz with one a rank.

    Args:
        comm: The ranks that share the matrix.
        kind: PETSc's name for the factorisation, "ilu" or "icc".
        fill: The number of levels of fill.
    """
    local = {"pc_type": kind, "pc_factor_levels": fill, "pc_factor_zeropivot": _ZERO_PIVOT}
    return local if comm.size == 1 else {"pc_type": "asm", **prefixed("sub_", local)}


def prefixed(prefix: str, options: PetscOptions) -> PetscOptions:
    """The options, with the prefix before each name."""
    return {prefix + key: value for key, value in options.items()}


def lu_options() -> PetscOptions:
    """Options for an LU factorisation by MUMPS, or by PETSc itself if it has no MUMPS."""
    if not PETSc.Sys.hasExternalPackage("mumps"):
        return {"pc_type": "lu"}
    # Pivoting on these indefinite matrices needs more room than MUMPS sets aside.
    return {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 200}


def direct_options(comm: Comm, dimension: int) -> PetscOptions:
    """Options for the fastest LU factorisation on these ranks, for a mesh of this dimension."""
    # PETSc's own LU has the least overhead, but is serial, and slow on the dense fronts of 3D.
    if comm.size > 1 or dimension == 3:
        return lu_options()
    return {"pc_type": "lu", "pc_factor_shift_type": "nonzero", "pc_factor_zeropivot": _ZERO_PIVOT}


def minimum_degree_options(comm: Comm, dimension: int) -> PetscOptions:
    """Like ``direct_options``, for a matrix that also links nodes which are far apart.

    PETSc's default ordering, nested dissection, can then take fifty times as long.
    """
    options = direct_options(comm, dimension)
    if options == lu_options() or not PETSc.Sys.hasExternalPackage("suitesparse"):
        return lu_options()
    return options | {"pc_factor_mat_ordering_type": "amd"}


def only_prints(option: str) -> bool:
    """Whether an option only makes PETSc print something, and so changes no result."""
    return option.endswith(("_view", "_converged_reason")) or "_monitor" in option


def flattened(given: PetscOptions | None) -> PetscOptions:
    """The user's ``solver_parameters`` with no nesting, no leading dashes and no idle viewers.

    Raises:
        ProblemError: They are no dict.
    """
    if given is not None and not isinstance(given, Mapping):
        raise ProblemError(
            "solver_parameters must be a dict of PETSc options. For LU, pass preset='direct'."
        )
    options = {str(k).lstrip("-"): v for k, v in flatten_parameters(dict(given or {})).items()}
    # PETSc would take False for the name of a file to print to.
    return {k: v for k, v in options.items() if not (v is False and only_prints(k))}
