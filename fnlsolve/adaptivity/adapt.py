"""``adapt``: check the arguments, choose a strategy, and run the adaptive loop with it."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import firedrake as fd
from numpy.typing import ArrayLike

from fnlsolve.adaptivity.budget_strategy import BudgetStrategy
from fnlsolve.adaptivity.choice import chosen_loop
from fnlsolve.adaptivity.degrees import count_dofs
from fnlsolve.adaptivity.loop import adaptive_loop
from fnlsolve.adaptivity.request import Request, request_of
from fnlsolve.adaptivity.runs import Run, Sample
from fnlsolve.adaptivity.studies.study import level_of, prepare_output, study_of, write_tables
from fnlsolve.backend.progress_bar import with_progress
from fnlsolve.backend.tape import not_taped
from fnlsolve.equations.problem import Problem
from fnlsolve.errors import ProblemError, require_size
from fnlsolve.io.writing import PathLike
from fnlsolve.mesh.data_error import ProblemData
from fnlsolve.mesh.refinement import require_locally_refinable
from fnlsolve.mesh.spaces import require_degree
from fnlsolve.records import Level
from fnlsolve.schemes.interface import Jacobian
from fnlsolve.solvers.finishing import issue_warnings, solution_of
from fnlsolve.solvers.nonlinear import NonlinearSolver
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.screen import MEASURED
from fnlsolve.solvers.settings import Option, Settings, require_problem


@not_taped
@with_progress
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
    """Solve, refine where the error is largest, and repeat.

    With ``accuracy`` it also chooses the degree, unless one is given. It ends when the measured
    error is below the accuracy, or with an ``AccuracyWarning`` that says why it is not.

    Without ``accuracy`` it spends ``max_dofs``. The estimate is then η = ‖G U − ∇U‖ in L², with
    G U the recovered gradient of Zienkiewicz and Zhu. The exact solution never steers.

    Args:
        problem: The equation and its boundary conditions.
        mesh: The first mesh, which should be coarse.
        max_dofs: The most unknowns that U may have.
        tolerance: Without ``accuracy``, stop early if η falls to this.
        accuracy: The largest error wanted, as a share of U's range.
        at: Points. The accuracy is then wanted only there, as a share of the largest |U| at them.
        output: A folder in which levels.csv, .json and .tex are written after each level.
        options: The keyword arguments of ``solve``.

    Returns:
        The last Solution or, with ``accuracy``, the most accurate. Its ``levels`` hold the size,
        the estimate and the errors of every level up to it.

    Raises:
        ProblemError: The input is wrong, or the first mesh is already too fine.
        ConvergenceError: A level has no solution. With ``accuracy`` only the first level raises
            this, and a later one ends the loop with a warning.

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
    require_degree(settings.degree, problem.dimension)
    if (dofs := count_dofs(mesh, settings.degree)) > max_dofs:
        raise ProblemError(
            f"The first mesh already has {dofs:,} unknowns, more than "
            f"max_dofs={max_dofs:,}. Start from a coarser mesh, or raise max_dofs."
        )
    folder = prepare_output(output, mesh.comm)
    strategy = BudgetStrategy(problem, settings, max_dofs, tolerance, folder)
    adaptive_loop(strategy, mesh)
    return strategy.finish()


def _to_accuracy(
    problem: Problem,
    mesh: fd.MeshGeometry,
    request: Request,
    settings: Settings,
    folder: Path | None,
) -> Solution:
    new_runner = partial(_SteadyRunner, problem, folder)
    strategy, runner, stop, reason = chosen_loop(request, settings, mesh, new_runner)
    verified = strategy.finish(stop).verified.because(reason)

    spaces, levels = verified.inspection.spaces, runner.levels
    settings = replace(settings, degree=spaces.degree)
    issue_warnings(verified, settings, history=MEASURED)
    # The levels after the most accurate one are left out.
    best = max(number for number, level in enumerate(levels) if level.dofs == spaces.dofs)
    return solution_of(verified, settings, tuple(levels[: best + 1]))


class _SteadyRunner:
    """The ``Runner`` of a steady problem. It keeps the table of levels."""

    duration = least_error = 0.0

    def __init__(self, problem: Problem, folder: Path | None) -> None:
        self._problem, self._folder = problem, folder
        self.levels: list[Level] = []
        self.data = ProblemData(problem)

    def run(
        self,
        mesh: fd.MeshGeometry,
        settings: Settings,
        latest: Run[Solution] | None,
        time_error: float,
    ) -> Run[Solution]:
        problem = self._problem
        guess = latest.result if latest else settings.initial_guess
        verified = NonlinearSolver(problem, mesh, settings).solve(problem, guess)
        solution = solution_of(verified, settings)

        def jacobian() -> Jacobian:
            # Few runs are asked for it, and keeping the matrices of all would fill the memory.
            return NonlinearSolver(problem, mesh, settings).linearise(verified.discrete)

        return Run(solution, verified, jacobian, [solution.u], [Sample(1.0, solution.u)])

    def record(self, run: Run[Solution], error: float) -> None:
        self.levels.append(level_of(run.result, error))
        write_tables(study_of(self.levels, run.result.mesh).write, self._folder, "levels")
