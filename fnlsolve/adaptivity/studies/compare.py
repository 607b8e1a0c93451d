"""``compare``: solve by both methods of Lakkis and Pryer, and measure how far they differ."""

from contextlib import suppress

import firedrake as fd
import numpy as np

from fnlsolve.adaptivity.studies.comparison import Comparison
from fnlsolve.adaptivity.studies.study import level_of
from fnlsolve.backend.parallel import largest
from fnlsolve.backend.progress import report, silenced
from fnlsolve.backend.tape import not_taped
from fnlsolve.equations.problem import Problem
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.registry import PAPERS_METHODS
from fnlsolve.solvers.finishing import issue_warnings, solution_of
from fnlsolve.solvers.nonlinear import NonlinearSolver
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.settings import Option, Settings


@not_taped
def compare(problem: Problem, mesh: fd.MeshGeometry, **options: Option) -> Comparison:
    """Solve by FNFEM and by Newton–NVFEM, and compare them step by step.

    Linearising and discretising commute, so with full steps and exact linear solves the iterates
    are equal.

    Args:
        problem: The equation and its boundary conditions.
        mesh: The mesh for both solves.
        options: The keyword arguments of ``solve``, except ``method``.

    Returns:
        A Comparison. It has ``solutions``, ``distances``, ``distance``, ``write(path)`` and
        ``plot(path)``, and prints as two tables.

    Raises:
        ProblemError: The input is wrong.
        ConvergenceError: One of the methods found no solution.

    >>> fnl.compare(problem, mesh).distance < 1e-7
    True
    """
    if "method" in options:
        raise ProblemError("compare runs both methods, so it takes no method.")
    iterates: dict[str, list[np.ndarray]] = {method: [] for method in PAPERS_METHODS}
    solutions = {}
    for method, own_iterates in iterates.items():
        settings = Settings.of({**options, "method": method})
        _warm_up(problem, mesh, settings)
        report(mesh.comm, f"Solving by {method}")
        solver = NonlinearSolver(problem, mesh, settings, observer=own_iterates.append)
        verified = solver.solve(problem, settings.initial_guess)
        solutions[method] = solution_of(verified, settings)
    issue_warnings(verified, settings)

    def distance(first: np.ndarray, second: np.ndarray) -> float:
        return largest(mesh.comm, np.abs(first - second))

    return Comparison(
        solutions=solutions,
        distances=tuple(map(distance, *iterates.values())),
        distance=distance(*(solution.u.dat.data_ro for solution in solutions.values())),
        _levels={method: level_of(solution) for method, solution in solutions.items()},
    )


def _warm_up(problem: Problem, mesh: fd.MeshGeometry, settings: Settings) -> None:
    """Solve once, so that neither method is charged for compilation."""
    with silenced(), suppress(ConvergenceError):
        NonlinearSolver(problem, mesh, settings).solve(problem, settings.initial_guess)
