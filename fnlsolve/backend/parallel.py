"""Reductions over MPI ranks, so that all ranks decide alike and raise together.

Every function takes this rank's values, must be called on all ranks of ``comm``, and, unless it
says otherwise, returns the same result on each.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, vstack

from fnlsolve.errors import place

if TYPE_CHECKING:  # Importing mpi4py starts MPI, which the symbolic layer does without.
    from mpi4py import MPI

Comm: TypeAlias = "MPI.Comm"
Result = TypeVar("Result")


def largest(comm: Comm, values: ArrayLike) -> float:
    """The maximum of the values of all ranks, or -inf if there are none."""
    mine = float(np.asarray(values, dtype=float).max(initial=-np.inf))
    return mine if comm.size == 1 else float(np.max(comm.allgather(mine)))


def smallest(comm: Comm, values: ArrayLike) -> float:
    """The minimum of the values of all ranks, or inf if there are none."""
    mine = float(np.asarray(values, dtype=float).min(initial=np.inf))
    return mine if comm.size == 1 else float(np.min(comm.allgather(mine)))


def extent(comm: Comm, values: np.ndarray) -> float:
    """The maximum minus the minimum of the values of all ranks."""
    return largest(comm, values) - smallest(comm, values)


def total(comm: Comm, values: ArrayLike) -> float:
    """The sum of all the values of all ranks."""
    mine = float(np.asarray(values).sum())
    return mine if comm.size == 1 else float(np.sum(comm.allgather(mine)))


def summed(comm: Comm, values: ArrayLike) -> np.ndarray:
    """The sum of the ranks' arrays, entry by entry. The arrays have one shape."""
    return np.asarray(values) if comm.size == 1 else np.sum(comm.allgather(values), axis=0)


def everywhere(comm: Comm, holds: object) -> bool:
    """Whether ``holds`` is true on every rank."""
    return bool(holds) if comm.size == 1 else all(comm.allgather(bool(holds)))


def gathered(comm: Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks in one array, in the order of the ranks."""
    return np.concatenate(comm.allgather(rows))


def norm(comm: Comm, values: np.ndarray) -> float:
    """The Euclidean norm of a vector whose entries are divided among the ranks."""
    return total(comm, np.vdot(values, values)) ** 0.5


def worst_place(comm: Comm, badness: np.ndarray, points: np.ndarray) -> str | None:
    """Describe, for a message, the point at which ``badness`` is greatest.

    Ties go to the last point in lexicographic order, so that the partition does not matter.

    Args:
        comm: The ranks that share the points.
        badness: A number or a truth value for each of this rank's points.
        points: This rank's points, as (point, axis).

    Returns:
        The point as text, or None if ``badness`` is nowhere positive.
    """
    mine = None
    if len(badness) and badness.max() > 0:
        tied = points[badness == badness.max()]
        last = np.lexsort(tied.T[::-1])[-1]
        mine = (float(badness.max()), tuple(tied[last]))
    by_rank = [mine] if comm.size == 1 else comm.allgather(mine)
    candidates = [candidate for candidate in by_rank if candidate is not None]
    if not candidates:
        return None
    _, point = max(candidates)
    return place(point)


def together(comm: Comm, action: Callable[[], Result]) -> Result:
    """Run a local action on every rank, and return this rank's result.

    If the action raises on one rank, an error is raised on all.
    """
    if comm.size == 1:
        return action()
    failure = None
    try:
        result = action()
    except Exception as error:
        failure = error
    for error_on_some_rank in [failure, *comm.allgather(failure)]:
        if error_on_some_rank is not None:
            raise error_on_some_rank
    return result


def on_first_rank(comm: Comm, action: Callable[[], Result]) -> Result:
    """Run an action on rank 0, and give every rank its result or its error."""
    return comm.bcast(together(comm, action if comm.rank == 0 else lambda: None))


def descending(comm: Comm, values: np.ndarray) -> np.ndarray:
    """The values of all ranks, sorted from the greatest down."""
    return np.sort(gathered(comm, values))[::-1]


def gathered_rows(comm: Comm, rows: csr_array) -> csr_array:
    """The rows of a sparse matrix from all ranks, in the order of the ranks."""
    return rows if comm.size == 1 else vstack(comm.allgather(rows), format="csr")
