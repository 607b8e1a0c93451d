"""The loop of solve, estimate, mark and refine."""

import warnings
from dataclasses import replace
from typing import Any

import firedrake as fd

from fnlsolve.errors import ProblemError, require_count, require_size, warn
from fnlsolve.parallel import total
from fnlsolve.solvers.history import report
from fnlsolve.solvers.solution import Level, Solution
from fnlsolve.solvers.solver import Solver, require_problem
from fnlsolve.studies.marking import Indicators
from fnlsolve.studies.refinement import refine_locally, require_locally_refinable
from fnlsolve.studies.study import Study, level_of, prepare_output, write_tables
from fnlsolve.symbolic.problem import Problem
from fnlsolve.writing import PathLike

# Stop when the mesh has this share of the unknowns allowed.
FULL = 0.9
# A singular point needs many levels, and would not get them if the rest of the mesh grew too. So
# it alone is refined, while it stands out, until this share of the new unknowns is spent.
FOR_PEAKS = 0.75


def adapt(
    problem: Problem,
    mesh: fd.MeshGeometry,
    *,
    max_dofs: int,
    tolerance: float = 0,
    output: PathLike | None = None,
    **options: Any,
) -> Solution:
    """Solve, refine where the error is largest, and repeat. Return the last Solution.

    The estimate is η = ‖G U − ∇U‖ in L², with G U the recovered gradient of Zienkiewicz and
    Zhu. The exact solution never steers. ``Solution.levels`` holds every mesh's size, estimate
    and errors.

    Args:
        max_dofs: The most unknowns that U may have.
        tolerance: Stop earlier if η falls to this.
        output: A folder in which the tables levels.csv, .json and .tex follow each level.
        options: Those of ``solve``.

    >>> solution = fnl.adapt(problem, mesh, max_dofs=600)
    >>> solution.dofs <= 600 and solution.levels[-1].estimate < solution.levels[0].estimate
    True
    """
    require_problem(problem, mesh)
    require_locally_refinable(mesh)
    require_count("max_dofs", max_dofs)
    require_size("tolerance", tolerance)
    degree = options.get("degree", 2)
    require_count("degree", degree)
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
            solution = Solver(problem, mesh, **options).solve()
        indicators = Indicators(solution)
        levels.append(level_of(solution, indicators.estimate))
        write_tables(Study._of(levels, mesh), folder, "levels")
        report(
            mesh.comm,
            f"Level {len(levels)}: {solution.dofs:,} unknowns, estimate {indicators.estimate:.3e}",
            level_progress=solution.dofs / max_dofs,
        )
        if indicators.estimate <= tolerance or solution.dofs >= FULL * max_dofs:
            break
        options = options | {"initial_guess": solution}
        early = solution.dofs - levels[0].dofs < FOR_PEAKS * (max_dofs - levels[0].dofs)
        mesh = _refined_within(mesh, indicators, degree, max_dofs, early)
    for warning in raised:
        warn(warning.message)
    record = replace(solution._record, levels=tuple(levels))
    return Solution(solution.u, solution.hessian, record, solution.problem, levels[-1].errors)


def _refined_within(
    mesh: fd.MeshGeometry, indicators: Indicators, degree: int, max_dofs: int, early: bool
) -> fd.MeshGeometry | None:
    """Mark fewer cells until the new mesh fits. None if none does."""
    effort, before, peaks = 1.0, _dofs(mesh, degree), indicators.peaks()
    marks = peaks if early and total(mesh.comm, peaks) else peaks | indicators.bulk()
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
