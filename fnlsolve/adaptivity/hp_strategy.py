"""The strategy of ``accuracy=``: hp-adaptivity, for steady problems and for evolutions.

Each level solves with three degrees on one mesh, which shows the error and how smooth u is. Where
u is smooth the degree is raised. Otherwise cells are refined, and the mesh is graded geometrically
towards a singular vertex. docs/accuracy.md sets the algorithm out in steps.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Generic, NamedTuple

import firedrake as fd
import numpy as np
from petsctools import flatten_parameters

from fnlsolve.adaptivity.degrees import Degrees
from fnlsolve.adaptivity.grading import Grading, graded, plan_grading, singular_vertex
from fnlsolve.adaptivity.hidden_errors import (
    error_on_finer_cells,
    mark_rough_cells,
    may_hide_errors,
)
from fnlsolve.adaptivity.hp_level import HpLevel, ThreeRuns, extrapolate_in_degree
from fnlsolve.adaptivity.limits import (
    Floor,
    error_floor,
    exceeded_limit,
    may_be_rounding,
    stagnation,
)
from fnlsolve.adaptivity.loop import Reason, Stop, held_warnings
from fnlsolve.adaptivity.marking import Marking, mark_by_difference, with_halvings
from fnlsolve.adaptivity.request import Request
from fnlsolve.adaptivity.runs import Result, Run, Runner
from fnlsolve.backend.parallel import largest, total
from fnlsolve.backend.progress import report, silenced
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.mesh.data_error import EXTRA_CELLS
from fnlsolve.mesh.refinement import is_refinable, refine_uniformly, refined
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers.estimation import has_few_cells
from fnlsolve.solvers.results.failure import AgainstTime, ConvergenceError, TooCostly
from fnlsolve.solvers.settings import Settings

# A higher degree pays if two more degrees leave less than this share of the error.
PAYS = 0.1
# u is not smooth in a cell if two more degrees leave more than this share of the error there.
ROUGH = 0.2
# A level of a monotone scheme is slow if it leaves more than this share of the error.
SLOW = 0.7
# The first level aims at no less an error than this.
FIRST_AIM = 1e-3
# A later one aims to divide the error by at most this.
GREATEST_GAIN = 100
# The time steps may cause this share of the error that a level aims at, and so may the data.
OF_AIM = 0.25
# In a run that confirms a result, the errors of the steps and of the data are so many times less.
STRICTER = 4
# To keep a refinement within the limits, marked cells are dropped if their indicator is below
# each of these shares of the greatest in turn.
CUT_OFFS = (0, 0.1, 0.4, 0.9)


class Discretisation(NamedTuple):
    """The mesh and the three degrees of one level."""

    mesh: fd.MeshGeometry
    degrees: Degrees


class CellRefinement(NamedTuple):
    """The cells to refine, and the grading towards a singular vertex if there is one."""

    marking: Marking
    grading: Grading | None


class HpStrategy(Generic[Result]):
    """An ``AdaptiveStrategy`` that raises the degree or refines cells until an accuracy is met.

    Args:
        request: The accuracy, where it is wanted, and the user's limits.
        settings: The options of every run, apart from the degree.
        runner: Makes the runs, and records each level.

    Attributes:
        best: The most accurate level so far.
        best_is_last: Whether that is also the last that was recorded.
    """

    survives_failure = True
    # The first level sets these two.
    best: HpLevel[Result]
    _floor: Floor

    def __init__(self, request: Request, settings: Settings, runner: Runner[Result]) -> None:
        self._request, self._settings, self._runner = request, settings, runner
        self.best_is_last = True
        # The error to reach. It is raised if the request proves to be far below the floor.
        self._target = request.accuracy
        # The errors of the levels so far, which show stagnation.
        self._errors: list[float] = []
        # The grading of the last refinement of cells.
        self._grading: Grading | None = None
        # The limit that made the last refinement smaller than was wanted.
        self._limit: Stop | None = None
        # The error that the next level aims at.
        self._aim = max(request.accuracy, FIRST_AIM)
        # The factor by which the errors of the steps and of the data have proved too low.
        self._distrust = 1.0
        # The run that the next one starts from, and the warnings of the last run that was tried.
        self._latest: Run[Result] | None = None
        self._warnings: list[warnings.WarningMessage] = []

    def first_level(self, mesh: fd.MeshGeometry) -> HpLevel[Result]:
        """Solve and estimate on the user's mesh, and find the error that no refinement removes.

        Raises:
            ProblemError: The mesh already exceeds a limit.
            ConvergenceError: No solution was found, on this mesh or on a few finer ones.
        """
        degrees = self._first_degrees(mesh)
        level = self._first_solvable_level(self._for_the_data(mesh, degrees), degrees)
        self._floor = error_floor(level.difference, self._request, self._runner.least_error)
        self._target = max(self._target, self._floor.error / 3)
        return level

    def solve(
        self, discretisation: Discretisation, previous: HpLevel[Result] | None
    ) -> ThreeRuns[Result]:
        """Make a run with each of the three degrees, unless the previous level has it already."""
        mesh, degrees = discretisation
        known: dict[int, Run[Result]] = {}
        if previous is not None and mesh is previous.mesh and previous.run.is_steady:
            known = previous.runs.by_degree
        runs = {k: known.get(k) or self._run(mesh, k) for k in degrees.rising}
        return ThreeRuns(degrees, runs)

    def estimate(
        self, solved: ThreeRuns[Result], previous: HpLevel[Result] | None
    ) -> HpLevel[Result]:
        """Estimate the error from the three degrees and the data, and where needed confirm it.

        It is confirmed if it meets the target, if it has more than doubled since the previous
        level, or if that level had an error that its degrees shared.
        """
        level = extrapolate_in_degree(solved, self._request.points)
        of_data = self._distrust * self._data_error(level.mesh, level.degrees)
        # While the aim is above the target the steps are too long, and the error is at least that.
        of_steps = 0.0 if level.run.is_steady or self._aim <= self._target else self._aim
        is_spatial = level.error + of_data > self._target / 2
        level = replace(
            level,
            error=max(level.error + of_data, of_steps),
            data_error=of_data,
            is_spatial=is_spatial,
        )
        is_doubtful = previous is not None and (
            previous.has_hidden_error or level.error > 2 * previous.error
        )
        if level.error <= self._target or is_doubtful:
            level = self._confirmed(level)
        self._report(level)
        self._runner.record(level.run, level.error)
        self._remember(level, previous)
        self._aim = max(self._target, min(level.error / GREATEST_GAIN, self._aim / 2))
        return level

    def reason_to_stop(self, level: HpLevel[Result]) -> Stop | None:
        """Stop if the error meets the target, or if it has stopped falling."""
        if level.error > self._target:
            return stagnation(level.difference, self._errors, self._limit)
        return Stop(Reason.ACCURATE)

    def mark(self, level: HpLevel[Result]) -> Degrees | CellRefinement | Stop:
        """Choose higher degrees if they pay, and otherwise the cells to refine.

        If only the time steps were too long, the level is repeated with its own degrees.
        """
        if not (level.is_spatial or level.is_confirmed):
            return level.degrees
        if higher := self._higher_degrees(level):
            return higher
        if not is_refinable(level.mesh):
            return Stop(
                Reason.NOT_REFINABLE,
                "this mesh has discontinuous coordinates, and cannot be refined",
            )
        marking = self._mark_cells(level)
        if not total(level.mesh.comm, marking.cells):
            return Stop(
                Reason.ROUNDING,
                f"the cells near {level.difference.where} are as small as rounding allows",
            )
        return CellRefinement(marking, self._plan_grading(level, marking))

    def refine(
        self, level: HpLevel[Result], marks: Degrees | CellRefinement
    ) -> Discretisation | Stop:
        """Raise the degrees, or refine as many of the marked cells as the limits allow."""
        self._limit = None
        if isinstance(marks, Degrees):
            return Discretisation(self._for_the_data(level.mesh, marks), marks)

        comm, (cells, indicators) = level.mesh.comm, marks.marking
        limit_of = partial(self._exceeded_limit, degrees=level.degrees)
        for cut_off in CUT_OFFS:
            worst = cells * (indicators >= cut_off * largest(comm, indicators))
            finer = refined(level.mesh, worst if total(comm, worst) else cells)
            limit = limit_of(finer)
            if limit is None:
                break
            self._limit = limit
        if limit is not None:
            return limit

        self._grading = None
        if marks.grading is not None:
            finer, self._grading = graded(finer, marks.grading, limit_of)
        return Discretisation(self._for_the_data(finer, level.degrees), level.degrees)

    def finish(self, stop: Stop) -> Run[Result]:
        """After the loop, return the most accurate run, and warn if it falls short of the request.

        Args:
            stop: Why the loop ended.
        """
        best, fell_short = self.best, stop.reason is not Reason.ACCURATE
        if fell_short and not best.is_confirmed:
            with suppress(ConvergenceError):
                best = self._confirmed(best)
        distinct = {str(warning.message): warning for warning in self._warnings}
        for warning in distinct.values():
            warn(warning.message)

        if explanation := stop.explanation if fell_short else self._floor.explanation:
            reached, asked = max(best.error, self._floor.error), self._request.accuracy
            link = f", not {asked:g}:" if reached > asked else ", but"
            cause = explanation.rstrip(".")
            if _tolerances_in(self._settings):
                cause += ". The tolerances in solver_parameters may be too loose"
            warn(AccuracyWarning(f"The accuracy reached is about {reached:.1e}{link} {cause}."))
        return best.run

    # Solving.

    def _first_degrees(self, mesh: fd.MeshGeometry) -> Degrees:
        """The degrees around the user's, or else the usual three, or else the cheapest three."""
        usual = Degrees.first(mesh.geometric_dimension)
        if self._settings.method == MONOTONE:
            degrees = Degrees.doubling(self._request.degree or None, mesh.geometric_dimension)
        elif not self._request.degree and self._exceeded_limit(mesh, usual) is None:
            return usual
        else:
            degrees = Degrees.around(self._request.degree or 2)
        if limit := self._exceeded_limit(mesh, degrees):
            raise ProblemError(
                f"The first mesh is too fine: {limit.explanation}. Start from a coarser one."
            )
        return degrees

    def _first_solvable_level(self, mesh: fd.MeshGeometry, degrees: Degrees) -> HpLevel[Result]:
        """The level on this mesh or, while a small mesh gives no solution, on its refinements."""
        has_failed_before = False
        while True:
            try:
                return self.estimate(self.solve(Discretisation(mesh, degrees), None), None)
            except ConvergenceError as error:
                if not is_refinable(mesh):
                    raise
                finer = refine_uniformly(mesh)
                # If one refinement did not help, the high degrees may be the cause.
                if (
                    has_failed_before
                    and not self._request.degree
                    and self._settings.method != MONOTONE
                ):
                    degrees = Degrees.around(2)
                if (
                    not has_few_cells(mesh)
                    or isinstance(error, AgainstTime | TooCostly)
                    or self._exceeded_limit(finer, degrees)
                ):
                    raise
            mesh, has_failed_before = finer, True
            self._latest = None

    @property
    def _allowed(self) -> float:
        """The error that the time steps may cause on this level."""
        return OF_AIM * self._aim / self._distrust

    def _run(self, mesh: fd.MeshGeometry, degree: int, is_strict: bool = False) -> Run[Result]:
        """Make one run, with its log and its warnings held back.

        If it ``is_strict`` it has shorter time steps, and none of the user's tolerances for PETSc.
        """
        settings, time_error = replace(self._settings, degree=degree), self._allowed
        if is_strict:
            settings, time_error = _without_tolerances(settings), time_error / STRICTER
        with silenced(), held_warnings() as held:
            self._latest = self._runner.run(mesh, settings, self._latest, time_error)
        self._warnings = self._warnings if is_strict else held
        return self._latest

    def _for_the_data(
        self, mesh: fd.MeshGeometry, degrees: Degrees, aim: float | None = None
    ) -> fd.MeshGeometry:
        """The mesh, refined within the limits until the error of the data is at most the aim.

        That takes no solve, so by default it aims at the final target at once. The mesh of a
        confirming run has its own aim, and may pass the limits by a few cells to reach it.
        """

        def is_allowed(finer: fd.MeshGeometry) -> bool:
            added = total(mesh.comm, finer.cell_set.size - mesh.cell_set.size)
            return bool(aim and added <= EXTRA_CELLS) or not self._exceeded_limit(finer, degrees)

        return self._runner.data.resolved(
            mesh,
            degrees.compared,
            self._settings.method == MONOTONE,
            aim or OF_AIM * self._target / self._distrust,
            is_allowed,
        )

    # Estimating.

    def _data_error(self, mesh: fd.MeshGeometry, degrees: Degrees) -> float:
        return self._runner.data.error(
            mesh, degrees.compared, self._settings.method == MONOTONE
        ).size

    def _confirmed(self, level: HpLevel[Result]) -> HpLevel[Result]:
        """The level with its error measured by runs in which cells, steps and tolerances change."""
        difference, degrees, latest = level.difference, level.degrees, self._latest
        if not is_refinable(level.mesh):
            return replace(level, is_confirmed=True)

        # The middle degree is cheaper, but cannot confirm an error that is less than its own.
        is_rough = may_hide_errors(difference, level.reduction < ROUGH)
        needs_kept = degrees.keeps_lowest or (level.error < difference.size and not is_rough)
        degree = degrees.kept if needs_kept else degrees.middle
        aim = max(level.data_error / STRICTER, self._target / 100) / self._distrust

        def run_on(mesh: fd.MeshGeometry) -> Run[Result]:
            return self._run(self._for_the_data(mesh, degrees, aim), degree, is_strict=True)

        base, points = level.runs.by_degree[degree], self._request.points
        error = error_on_finer_cells(level.run, base, run_on, difference, points, is_rough)
        # The next level starts from this one, not from the runs on finer cells.
        self._latest = latest
        # Finer cells always add rounding errors.
        is_hidden = error > 2 * level.error and not may_be_rounding(difference, error)
        if is_hidden and not is_rough and error > self._aim:
            self._distrust *= min(2 * error / self._aim, GREATEST_GAIN)
        return replace(
            level, error=max(error, level.error), is_confirmed=True, has_hidden_error=is_hidden
        )

    def _report(self, level: HpLevel[Result]) -> None:
        """Log the level. Progress is the share of the wanted digits that have been gained."""
        spaces = level.run.verified.inspection.spaces
        progress = math.log(min(level.error, 1) or self._target) / math.log(self._target)
        report(
            spaces.comm,
            f"Degree {spaces.degree}, {spaces.dofs:,} unknowns: error about {level.error:.1e}",
            level_progress=min(progress, 1),
        )

    def _remember(self, level: HpLevel[Result], previous: HpLevel[Result] | None) -> None:
        """Keep the level if it is the best so far, and add its error to the list of errors."""
        self.best_is_last = previous is None or self._is_preferred(level, previous)
        if self.best_is_last:
            self.best = level
        if previous is not None and level.has_hidden_error != previous.has_hidden_error:
            # A hidden error that comes to light is no failure of the refinement.
            self._errors = [np.inf]
        self._errors.append(level.error)

    def _is_preferred(self, level: HpLevel[Result], previous: HpLevel[Result]) -> bool:
        """Whether a new level should replace the best one so far."""
        best = self.best
        # Rough solutions scatter, and the finer of two similar levels is the safer.
        is_safer = not best.is_confirmed and not may_be_rounding(level.difference, level.error)
        # The best level has a newly found error too. One that goes on growing is rounding.
        is_revealing = level.has_hidden_error and not previous.has_hidden_error
        return level.error < 2 * best.error or is_revealing or is_safer

    # Marking.

    def _higher_degrees(self, level: HpLevel[Result]) -> Degrees | None:
        """The next three degrees, if there are any and they pay and are within the limits."""
        if self._request.degree:
            return None
        higher = level.degrees.higher(level.mesh.geometric_dimension)
        # At the edge of a contact set u is not smooth, however fast the degrees seem to gain.
        has_contact = level.run.verified.discrete.contact is not None
        pays = level.reduction < PAYS and not (level.has_hidden_error or has_contact)
        if higher is None or not pays or self._exceeded_limit(level.mesh, higher):
            return None
        return higher

    def _mark_cells(self, level: HpLevel[Result]) -> Marking:
        """Mark by the difference of two degrees and, for a hidden error, by roughness."""
        difference = level.difference
        is_slow = len(self._errors) > 1 and self._errors[-1] > SLOW * self._errors[-2]
        if self._settings.method == MONOTONE and is_slow:
            # Its error builds up along the characteristics, a little in every cell.
            indicators = np.ones(level.mesh.cell_set.size)
            return Marking(indicators > 0, indicators)
        if not level.has_hidden_error:
            # The difference must fall by the same factor as the error.
            target = self._target * (difference.size / (level.error or 1))
            marking = mark_by_difference(difference, target)
            # In 1D more cells cost next to nothing, but each level of an evolution costs much.
            is_cheap = level.mesh.geometric_dimension == 1 and not level.run.is_steady
            return with_halvings(marking, difference, target) if is_cheap and target else marking
        by_difference = mark_by_difference(difference, self._target)
        rough = mark_rough_cells(difference.high)
        if difference.size > self._target:
            return Marking(rough.cells | by_difference.cells, rough.indicators)
        return rough

    def _plan_grading(self, level: HpLevel[Result], marking: Marking) -> Grading | None:
        """The grading towards a singular vertex, or None if the error does not come from one."""
        is_rough = level.reduction > ROUGH or level.has_hidden_error
        vertex = singular_vertex(level.difference.high, marking.indicators) if is_rough else None
        if vertex is None:
            return None
        exponent = level.degrees.singular_exponent(level.ratio)
        return plan_grading(vertex, level.error / self._target, exponent, self._grading)

    def _exceeded_limit(self, mesh: fd.MeshGeometry, degrees: Degrees) -> Stop | None:
        return exceeded_limit(mesh, degrees, self._request, self._settings)


def _tolerances_in(settings: Settings) -> list[str]:
    """The names of the tolerances among the user's options for PETSc."""
    given = flatten_parameters(dict(settings.solver_parameters or {}))
    return [name for name in given if name.endswith("tol")]


def _without_tolerances(settings: Settings) -> Settings:
    """The settings, with the default in place of each of the user's tolerances for PETSc."""
    given = flatten_parameters(dict(settings.solver_parameters or {}))
    kept = {name: value for name, value in given.items() if name not in _tolerances_in(settings)}
    return replace(settings, solver_parameters=kept or None)
