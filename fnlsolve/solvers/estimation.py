"""Estimate the error of a solution by solving on two finer meshes and extrapolating.

This is ``Solution.estimate_error``. The screen takes its finer solutions from here too.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import largest, total
from fnlsolve.backend.progress import silenced
from fnlsolve.checks.indicators import error_indicators
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.measures.norms import errors_against
from fnlsolve.mesh.points import values_at
from fnlsolve.mesh.refinement import is_refinable, refine_locally, refine_uniformly
from fnlsolve.mesh.spaces import node_positions
from fnlsolve.records import Errors, Estimate
from fnlsolve.schemes.interface import Candidate
from fnlsolve.schemes.registry import MONOTONE
from fnlsolve.solvers.extrapolation import Extrapolation
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.opinion import Opinion, other_degree
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.settings import Settings

# The second refinement takes the cells with at least this share of the greatest error indicator.
SECOND_REFINEMENT = 0.25
# A mesh with no more cells than this is refined everywhere, which costs next to nothing.
FEW_CELLS = 200
# No continuous U is near u beside a jump in the boundary data. Errors are left out there, to a
# distance of at most this share of the domain's diameter.
NEAR_A_JUMP = 0.08

# A function that solves a candidate's problem on another mesh. An evolution repeats its whole run.
Again = Callable[[Candidate, fd.MeshGeometry, Settings], VerifiedSolution]


def solve_again(
    candidate: Candidate, mesh: fd.MeshGeometry, settings: Settings
) -> VerifiedSolution:
    """Solve the candidate's steady problem on another mesh, starting from the candidate."""
    is_same = mesh is candidate.u.function_space().mesh()
    solver = NonlinearSolver(candidate.problem, mesh, settings, is_sound=is_same)
    return solver.solve(candidate.problem, candidate.u, is_well_posed=candidate.is_monotone)


def finer_solutions(
    candidate: Candidate, settings: Settings, marked: np.ndarray | None, again: Again
) -> Iterator[Candidate]:
    """Yield solutions on ever finer meshes. Each is solved for only when it is asked for.

    Args:
        candidate: The solution to begin from.
        settings: The options with which it was found.
        marked: The cells to refine first, or None for all. Later refinements take the cells with
            the largest error indicators.
        again: Solves on a finer mesh.
    """
    while True:
        inspection = _solve_finer(candidate, settings, marked, again).inspection
        candidate = inspection.candidate
        yield candidate
        if candidate.is_monotone:
            # Its error builds up along the characteristics, where no indicator shows it.
            continue
        indicators = error_indicators(inspection)
        marked = indicators >= SECOND_REFINEMENT * largest(inspection.comm, indicators)


def opinion_of(
    monotone: Candidate, settings: Settings, again: Again, duration: float = 0.0
) -> Opinion:
    """A monotone solution together with that of another degree, which shows its error."""
    mesh, degree = monotone.u.function_space().mesh(), monotone.u.ufl_element().degree()
    try:
        other = solve_quietly(monotone, mesh, settings.by(MONOTONE), other_degree(degree), again)
    except (ConvergenceError, ProblemError):
        # So few nodes may miss the data altogether.
        return Opinion(monotone.u)
    return Opinion.of(monotone.u, other.inspection.candidate, duration)


def has_few_cells(mesh: fd.MeshGeometry) -> bool:
    """Whether the mesh is so small that refining all of it costs next to nothing."""
    return total(mesh.comm, mesh.cell_set.size) <= FEW_CELLS


class _Measurement(NamedTuple):
    """The estimate in norms, and what is needed to estimate the error at points later."""

    estimate: Estimate
    extrapolation: Extrapolation
    solutions: list[fd.Function]


class Estimator:
    """The error estimate of one solution. The finer solves are made once, at the first call.

    Args:
        candidate: The solution.
        settings: The options with which it was found.
        again: Solves on a finer mesh.
    """

    def __init__(self, candidate: Candidate, settings: Settings, again: Again) -> None:
        self._candidate, self._settings, self._again = candidate, settings, again

    def __call__(self, points: np.ndarray | None) -> Estimate:
        """The estimated norms of the error, and its size at any points, given a row a point."""
        estimate, extrapolation, solutions = self._measurement
        if points is None:
            return estimate
        first, second, third = (values_at(u, points, "The solution") for u in solutions)
        to_limit = np.abs(extrapolation.limit(second, third) - first)
        # At a single point the two changes may cancel by luck.
        errors = np.maximum(to_limit, np.abs(third - second))
        return replace(estimate, at=tuple(errors.tolist()))

    @cached_property
    def _measurement(self) -> _Measurement:
        first = self._candidate
        second, third = islice(finer_solutions(first, self._settings, None, self._again), 2)
        first_change = _distances(first, second)
        second_change = _distances(second, third)
        total_change = _distances(first, third)
        # The rate in the other norms is erratic on coarse meshes.
        extrapolation = Extrapolation(first_change.l2, second_change.l2, total_change.l2)

        nodes = node_positions(first.u.function_space())
        limit = extrapolation.limit(
            values_at(second.u, nodes, "The finer solution"),
            values_at(third.u, nodes, "The finer solution"),
        )
        estimate = Estimate(
            l2=total_change.l2 + extrapolation.remainder * second_change.l2,
            h1=total_change.h1 + extrapolation.remainder * second_change.h1,
            max=largest(first.u.comm, np.abs(limit - first.u.dat.data_ro)),
        )
        return _Measurement(estimate, extrapolation, [first.u, second.u, third.u])


def _distances(coarse: Candidate, fine: Candidate) -> Errors:
    return errors_against(coarse.u, coarse.hessian, fine.u, fine.hessian)


def _solve_finer(
    candidate: Candidate, settings: Settings, marked: np.ndarray | None, again: Again
) -> VerifiedSolution:
    """Solve with the marked cells refined. A mesh that cannot be refined gets one degree more."""
    mesh = candidate.u.function_space().mesh()
    degree = candidate.u.ufl_element().degree()
    if not is_refinable(mesh):
        degree += 1
    elif marked is None or not mesh.ufl_cell().is_simplex or has_few_cells(mesh):
        mesh = refine_uniformly(mesh)
    else:
        mesh = refine_locally(mesh, marked)
    return solve_quietly(candidate, mesh, settings, degree, again)


def solve_quietly(
    candidate: Candidate, mesh: fd.MeshGeometry, settings: Settings, degree: int, again: Again
) -> VerifiedSolution:
    """Solve the candidate's problem on a mesh at a degree, with no log and no warnings."""
    # The user's PETSc options were chosen for one mesh, and may limit the steps or print them.
    settings = replace(settings, degree=degree, solver_parameters=None, preset="fieldsplit")
    with silenced(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return again(candidate, mesh, settings)
