"""The loop of solve, estimate, mark and refine."""

import warnings
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fnlsolve.adaptivity.hp_loop import Pursuit
from fnlsolve.adaptivity.request import Request, request_of
from fnlsolve.adaptivity.runs import Run
from fnlsolve.adaptivity.studies.study import level_of, prepare_output, study_of, write_tables
from fnlsolve.backend.parallel import total
from fnlsolve.backend.progress import report
from fnlsolve.backend.tape import not_taped
from fnlsolve.checks.indicators import under_masses
from fnlsolve.equations.problem import Problem
from fnlsolve.errors import ProblemError, require_size, warn
from fnlsolve.io.writing import PathLike
from fnlsolve.mesh.measures.gradient_recovery import Indicators
from fnlsolve.mesh.refinement import refine_locally, require_locally_refinable
from fnlsolve.records import Level
from fnlsolve.schemes.interface import Jacobian
from fnlsolve.solvers.nonlinear import NonlinearSolver
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.screen import MEASURED, issue_warnings, solution_of
from fnlsolve.solvers.settings import Option, Settings, require_problem

# Stop when the mesh has this share of the unknowns allowed.
FULL = 0.9
# A singular point needs many levels, and would not get them if the rest of the mesh grew too. So
# it alone is refined, while it stands out, until this share of the new unknowns is spent.
FOR_PEAKS = 0.75


@not_taped
def adapt(
    problem: Problem,
    mesh: fd.MeshGeometry,
    *,
    max_dofs: int | None = None,
    tolerance: float = 0,
    accuracy: float | None = None,
    at: ArrayLike | None = None,
    output: PathLike | None = None,
    **options: Option,
) -> Solution:
    """Solve, refine where the error is largest, and repeat. Return the last Solution.

    With ``accuracy`` it also chooses the degree, unless one is given, and ends when the measured
    error is below that, or with an ``AccuracyWarning`` that says why not. Otherwise it spends
    ``max_dofs``, by the estimate η = ‖G U − ∇U‖ in L², with G U the recovered gradient of
    Zienkiewicz and Zhu. The exact solution never steers. ``Solution.levels`` holds every level's
    size, estimate and errors.

    Args:
        max_dofs: The most unknowns that U may have.
        tolerance: Stop earlier if η falls to this.
        accuracy: The largest error wanted, as a share of U's range.
        at: Points. The accuracy is then wanted only there, as a share of the largest |U| at them.
        output: A folder in which the tables levels.csv, .json and .tex follow each level.
        options: Those of ``solve``.

    >>> solution = fnl.adapt(problem, mesh, max_dofs=600)
    >>> solution.dofs <= 600 and solution.levels[-1].estimate < solution.levels[0].estimate
    True
    """
    require_problem(problem, mesh)
    require_size("tolerance", tolerance)
    settings = Settings.of(options)
    if request := request_of(accuracy, at, max_dofs, options.get("degree"), mesh):
        if tolerance:
            raise ProblemError("Give accuracy or tolerance, not both.")
        return _to_accuracy(problem, mesh, request, settings, prepare_output(output, mesh.comm))
    if max_dofs is None:
        raise ProblemError("adapt needs to know when to stop: give accuracy= or max_dofs=.")
    require_locally_refinable(mesh)
    degree, guess = settings.degree, settings.initial_guess
    if _dofs(mesh, degree) > max_dofs:
        raise ProblemError(
            f"The first mesh already has {_dofs(mesh, degree):,} unknowns, more than "
            f"max_dofs={max_dofs:,}. Start from a coarser mesh, or raise max_dofs."
        )
    folder = prepare_output(output, mesh.comm)
    levels: list[Level] = []
    while mesh is not None:
        # Only what is true of the last level concerns the user.
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always", UserWarning)
            found = NonlinearSolver(problem, mesh, settings).solve(problem, guess)
        guess = solution = solution_of(found, settings)
        indicators = Indicators(solution.u)
        levels.append(level_of(solution, indicators.estimate))
        write_tables(study_of(levels, mesh).write, folder, "levels")
        report(
            mesh.comm,
            f"Level {len(levels)}: {solution.dofs:,} unknowns, estimate {indicators.estimate:.3e}",
            level_progress=solution.dofs / max_dofs,
        )
        if indicators.estimate <= tolerance or solution.dofs >= FULL * max_dofs:
            break
        early = solution.dofs - levels[0].dofs < FOR_PEAKS * (max_dofs - levels[0].dofs)
        spread = under_masses(found.inspection)
        marks = _marks(indicators, spread, early, favours_masses=len(levels) % 2 == 1)
        mesh = _refined_within(mesh, indicators, marks, degree, max_dofs)
    for warning in raised:
        warn(warning.message)
    issue_warnings(found, settings)
    return solution_of(found, settings, tuple(levels))


def _to_accuracy(
    problem: Problem,
    mesh: fd.MeshGeometry,
    request: Request,
    settings: Settings,
    folder: Path | None,
) -> Solution:
    levels: list[Level] = []

    def solved(
        mesh: fd.MeshGeometry,
        settings: Settings,
        latest: Run[Solution] | None,
        in_time: float | None,
    ) -> Run[Solution]:
        guess = latest.result if latest else settings.initial_guess
        found = NonlinearSolver(problem, mesh, settings).solve(problem, guess)
        solution = solution_of(found, settings)

        def jacobian() -> Jacobian:
            # Few runs are asked for it, and keeping the matrices of all would fill the memory.
            search = NonlinearSolver(problem, mesh, settings)
            return search.linearise(found.discrete)

        return Run(solution, found, jacobian, [solution.u], [(1.0, solution.u)])

    def note(run: Run[Solution], error: float) -> None:
        levels.append(level_of(run.result, error))
        write_tables(study_of(levels, run.result.mesh).write, folder, "levels")

    found = Pursuit(request, settings, solved, note).best_from(mesh).found
    spaces = found.inspection.spaces
    settings = replace(settings, degree=spaces.degree)
    issue_warnings(found, settings, history=MEASURED)
    last = max(number for number, level in enumerate(levels) if level.dofs == spaces.dofs)
    return solution_of(found, settings, tuple(levels[: last + 1]))


def _marks(
    indicators: Indicators, spread: np.ndarray, early: bool, favours_masses: bool
) -> np.ndarray:
    comm, peaks = indicators.comm, indicators.peaks()
    if early and favours_masses and total(comm, spread):
        return spread
    if early and total(comm, peaks):
        return peaks
    return peaks | indicators.bulk() | (spread & early)


def _refined_within(
    mesh: fd.MeshGeometry, indicators: Indicators, marks: np.ndarray, degree: int, max_dofs: int
) -> fd.MeshGeometry | None:
    """Mark fewer cells until the new mesh fits. None if none does."""
    effort, before = 1.0, _dofs(mesh, degree)
    for _ in range(4):
        if not total(mesh.comm, marks):
            break
        fine = refine_locally(mesh, marks)
        after = _dofs(fine, degree)
        if after <= max_dofs:
            return fine
        effort *= 0.85 * (max_dofs - before) / (after - before)
        marks = indicators.bulk(effort)
    return None


def _dofs(mesh: fd.MeshGeometry, degree: int) -> int:
    return int(fd.FunctionSpace(mesh, "CG", degree).dim())
