"""A steady solve or a whole evolution, in the one form in which the hp strategy sees both."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import firedrake as fd

from fnlsolve.mesh.data_error import ProblemData
from fnlsolve.schemes.interface import Jacobian
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.settings import Settings

Result = TypeVar("Result")


class Sample(NamedTuple):
    """U at one time of a run, with the share of the time span that it stands for."""

    share: float
    u: fd.Function


@dataclass(frozen=True, eq=False)
class Run(Generic[Result]):
    """One steady solve, or one evolution, on one mesh with one degree.

    Attributes:
        result: What the runner makes the user's result from. The strategy does not look at it.
        verified: The solution, which for an evolution is that at the last time.
        jacobian: Makes the Jacobian that carries errors to that solution.
        kept: U at each time at which the accuracy counts. A steady solve has one entry.
        samples: U at times throughout the run, to show where errors arise on the way.
    """

    result: Result
    verified: VerifiedSolution
    jacobian: Callable[[], Jacobian]
    kept: list[fd.Function]
    samples: list[Sample]

    @property
    def is_steady(self) -> bool:
        """Whether the run is a steady solve, and so has no error from time steps."""
        return len(self.samples) == 1


class Runner(Protocol[Result]):
    """Makes the runs of one problem for the hp strategy, and writes the output of each level.

    Attributes:
        duration: The length of an evolution's span, and 0 for a steady problem.
        data: The problem's data.
        least_error: The least error that time steps cause, once the first run has shown it.
    """

    duration: float
    data: ProblemData
    least_error: float

    def run(
        self,
        mesh: fd.MeshGeometry,
        settings: Settings,
        latest: Run[Result] | None,
        time_error: float,
    ) -> Run[Result]:
        """Solve or evolve.

        Args:
            mesh: The mesh.
            settings: The options, with the degree of this run.
            latest: The run before this one, to start from. None for the first.
            time_error: The error that time steps may cause, as a share like the accuracy.

        Raises:
            ConvergenceError: No solution was found.
        """

    def record(self, run: Run[Result], error: float) -> None:
        """Take note of a finished level: the run that the user would get, and its error."""
