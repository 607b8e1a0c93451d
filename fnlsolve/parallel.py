"""Reductions over MPI ranks, so that all ranks decide alike and raise together."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fnlsolve.errors import place

Result = TypeVar("Result")


def largest(comm: Any, values: Any) -> float:
    return float(np.max(comm.allgather(np.max(values, initial=-np.inf))))


def smallest(comm: Any, values: Any) -> float:
    return -largest(comm, -np.asarray(values))


def total(comm: Any, values: Any) -> float:
    return float(np.sum(comm.allgather(np.sum(values))))


def worst_place(comm: Any, badness: np.ndarray, points: np.ndarray) -> str | None:
    """Describe the point where badness is greatest, or give None if it is nowhere positive."""
    mine = None
    if len(badness) and badness.max() > 0:
        worst = points[badness == badness.max()]
        mine = (float(badness.max()), tuple(worst[np.lexsort(worst.T[::-1])[-1]]))
    found = [entry for entry in comm.allgather(mine) if entry]
    return place(max(found)[1]) if found else None


def together(comm: Any, action: Callable[[], Result]) -> Result:
    """Run a local action on every rank. If it raises on one, it raises on all."""
    failure = None
    try:
        result = action()
    except Exception as error:
        failure = error
    for error_on_some_rank in [failure, *comm.allgather(failure)]:
        if error_on_some_rank is not None:
            raise error_on_some_rank
    return result


def on_first_rank(comm: Any, action: Callable[[], Result]) -> Result:
    """Run an action on rank 0, and give every rank its result or its error."""
    return comm.bcast(together(comm, action if comm.rank == 0 else lambda: None))
