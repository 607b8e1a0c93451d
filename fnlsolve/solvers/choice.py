"""``method="auto"`` for a steady problem: choose between the paper's scheme and the monotone one.

1. Solve by FNFEM. If that fails, it starts again from the monotone solution.
2. If it found a root at once, and the root is not rough, return that.
3. Otherwise take the monotone solution as a second opinion.
4. If F has poles or branches, and Newton's method leads from there to a smooth root, return that.
5. Return the paper's solution unless the opinion refutes it, or there is none. In those cases
   return the monotone one.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import firedrake as fd

from fnlsolve.backend.progress import report
from fnlsolve.checks.warnings import shock
from fnlsolve.equations.problem import Problem
from fnlsolve.errors import Unsupported
from fnlsolve.mesh.data_error import ProblemData
from fnlsolve.schemes.interface import State
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers.estimation import opinion_of, solve_again
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.opinion import Opinion
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.settings import InitialGuess, Settings

# The reasons that a Solution gives for its method.
CONFIRMED = "the monotone scheme confirms it"
RESTARTED = "from the monotone solution it found a smooth root, in place of a rough one"
UNCONFIRMED = "the monotone scheme gave no second opinion"
UNSUPPORTED = "the paper's scheme does not take this problem"
NOT_FOUND = "the paper's scheme found no solution"
REFUTED = "the paper's scheme is refuted: {}"


class ChoosingSolver:
    """Solves by the method that the settings name or, if they name none, chooses one each time.

    Its arguments mean what those of ``NonlinearSolver`` do.

    Raises:
        ProblemError: The problem, the mesh or the options are wrong, or do not suit each other.
    """

    def __init__(
        self, problem: Problem, mesh: fd.MeshGeometry, settings: Settings, repeated: bool = False
    ) -> None:
        self.settings = settings
        try:
            self._first = NonlinearSolver(problem, mesh, settings, repeated=repeated)
        except Unsupported:
            if not settings.is_automatic:
                raise
            self._first = NonlinearSolver(problem, mesh, settings.by(MONOTONE), repeated=repeated)

    def solver_of(self, verified: VerifiedSolution) -> NonlinearSolver:
        """The solver of the scheme that gave one of this solver's results."""
        is_first = verified.record.method == self._first.settings.method
        return self._first if is_first else self._first.monotone

    def release(self) -> None:
        """Free the matrices and PETSc's solvers."""
        self._first.release()

    def solve(
        self, problem: Problem, guess: InitialGuess = None, nearby: State | None = None
    ) -> VerifiedSolution:
        """The algorithm in the module's docstring. The arguments are ``NonlinearSolver.solve``'s.

        Raises:
            ProblemError: The data are wrong, or the problem is not well posed.
            ConvergenceError: Neither scheme found a solution.
        """
        first = self._first
        if not self.settings.is_automatic:
            return first.solve(problem, guess, nearby)
        if first.scheme.is_monotone:
            return first.solve(problem, guess, nearby).because(UNSUPPORTED)
        began = time.perf_counter()
        verified = self._chosen(problem, guess, nearby)
        if verified.record.reason is None:
            return verified
        return replace(
            verified, record=replace(verified.record, seconds=time.perf_counter() - began)
        )

    def _chosen(
        self, problem: Problem, guess: InitialGuess, nearby: State | None
    ) -> VerifiedSolution:
        # 1. The paper's scheme.
        first = self._first
        monotone = _OnDemand(partial(first.solve_monotone, problem, guess, nearby))
        try:
            paper = first.solve(problem, guess, nearby, monotone=monotone)
        except ConvergenceError as failure:
            if (answer := if_trusted(monotone())) is None:
                raise
            return replace(answer, failure=failure).because(NOT_FOUND)

        # 2. A smooth solution needs no more.
        if not (monotone.was_needed or paper.inspection.candidate.is_rough):
            return paper

        # 3. The second opinion. It is offered the paper's root, in case there are several.
        report(first.spaces.comm, "Asking the monotone scheme for a second opinion.")
        second = monotone() if monotone.was_needed else None
        second = second or first.solve_monotone(paper.discrete.problem, None, paper.state)
        if (second := if_trusted(second)) is None:
            return paper.because(UNCONFIRMED)

        # 4. An F that needs the shift can have a rough root beside the smooth one.
        if paper.inspection.candidate.shifts is not None and not monotone.was_needed:
            paper = _smooth_root(first, paper.discrete.problem, second.state) or paper
            if not paper.inspection.candidate.is_rough:
                return paper.because(RESTARTED)

        # 5. The choice.
        opinion = opinion_of(second.inspection.candidate, self.settings, solve_again)
        u = paper.inspection.candidate.u
        if opinion.refutation(u):
            # Only now is it worth measuring the errors that the change with the degree may hide.
            opinion = opinion.with_bias_of(second.inspection.candidate)
            if refutation := opinion.refutation(u, _misread(second)):
                return replace(second, opinion=opinion).because(REFUTED.format(refutation))
        reason = UNCONFIRMED if opinion.other is None else CONFIRMED
        return with_opinion(paper, opinion, second).because(reason)


def with_opinion(
    solution: VerifiedSolution, opinion: Opinion, monotone: VerifiedSolution
) -> VerifiedSolution:
    """A solution with its second opinion, and with the chain of the monotone solution in that."""
    discrete = replace(solution.discrete, chain=monotone.discrete.chain)
    return replace(solution, opinion=opinion, discrete=discrete)


class _OnDemand:
    """The monotone solution, which is solved for when it is first asked for.

    Attributes:
        was_needed: Whether it has been asked for.
    """

    def __init__(self, solve: Callable[[], VerifiedSolution | None]) -> None:
        self._solve, self.was_needed = solve, False
        self._solution: VerifiedSolution | None = None

    def __call__(self) -> VerifiedSolution | None:
        if not self.was_needed:
            self._solution, self.was_needed = self._solve(), True
        return self._solution


def _smooth_root(
    solver: NonlinearSolver, problem: Problem, start: State
) -> VerifiedSolution | None:
    """The root to which Newton's method leads from a start, if there is one and it is not rough."""
    try:
        root = solver.solve(problem, None, start, recover=False, is_well_posed=True)
    except ConvergenceError:
        return None
    return None if root.inspection.candidate.is_rough else root


def _misread(monotone: VerifiedSolution) -> float:
    """The share by which the nodes misread the data. The change with the degree may not show it."""
    spaces, data = (
        monotone.inspection.spaces,
        ProblemData(monotone.discrete.problem, only_formulas=True),
    )
    return data.error(spaces.mesh, [spaces.degree], is_nodal=True).size


def if_trusted(monotone: VerifiedSolution | None) -> VerifiedSolution | None:
    """The solution, unless it has a shock: the scheme is not conservative, and may misplace it."""
    return None if monotone is None or shock(monotone.inspection) else monotone
