"""The adaptive loop: solve, estimate, mark, refine, and repeat until there is a reason to stop.

A strategy supplies the steps. ``BudgetStrategy`` spends a number of unknowns, and ``HpStrategy``
reaches an accuracy.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol, TypeVar

import firedrake as fd

from fnlsolve.solvers.results.failure import ConvergenceError

# What a strategy solves on: a mesh, or a mesh with degrees.
Discretisation = TypeVar("Discretisation")
# What it finds there: one solution, or one for each degree.
Solved = TypeVar("Solved")
# Those solutions with their estimated error. This is one level of the loop.
Estimated = TypeVar("Estimated")
# What it decides to refine.
Marks = TypeVar("Marks")


class Reason(Enum):
    """Why the adaptive loop ends."""

    ACCURATE = auto()  # The estimated error is small enough.
    MAX_DOFS = auto()  # A finer level would have more unknowns than the user allows.
    MEMORY = auto()  # A finer level might not fit in memory.
    ROUNDING = auto()  # Rounding errors would spoil a finer level.
    STAGNATION = auto()  # The error has stopped falling.
    NOT_REFINABLE = auto()  # The mesh is of a kind that cannot be refined.
    NOT_SOLVED = auto()  # No solution was found on the next level.


@dataclass(frozen=True)
class Stop:
    """A reason to end the loop.

    Attributes:
        reason: Its kind.
        explanation: A clause that tells the user of it, if the user is to be told.
    """

    reason: Reason
    explanation: str = ""


class AdaptiveStrategy(Protocol[Discretisation, Solved, Estimated, Marks]):
    """The steps of the adaptive loop. A strategy serves one run, and keeps that run's result."""

    @property
    def survives_failure(self) -> bool:
        """Whether a later level without a solution only ends the loop. If not, it is an error."""

    def first_level(self, mesh: fd.MeshGeometry) -> Estimated:
        """Solve and estimate on the user's mesh."""

    def reason_to_stop(self, level: Estimated) -> Stop | None:
        """Why this level should be the last, or None to go on."""

    def mark(self, level: Estimated) -> Marks | Stop:
        """Choose what to refine, or say why nothing can be."""

    def refine(self, level: Estimated, marks: Marks) -> Discretisation | Stop:
        """Make the next discretisation, or say why none is within the limits."""

    def solve(self, discretisation: Discretisation, previous: Estimated) -> Solved:
        """Solve on the next discretisation, starting from the previous level."""

    def estimate(self, solved: Solved, previous: Estimated) -> Estimated:
        """Estimate the error, and record the new level."""


def adaptive_loop(
    strategy: AdaptiveStrategy[Discretisation, Solved, Estimated, Marks], mesh: fd.MeshGeometry
) -> Stop:
    """Refine from this mesh by the strategy, and return why the refinement ended.

    Raises:
        ConvergenceError: The first level has no solution, or a later one has none and the strategy
            does not survive that.
    """
    level = strategy.first_level(mesh)
    while (stop := strategy.reason_to_stop(level)) is None:
        marks = strategy.mark(level)
        if isinstance(marks, Stop):
            return marks
        finer = strategy.refine(level, marks)
        if isinstance(finer, Stop):
            return finer
        try:
            solved = strategy.solve(finer, previous=level)
            level = strategy.estimate(solved, previous=level)
        except ConvergenceError as error:
            if not strategy.survives_failure:
                raise
            return Stop(Reason.NOT_SOLVED, f"the next level was not solved. {error}")
    return stop


@contextmanager
def held_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect the warnings of a solve in a list. Only those of the last solve concern the user."""
    with warnings.catch_warnings(record=True) as held:
        warnings.simplefilter("always", UserWarning)
        yield held
