"""``convergence``: measure the errors and their observed orders on a sequence of meshes."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace

import firedrake as fd

from fnlsolve.adaptivity.studies.by_degree import StudiesByDegree
from fnlsolve.adaptivity.studies.study import (
    Study,
    level_of,
    prepare_output,
    study_of,
    write_tables,
)
from fnlsolve.backend.progress import report
from fnlsolve.backend.progress_bar import with_progress
from fnlsolve.backend.tape import not_taped
from fnlsolve.equations.problem import Problem
from fnlsolve.errors import ProblemError, require_count
from fnlsolve.io.writing import PathLike, as_path
from fnlsolve.limits import MOST_LEVELS, require_at_most
from fnlsolve.mesh.measures.norms import errors_against
from fnlsolve.mesh.refinement import refine_uniformly
from fnlsolve.records import Level
from fnlsolve.solvers.choice import ChoosingSolver
from fnlsolve.solvers.finishing import issue_warnings, solution_of
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.settings import Option, Settings, require_problem


@not_taped
@with_progress
def convergence(
    problem: Problem,
    meshes: fd.MeshGeometry | Iterable[fd.MeshGeometry],
    *,
    levels: int | None = None,
    output: PathLike | None = None,
    **options: Option,
) -> Study | StudiesByDegree:
    """Solve on finer and finer meshes, and give the errors with their observed orders.

    The order between two levels is log(e₁ / e₂) / log(h₁ / h₂). Without an exact solution the
    errors are measured against the finest level.

    Args:
        problem: The equation and its boundary conditions.
        meshes: Meshes from coarse to fine, or one mesh to be refined uniformly.
        levels: How many meshes to make from that one, itself included. The default is 4.
        output: A folder in which convergence.csv, .json and .tex are written after each level, so
            that an interruption or a failed level loses nothing before it.
        options: The keyword arguments of ``solve``. Here ``degree`` may be a list.

    Returns:
        A Study. It has ``levels``, ``orders``, ``solutions``, ``write(path)`` and ``plot(path)``,
        and prints as a table. For a list of degrees, a mapping from each to its Study, which
        prints, writes and plots them together.

    Raises:
        ProblemError: The input is wrong.
        ConvergenceError: A level has no solution.

    >>> study = fnl.convergence(problem, mesh, levels=2)
    >>> round(study.orders["h1"][-1], 1)
    2.0
    """
    # A mesh can be iterated over too.
    if isinstance(meshes, fd.MeshGeometry | str) or not isinstance(meshes, Iterable):
        require_problem(problem, meshes)
        levels = 4 if levels is None else levels
        require_count("levels", levels)
        require_at_most("levels", levels, MOST_LEVELS, "Each has twice the cells along each axis.")
        meshes = _refinements(meshes, levels)
    elif levels is not None:
        raise ProblemError("levels applies to one mesh that is refined, not to a list of meshes.")
    degree = options.get("degree", 2)
    has_several = isinstance(degree, Iterable) and not isinstance(degree, str)
    degrees = list(degree) if has_several else [degree]
    settings = [Settings.of({**options, "degree": each}) for each in degrees]
    if not degrees or len(set(degrees)) < len(degrees):
        raise ProblemError(f"degree must list different degrees, not {degree!r}.")

    # Each degree gets the same meshes, and none is made before it is needed.
    studies: dict[int, Study] = {}
    for own, own_meshes in zip(settings, itertools.tee(meshes, len(degrees)), strict=True):
        for study, verified in _growing_study(problem, own_meshes, own, output):
            studies[int(own.degree)] = study
            result = StudiesByDegree(studies) if has_several else study
            write_tables(result.write, None if output is None else as_path(output), "convergence")
            finest = verified
        if not studies:
            raise ProblemError("convergence needs at least one mesh.")
        # Only the finest level may warn: the coarser ones are expected to be inaccurate.
        issue_warnings(finest, own)
    return result


def _growing_study(
    problem: Problem, meshes: Iterable[fd.MeshGeometry], settings: Settings, output: PathLike | None
) -> Iterator[tuple[Study, VerifiedSolution]]:
    """After each solve, yield the study so far and that solve's result."""
    solutions, levels, expected = list[Solution](), list[Level](), settings.first_choice().method
    for mesh in meshes:
        require_problem(problem, mesh)
        prepare_output(output, mesh.comm)
        verified = ChoosingSolver(problem, mesh, settings).solve(problem, settings.initial_guess)
        solutions.append(solution_of(verified, settings))
        levels.append(level_of(solutions[-1], expected=expected))
        if problem.exact is not None:
            study = study_of(levels, mesh, solutions)
        else:
            study = study_of(_against_finest(levels, solutions), mesh, solutions, "finest level")
        yield study, verified
        errors = f"; {study.levels[-1].errors}" if study.levels[-1].errors else ""
        message = f"Level {len(solutions)}: {solutions[-1].dofs:,} unknowns{errors}"
        report(mesh.comm, message, levels_done=len(solutions))


def _refinements(mesh: fd.MeshGeometry, levels: int) -> Iterator[fd.MeshGeometry]:
    """Yield the mesh and then its uniform refinements, ``levels`` meshes in all."""
    yield mesh
    for _ in range(levels - 1):
        mesh = refine_uniformly(mesh)
        yield mesh


def _against_finest(levels: list[Level], solutions: list[Solution]) -> list[Level]:
    """The levels, with errors measured against the last solution, which itself has none."""
    *coarser, finest = solutions
    if coarser and finest.dofs <= coarser[-1].dofs:
        raise ProblemError("Without an exact solution the meshes must go from coarse to fine.")
    return [
        replace(level, errors=errors_against(s.u, s.hessian, finest.u, finest.hessian))
        for level, s in zip(levels, coarser, strict=False)
    ] + levels[-1:]
