"""``solve`` for a System, or for a Problem that reads u at other points."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NoReturn

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape

from fnlsolve.backend.progress import report
from fnlsolve.checks.resonance import joint_resonance
from fnlsolve.equations.coupling import Equations
from fnlsolve.equations.problem import Problem
from fnlsolve.equations.system import System
from fnlsolve.errors import ProblemError, Unsupported, suggestion
from fnlsolve.mesh.data.values import on_nodes
from fnlsolve.mesh.spaces import Spaces, require_mesh
from fnlsolve.schemes.interface import Candidate, Context
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers import choice
from fnlsolve.solvers.coupled.fields import Fields
from fnlsolve.solvers.coupled.solver import CoupledSolver, naming, scalar_settings
from fnlsolve.solvers.estimation import Again, opinion_of
from fnlsolve.solvers.finishing import issue_warnings, solution_of
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution, frozen_problem
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.results.systems import Solutions
from fnlsolve.solvers.settings import InitialGuess, Settings
from fnlsolve.symbolic.aliases import Changes


def frozen_equations(given: Problem | System) -> Equations:
    """The equations, with copies of the Constants and Functions that the user may change later."""
    equations = Equations.of(given)
    return equations._replace(problems=tuple(map(frozen_problem, equations.problems)))


def one_for_each(name: str, given: object, equations: Equations) -> list[InitialGuess]:
    """An argument that maps the unknowns to their values, as a list. One value serves them all."""
    if not isinstance(given, Mapping):
        return [given] * len(equations.symbols)
    names, by_name = list(map(str, equations.symbols)), {str(k): v for k, v in given.items()}
    if foreign := [key for key in by_name if key not in names]:
        hint = suggestion(foreign[0], names)
        raise ProblemError(f"{name} has {foreign[0]}, which is no unknown.{hint}")
    return [by_name.get(each) for each in names]


def as_result(equations: Equations, solutions: Sequence[Solution]) -> Solution | Solutions:
    """What the user gets: a mapping for a System, and otherwise the only solution."""
    if equations.is_system:
        return Solutions(dict(zip(equations.symbols, solutions, strict=True)))
    return solutions[0]


def refuse_derivative(key: object) -> NoReturn:
    """Stand in for the derivative of a coupled solution."""
    raise ProblemError(
        "derivative is not supported for a System, or with value_at or an Integral in F. Take a "
        "difference of two solves."
    )


class Reruns:
    """Repeats a solve of all the equations on other meshes, for estimates of each unknown's error.

    Args:
        rerun: Solves on a mesh, with some settings.
    """

    def __init__(
        self, rerun: Callable[[fd.MeshGeometry, Settings], Sequence[VerifiedSolution]]
    ) -> None:
        self._rerun = rerun
        # The unknowns ask for the same degrees of the first mesh, and for equal refinements of it.
        self._kept: dict[tuple[object, ...], Sequence[VerifiedSolution]] = {}

    def of(self, number: int) -> Again:
        """The function that repeats the solve, and returns one unknown."""

        def again(_: Candidate, mesh: fd.MeshGeometry, settings: Settings) -> VerifiedSolution:
            key = mesh.ufl_id(), settings.method, settings.degree
            if key not in self._kept:
                self._kept[key] = self._rerun(mesh, settings)
            return self._kept[key][number]

        return again


class _ByOneScheme:
    """The equations on one mesh, set up for one scheme."""

    def __init__(self, equations: Equations, mesh: fd.MeshGeometry, settings: Settings) -> None:
        scalar = scalar_settings(settings)
        fields = Fields(equations, Spaces(mesh, int(settings.degree)), scalar.method == MONOTONE)
        solvers = list[NonlinearSolver]()
        for number, problem in enumerate(fields.problems):
            with naming(fields.symbols, number):
                first = solvers[0] if solvers else None
                solvers.append(NonlinearSolver(problem, mesh, scalar, repeated=True, beside=first))
        self.solver = CoupledSolver(fields, solvers, settings)

    def solve(
        self, equations: Equations, guesses: Sequence[InitialGuess], is_near: bool = False
    ) -> list[VerifiedSolution]:
        """Solve from guesses. If they are ``is_near``, the monotone scheme needs no first sweep."""
        fields = self.solver.fields
        problems, us = fields.frozen(equations.problems), list[np.ndarray | None]()
        for guess, problem in zip(guesses, problems, strict=True):
            guess = guess.u if isinstance(guess, Solution) else guess
            parameters = problem.parameters
            us.append(
                None
                if guess is None
                else on_nodes("initial_guess", guess, parameters, fields.spaces)
            )
        contexts: list[Context] | None = [None] * len(us) if is_near else None
        return self.solver.solve(problems, us, contexts)


class SteadySolver:
    """Coupled equations on one mesh, by the method that the settings name, or by the better one.

    The choice is that of ``fnlsolve.solvers.choice``, made for all the unknowns together.

    Raises:
        ProblemError: The equations, the mesh or the options are wrong, or not supported.
    """

    def __init__(self, given: Problem | System, mesh: fd.MeshGeometry, settings: Settings) -> None:
        equations = Equations.of(given)
        require_mesh(mesh, given.dimension)
        self._given, self._mesh, self.settings = given, mesh, settings
        self._previous: Solution | Solutions | None = None
        self._kept: dict[str, _ByOneScheme] = {}
        self._first, self._reason = settings.first_choice().method, None
        try:
            self._by(self._first, equations)
        except Unsupported:
            if not settings.is_automatic:
                raise
            self._first, self._reason = MONOTONE, choice.UNSUPPORTED

    def solve(self, parameters: Changes, guess: object) -> Solution | Solutions:
        """Solve with new values of these parameters, by default from the last solution.

        Raises:
            ProblemError: The data are wrong, or the equations are not well posed.
            ConvergenceError: No solution was found.
        """
        if annotate_tape():
            raise ProblemError(
                "The tape does not support a System, or value_at or an Integral in F. Solve within "
                "firedrake.adjoint.stop_annotating()."
            )
        self._given = self._given.with_parameters(parameters)
        if guess is None:
            guess = self.settings.initial_guess if self._previous is None else self._previous
        try:
            self._previous = self._solved(frozen_equations(self._given), guess)
        except KeyboardInterrupt:
            for each in self._kept.values():
                each.solver.release()  # PETSc's solvers may be in the middle of a step.
            raise
        return self._previous

    def _solved(self, equations: Equations, guess: object) -> Solution | Solutions:
        began = time.perf_counter()
        found = self._chosen(equations, one_for_each("initial_guess", guess, equations))
        reruns, solutions = self._reruns(equations, found), []
        fields = self._kept[found[0].record.method].solver.fields
        resonance = joint_resonance([each.inspection for each in found], fields.linear_parts)
        seconds = time.perf_counter() - began
        for number, each in enumerate(found):
            each = replace(each, record=replace(each.record, seconds=seconds), resonance=resonance)
            issue_warnings(each, self.settings, reruns.of(number))
            solutions.append(
                solution_of(each, self.settings, (), reruns.of(number), refuse_derivative, number)
            )
        return as_result(equations, solutions)

    def _by(self, method: str, equations: Equations) -> _ByOneScheme:
        if method not in self._kept:
            self._kept[method] = _ByOneScheme(equations, self._mesh, self.settings.by(method))
        return self._kept[method]

    def _chosen(self, equations: Equations, guesses: list[InitialGuess]) -> list[VerifiedSolution]:
        """The paper's solution, unless it fails or is rough, and the monotone one is better."""
        first = self._by(self._first, equations)
        if not self.settings.is_automatic or self._first == MONOTONE:
            return _because(first.solve(equations, guesses), self._reason)
        try:
            paper = first.solve(equations, guesses)
        except ConvergenceError:
            if (monotone := self._by_monotone(equations, guesses, False)) is None:
                raise
            return _because(monotone, choice.NOT_FOUND)
        if not any(each.inspection.candidate.is_rough for each in paper):
            return paper

        report(self._mesh.comm, "Asking the monotone scheme for a second opinion.")
        if (monotone := self._by_monotone(equations, _functions(paper), True)) is None:
            return _because(paper, choice.UNCONFIRMED)
        reruns = self._reruns(equations, monotone)
        opinions = [
            opinion_of(each.inspection.candidate, self.settings, reruns.of(number))
            for number, each in enumerate(monotone)
        ]
        refutations = [o.refutation(u) for o, u in zip(opinions, _functions(paper), strict=True)]
        refutation = next(filter(None, refutations), None)
        found = [
            choice.with_opinion(second if refutation else ours, opinion, second)
            for ours, second, opinion in zip(paper, monotone, opinions, strict=True)
        ]
        if refutation:
            return _because(found, choice.REFUTED.format(refutation))
        return _because(
            found, choice.UNCONFIRMED if opinions[0].other is None else choice.CONFIRMED
        )

    def _by_monotone(
        self, equations: Equations, guesses: Sequence[InitialGuess], is_near: bool
    ) -> list[VerifiedSolution] | None:
        try:
            found = self._by(MONOTONE, equations).solve(equations, guesses, is_near)
        except (ConvergenceError, ProblemError):
            return None
        return found if all(map(choice.if_trusted, found)) else None

    @staticmethod
    def _reruns(equations: Equations, found: list[VerifiedSolution]) -> Reruns:
        guesses = _functions(found)

        def rerun(mesh: fd.MeshGeometry, settings: Settings) -> list[VerifiedSolution]:
            solver = _ByOneScheme(equations, mesh, settings)
            verified = solver.solve(equations, guesses, is_near=settings.method == MONOTONE)
            solver.solver.release()
            return verified

        return Reruns(rerun)


def _functions(found: Sequence[VerifiedSolution]) -> list[fd.Function]:
    return [each.inspection.candidate.u for each in found]


def _because(found: Sequence[VerifiedSolution], reason: str | None) -> list[VerifiedSolution]:
    return [each.because(reason) for each in found]
