"""Reductions over MPI ranks, so that all ranks decide alike and raise together."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from fnlsolve.errors import place

if TYPE_CHECKING:  # Importing mpi4py starts MPI, which the symbolic layer does without.
    from mpi4py import MPI

Comm: TypeAlias = "MPI.Comm"
Result = TypeVar("Result")


def largest(comm: Comm, values: ArrayLike) -> float:
    mine = float(np.asarray(values, dtype=float).max(initial=-np.inf))
    return mine if comm.size == 1 else float(np.max(comm.allgather(mine)))


def smallest(comm: Comm, values: ArrayLike) -> float:
    mine = float(np.asarray(values, dtype=float).min(initial=np.inf))
    return mine if comm.size == 1 else float(np.min(comm.allgather(mine)))


def extent(comm: Comm, values: np.ndarray) -> float:
    return largest(comm, values) - smallest(comm, values)


def total(comm: Comm, values: ArrayLike) -> float:
    mine = float(np.asarray(values).sum())
    return mine if comm.size == 1 else float(np.sum(comm.allgather(mine)))


def summed(comm: Comm, values: ArrayLike) -> np.ndarray:
    """Entry by entry."""
    return np.asarray(values) if comm.size == 1 else np.sum(comm.allgather(values), axis=0)


def everywhere(comm: Comm, holds: object) -> bool:
    return bool(holds) if comm.size == 1 else all(comm.allgather(bool(holds)))


def gathered(comm: Comm, rows: np.ndarray) -> np.ndarray:
    """The rows of all ranks, on every rank."""
    return np.concatenate(comm.allgather(rows))


def norm(comm: Comm, values: np.ndarray) -> float:
    return total(comm, np.vdot(values, values)) ** 0.5


def worst_place(comm: Comm, badness: np.ndarray, points: np.ndarray) -> str | None:
    """Describe the point where badness is greatest, or give None if it is nowhere positive."""
    mine = None
    if len(badness) and badness.max() > 0:
        worst = points[badness == badness.max()]
        mine = (float(badness.max()), tuple(worst[np.lexsort(worst.T[::-1])[-1]]))
    found = [entry for entry in ([mine] if comm.size == 1 else comm.allgather(mine)) if entry]
    return place(max(found)[1]) if found else None


def together(comm: Comm, action: Callable[[], Result]) -> Result:
    """Run a local action on every rank. If it raises on one, it raises on all."""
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
    """The values of all ranks, from the greatest down."""
    return np.sort(gathered(comm, values))[::-1]
