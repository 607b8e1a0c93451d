"""The error of a solve that found no solution."""

import firedrake as fd

from fnlsolve.errors import ProblemError
from fnlsolve.records import Step
from fnlsolve.solvers.results.evolution import Evolution


class ConvergenceError(fd.ConvergenceError):
    """A solve found no solution on the right branch. The message says why, and what to try.

    ``history`` lists the Newton steps, and ``last_iterate`` is a Function. After ``evolve``,
    ``time`` is the last time that was reached, and ``evolution`` has the results up to there.

    >>> try:
    ...     fnl.solve(problem, mesh, solver_parameters={"snes_max_it": 1})
    ... except fnl.ConvergenceError as error:
    ...     len(error.history)
    2
    """

    time: float | None = None
    evolution: Evolution | None = None

    def __init__(
        self, message: str, history: tuple[Step, ...] = (), last_iterate: fd.Function | None = None
    ) -> None:
        super().__init__(message)
        self.history, self.last_iterate = history, last_iterate


class AgainstTime(ConvergenceError):
    """A time step has a root, at which the equation is not parabolic in that direction."""


class NeedsData(ConvergenceError, ProblemError):
    """At the root that was found, the drift flows in through a Free side."""
