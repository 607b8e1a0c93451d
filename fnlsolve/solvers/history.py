"""What a solve records, and the error that carries the record."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import firedrake as fd

logger = logging.getLogger("fnlsolve")


def report(comm: Any, message: str, **extra: Any) -> None:
    """Log progress, once under MPI."""
    if comm.rank == 0:
        logger.info(message, extra=extra)


@contextmanager
def silenced() -> Iterator[None]:
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled


@dataclass(frozen=True)
class Step:
    """One Newton iterate. Each stage begins with its start, which has iteration 0.

    ``residual`` is relative to the size of the Hessian, so it does not depend on the scale of
    the data. ``stage`` is "Newton", or names the recovery that the step belongs to.
    """

    iteration: int
    residual: float
    krylov_iterations: int
    stage: str


class ConvergenceError(fd.ConvergenceError):
    """A solve found no solution on the right branch. The message says why, and what to try.

    ``history`` lists the Newton steps, and ``last_iterate`` is a Function.

    >>> try:
    ...     fnl.solve(problem, mesh, solver_parameters={"snes_max_it": 1})
    ... except fnl.ConvergenceError as error:
    ...     len(error.history)
    2
    """

    def __init__(
        self, message: str, history: tuple[Step, ...] = (), last_iterate: fd.Function | None = None
    ) -> None:
        super().__init__(message)
        self.history, self.last_iterate = history, last_iterate
