"""The errors that are raised when a solve finds no solution."""

import firedrake as fd

from fnlsolve.errors import ProblemError
from fnlsolve.records import Step
from fnlsolve.solvers.results.evolution import Evolution
from fnlsolve.solvers.results.systems import SystemEvolution


class ConvergenceError(fd.ConvergenceError):
    """A solve found no solution on the right branch. The message says why, and what to try.

    Attributes:
        history: The Newton iterates, as in ``Solution.history``.
        last_iterate: The last of them, as a Function.
        time: After ``evolve``, the last time that was reached. Otherwise None.
        evolution: After ``evolve``, the results up to that time. Otherwise None.

    >>> try:
    ...     fnl.solve(problem, mesh, solver_parameters={"snes_max_it": 1})
    ... except fnl.ConvergenceError as error:
    ...     len(error.history)
    2
    """

    time: float | None = None
    evolution: Evolution | SystemEvolution | None = None

    def __init__(
        self, message: str, history: tuple[Step, ...] = (), last_iterate: fd.Function | None = None
    ) -> None:
        super().__init__(message)
        self.history, self.last_iterate = history, last_iterate


class NoContinuation(ConvergenceError):
    """The solution of an evolution ends, so no other scheme or shorter step can go on."""


class AgainstTime(NoContinuation):
    """A time step has a root, at which the equation is not parabolic in that direction."""


class TooCostly(ConvergenceError):
    """A run by the paper's scheme was given up, because the monotone one promises to be quicker."""


class NeedsData(ConvergenceError, ProblemError):
    """At the root that was found, the drift flows in through a Free side."""
