"""The loop of solve, estimate, mark and refine."""

import warnings

import firedrake as fd
import numpy as np

from fnlsolve.backend.tape import not_taped
from fnlsolve.errors import ProblemError, require_count, require_size, warn
from fnlsolve.expressions.rewriting import outermost
from fnlsolve.language.masses import PointMass
from fnlsolve.language.problem import Problem
from fnlsolve.measuring.indicators import Indicators
from fnlsolve.meshes.refinement import refine_locally, require_locally_refinable
from fnlsolve.parallel import total
from fnlsolve.progress import report
from fnlsolve.records import Level
from fnlsolve.results.solution import Solution
from fnlsolve.results.study import level_of, prepare_output, study_of, write_tables
from fnlsolve.solving.delivery import solution_of, warn_of_doubts
from fnlsolve.solving.search import Found, Search
from fnlsolve.solving.settings import Option, Settings, require_problem
from fnlsolve.writing import PathLike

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
    max_dofs: int,
    tolerance: float = 0,
    output: PathLike | None = None,
    **options: Option,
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
    settings = Settings.of(options)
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
            found = Search(problem, mesh, settings).solve(problem, guess)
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
        spread = _under_masses(found)
        marks = _marks(indicators, spread, early, favours_masses=len(levels) % 2 == 1)
        mesh = _refined_within(mesh, indicators, marks, degree, max_dofs)
    for warning in raised:
        warn(warning.message)
    warn_of_doubts(found, settings)
    return solution_of(found, settings, tuple(levels))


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


def _under_masses(found: Found) -> np.ndarray:
    """U is smooth where a point mass is spread, so the estimate does not see the error there."""
    inspection = found.inspection
    masses = outermost([inspection.written.residual], PointMass)
    return inspection.rule.by_cell(inspection.evaluate(masses).sum(axis=0)).max(axis=1) > 0


def _dofs(mesh: fd.MeshGeometry, degree: int) -> int:
    return int(fd.FunctionSpace(mesh, "CG", degree).dim())
