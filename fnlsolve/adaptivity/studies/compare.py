"""``compare``: solve by several methods, and measure what each costs and how far they differ."""

import gc
import itertools
import math
import warnings
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.adaptivity.studies.comparison import Comparison, Cost
from fnlsolve.adaptivity.studies.study import level_of
from fnlsolve.backend.parallel import extent, largest, total
from fnlsolve.backend.petsc import return_free_memory
from fnlsolve.backend.phases import Phase, measured
from fnlsolve.backend.progress import report, silenced
from fnlsolve.backend.progress_bar import with_progress
from fnlsolve.backend.tape import not_taped
from fnlsolve.equations.problem import Problem
from fnlsolve.errors import ProblemError, require_choice
from fnlsolve.schemes.interface import Observer
from fnlsolve.schemes.registry import MONOTONE, PAPERS_METHODS, SCHEMES
from fnlsolve.solvers.finishing import issue_warnings, solution_of
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.settings import Option, Settings

# Two solutions of the same equations are different roots if they are this share of the range apart.
# That is a hundred times the loosest default tolerance of Newton's method.
DISTINCT = 1e-6


@not_taped
@with_progress
def compare(
    problem: Problem,
    mesh: fd.MeshGeometry,
    *,
    methods: Iterable[str] | None = None,
    **options: Option,
) -> Comparison:
    """Solve by each of some methods, and compare their steps, their errors and their costs.

    For the paper's two methods linearising and discretising commute, so with full steps and exact
    linear solves their iterates are equal.

    Args:
        problem: The equation and its boundary conditions.
        mesh: The mesh for every solve.
        methods: Any of "fnfem", "newton-nvfem" and "monotone". By default, the first two.
        options: The keyword arguments of ``solve``, except ``method``. Beside another method,
            "monotone" takes only ``degree``, ``initial_guess`` and ``preset``.

    Returns:
        A Comparison. It has ``solutions``, ``costs``, ``distances``, ``distance``,
        ``roots_differ``, ``write(path)`` and ``plot(path)``, and prints as two tables.

    Raises:
        ProblemError: The input is wrong.
        ConvergenceError: One of the methods found no solution.

    >>> fnl.compare(problem, mesh).distance < 1e-7
    True
    """
    if "method" in options:
        raise ProblemError("compare takes no method. List those to compare in methods=.")
    chosen = _checked_methods(methods)
    iterates: dict[str, list[np.ndarray]] = {method: [] for method in chosen}
    verified, costs, solutions = {}, {}, {}
    settings = {method: _settings_for(method, options, len(chosen) > 1) for method in chosen}
    for method, own in settings.items():
        verified[method], costs[method] = _measured(problem, mesh, own, iterates[method].append)
        solutions[method] = solution_of(verified[method], own)
    # The paper's two methods would give the same warnings, so only one of them is asked.
    of_paper = [method for method in chosen if method != MONOTONE]
    for method in (method for method in chosen if method not in of_paper[:-1]):
        issue_warnings(verified[method], settings[method])

    def distance(first: np.ndarray, second: np.ndarray) -> float:
        return largest(mesh.comm, np.abs(first - second))

    values = {method: solution.u.dat.data_ro for method, solution in solutions.items()}
    gaps = {
        (one, other): distance(values[one], values[other])
        for one, other in itertools.combinations(chosen, 2)
    }
    by_step, roots_differ = tuple[float, ...](), False
    if set(PAPERS_METHODS) <= set(chosen):
        by_step = tuple(map(distance, *(iterates[method] for method in PAPERS_METHODS)))
        one, other = (values[method] for method in PAPERS_METHODS)
        # A user's loose tolerance leaves each solution about its last residual from the root.
        left = max(solutions[method].history[-1].residual for method in PAPERS_METHODS)
        scale = extent(mesh.comm, one) + 1e-6 * largest(mesh.comm, np.abs(one))
        roots_differ = distance(one, other) > max(DISTINCT, 100 * left) * scale
    return Comparison(
        solutions=solutions,
        costs=costs,
        distances=by_step,
        distance=max(gaps.values(), default=0.0),
        roots_differ=roots_differ,
        _levels={method: level_of(each, expected=method) for method, each in solutions.items()},
        _gaps=gaps,
    )


def _checked_methods(methods: Iterable[str] | None) -> list[str]:
    if methods is None:
        return list(PAPERS_METHODS)
    listed = list(methods) if isinstance(methods, Iterable) and not isinstance(methods, str) else []
    for method in listed:
        require_choice("Each of methods", method, SCHEMES)
    if not listed or len(set(listed)) < len(listed):
        raise ProblemError(
            f"methods must list different methods, as in ['fnfem', 'monotone'], not {methods!r}."
        )
    return listed


def _settings_for(method: str, options: dict[str, Option], has_others: bool) -> Settings:
    """The user's options. Beside other methods, the monotone one ignores those of the paper's."""
    settings = Settings.of({**options, "method": method})
    if method != MONOTONE or not has_others:
        return settings
    return replace(settings, reformulate=True, penalty=0, smoothing="auto", solver_parameters=None)


def _measured(
    problem: Problem, mesh: fd.MeshGeometry, settings: Settings, observer: Observer
) -> tuple[VerifiedSolution, Cost]:
    """Solve twice, and measure the second solve. No method is then charged for compilation."""
    with silenced(), suppress(ConvergenceError), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        NonlinearSolver(problem, mesh, settings).solve(problem, settings.initial_guess)
    report(mesh.comm, f"Solving by {settings.method}")
    gc.collect()
    PETSc.garbage_cleanup(mesh.comm)
    return_free_memory(math.inf)
    with measured() as stopwatch:
        solver = NonlinearSolver(problem, mesh, settings, observer)
        try:
            verified = solver.solve(problem, settings.initial_guess)
        except ConvergenceError as error:
            error.args = (f"By {settings.method}: {error}",)
            raise
    # The ranks wait for each other, so the first one's times stand for all.
    seconds = mesh.comm.bcast({phase.value: stopwatch.seconds[phase] for phase in Phase})
    return verified, Cost(seconds, total(mesh.comm, stopwatch.memory) / 1e6 or None)
