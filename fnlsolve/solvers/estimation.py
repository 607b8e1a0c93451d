"""Estimate the error of a solution from solutions on finer meshes.

Near a singularity the error falls slowly, and the distance to one finer solution is only a small
part of it. A second one shows the rate, and the rest of the error is a geometric series.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import extent, largest, norm, total, worst_place
from fnlsolve.backend.progress import silenced
from fnlsolve.checks.indicators import error_indicators
from fnlsolve.mesh.measures.norms import errors_against
from fnlsolve.mesh.points import values_at
from fnlsolve.mesh.refinement import is_refinable, refine_locally, refine_uniformly
from fnlsolve.mesh.spaces import bounding_box, node_positions
from fnlsolve.records import Estimate
from fnlsolve.schemes.interface import Candidate
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.settings import Settings

# No refinement is assumed to leave more than this share of the error, about as for |x|^1.1.
SLOWEST_RATE = 0.85
# The second refinement takes the cells with at least this share of the greatest suspicion.
SECOND_REFINEMENT = 0.25
# A mesh with no more cells than this is refined everywhere, which costs next to nothing.
FEW_CELLS = 200
# A point is next to a jump within this many times the width that the jump is spread over.
WIDTHS_OF_A_JUMP = 5.0
# But never beyond this share of the domain's diameter, or a coarse mesh would hide every error.
NEAR_A_JUMP = 0.08


@dataclass(frozen=True)
class Difference:
    """The largest |U₂ − U₁| at a node of U₂, its place, and the range of U₂."""

    size: float
    where: str | None
    extent: float


# Solves a candidate's problem anew on another mesh.
Again = Callable[[Candidate, fd.MeshGeometry, Settings], VerifiedSolution]


def solve_again(
    candidate: Candidate, mesh: fd.MeshGeometry, settings: Settings
) -> VerifiedSolution:
    return NonlinearSolver(candidate.problem, mesh, settings).solve(candidate.problem, candidate.u)


class Estimator:
    """It solves on the finer meshes once, when it is first asked."""

    def __init__(self, candidate: Candidate, settings: Settings, again: Again) -> None:
        self._candidate, self._settings, self._again = candidate, settings, again

    def __call__(self, points: np.ndarray | None) -> Estimate:
        estimate, factor, functions = self._measured
        if points is None:
            return estimate
        first, second, third = (values_at(u, points, "The solution") for u in functions)
        # At a single point the two steps may cancel by luck.
        errors = np.maximum(
            np.abs(third + factor * (third - second) - first), np.abs(third - second)
        )
        return replace(estimate, at=tuple(errors.tolist()))

    @cached_property
    def _measured(self) -> tuple[Estimate, float, list[fd.Function]]:
        first, settings, again = self._candidate, self._settings, self._again
        finer = solve_finer(first, settings, None, again)
        second = finer.inspection.candidate
        third = solve_finer(second, settings, worst_cells(finer), again).inspection.candidate
        first_step, second_step, both = (
            errors_against(coarse.u, coarse.hessian, fine.u, fine.hessian)
            for coarse, fine in ((first, second), (second, third), (first, third))
        )
        # The rate in the other norms is erratic on coarse meshes.
        factor = remainder(first_step.l2, second_step.l2, both.l2)
        nodes = node_positions(first.u.function_space())
        before, after = (values_at(c.u, nodes, "The finer solution") for c in (second, third))
        at_nodes = after + factor * (after - before) - first.u.dat.data_ro
        estimate = Estimate(
            l2=both.l2 + factor * second_step.l2,
            h1=both.h1 + factor * second_step.h1,
            max=largest(first.u.comm, np.abs(at_nodes)),
        )
        return estimate, factor, [first.u, second.u, third.u]


def remainder(first: float, second: float, both: float) -> float:
    """The sum of all later steps as a multiple of the second, given the norms of two and their sum.

    Only the part of the second step that goes the way of the first shows a rate. The rest is noise.
    """
    along = (both**2 - first**2 - second**2) / (2 * first**2) if first else 0.0
    rate = float(np.clip(along, 0, SLOWEST_RATE))
    return rate / (1 - rate)


def worst_cells(found: VerifiedSolution) -> np.ndarray:
    scores = error_indicators(found.inspection)
    return scores >= SECOND_REFINEMENT * largest(found.inspection.comm, scores)


def solve_finer(
    candidate: Candidate, settings: Settings, marked: np.ndarray | None, again: Again
) -> VerifiedSolution:
    """Solve again with the marked cells refined, or all, or else with one degree more."""
    mesh = candidate.u.function_space().mesh()
    degree = candidate.u.ufl_element().degree()
    if not is_refinable(mesh):
        degree += 1
    elif marked is None or not mesh.ufl_cell().is_simplex or _has_few_cells(mesh):
        mesh = refine_uniformly(mesh)
    else:
        mesh = refine_locally(mesh, marked)
    # The user's PETSc options were chosen for one mesh, and may limit the steps or print them.
    settings = replace(settings, degree=degree, solver_parameters=None)
    with silenced(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return again(candidate, mesh, replace(settings, preset="fieldsplit"))


def difference(coarse: Candidate, fine: Candidate, finest: Candidate | None = None) -> Difference:
    """To the fine solution or, given a third, to the limit that the three tend to.

    Next to a jump in the boundary data no continuous U can be near u, so that is left out.
    """
    comm, values = fine.u.comm, fine.u.dat.data_ro
    points = node_positions(fine.u.function_space())
    steps = [values - values_at(coarse.u, points, "The coarser solution")]
    if finest is not None:
        steps.append(values_at(finest.u, points, "The finest solution") - values)
    widest = NEAR_A_JUMP * np.linalg.norm(
        np.ptp(bounding_box(fine.u.function_space().mesh()), axis=1)
    )
    radii = np.minimum(WIDTHS_OF_A_JUMP * coarse.jumps.widths, widest)
    first, *rest = steps * coarse.jumps.are_beyond(points, radii)
    gaps = np.abs(first)
    for second in rest:
        sizes = [norm(comm, step) for step in (first, second, first + second)]
        # Steps that grow show no rate. At least as much again is then to come.
        both = np.abs(first + second) * (1 + (sizes[1] > sizes[0]))
        gaps = np.maximum((1 + remainder(*sizes)) * gaps, both)
    return Difference(largest(comm, gaps), worst_place(comm, gaps, points), extent(comm, values))


def _has_few_cells(mesh: fd.MeshGeometry) -> bool:
    return total(mesh.comm, mesh.cell_set.size) <= FEW_CELLS
