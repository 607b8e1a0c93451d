"""The two routes to an optimal map: the Monge–Ampère equation, and a descent on grids."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.parallel import gathered, total
from fnlsolve.backend.progress import report
from fnlsolve.equations.grids.bodies import ConvexBody
from fnlsolve.equations.grids.grid import Grid, grid_lookup
from fnlsolve.equations.grids.measures import GridMeasure, conjugate_on_support
from fnlsolve.mesh.lookup import WholeMesh
from fnlsolve.mesh.spaces import node_positions
from fnlsolve.optimal_transport.densities import Raster
from fnlsolve.optimal_transport.duality import distance_of, optimal_potential
from fnlsolve.optimal_transport.hull_meshes import is_meshable, mesh_of
from fnlsolve.optimal_transport.maps import GradientMap, Mapping, continued
from fnlsolve.optimal_transport.potential import blur_for, potential
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.screen import solution_of
from fnlsolve.solvers.settings import Settings

# A heap has this many intervals for each cell of the mesh, within these bounds, by dimension.
PER_CELL, INTERVALS = 8, {1: (2**18, 2**18), 2: (160, 384), 3: (32, 48)}
# Misplaced mass is measured along this many directions.
DIRECTIONS = 12
# These shares of each mass are tried as a floor, until the map loses little more than that.
FLOORS, LOST_MASS = (0.03, 0.1, 0.3), 0.02


class Plan(NamedTuple):
    """``misplaced`` is how far the mapped mass lies from the other density, over its spread."""

    forward: Mapping
    backward: Mapping
    distance: float
    misplaced: float


@dataclass(frozen=True, eq=False)
class Routes:
    mesh: WholeMesh
    source: Raster
    target: Raster
    settings: Settings

    @cached_property
    def is_inverse(self) -> bool:
        """The density that the equation reads at ∇u must be regular, and is best smooth."""
        source, target, blur = self.source, self.target, blur_for(self.mesh.spacing, self.settings)
        if not (source.is_regular and target.is_regular):
            return source.is_regular
        scale = (target.region.hull.volume / source.region.hull.volume) ** (1 / self.mesh.dimension)
        is_sharp = not target.on(target.support).is_resolved(scale * blur)
        return is_sharp and source.on(source.support).is_resolved(blur)

    def by_equation(self) -> tuple[Plan, Solution]:
        """One of the densities must be regular."""
        (start, end), (found, is_exact) = self._ends, self._potential(0.0)
        solution, inspection = solution_of(found, self.settings), found.inspection
        comm, rule, images = inspection.comm, inspection.rule, inspection.gradient.T
        density = grid_lookup(start.as_grid)
        has_mass = density(inspection.spaces.nodes.T)(-1) > 0
        gradient = GradientMap(solution.u, solution.gradient, end.support, has_mass)
        masses = rule.weights * density(rule.points.T)(-1)
        masses /= total(comm, masses)
        if is_exact:
            distance = math.sqrt(total(comm, masses @ ((images - rule.points) ** 2).sum(axis=1)))
        else:
            distance = self._dual_value(solution)
        figures = distance, _misplaced(images, masses, end.heap, comm.allgather)
        if not self.is_inverse:
            return Plan(gradient.forward, gradient.backward, *figures), solution

        def forward(points: np.ndarray) -> np.ndarray:
            return self.target.support.clamped(gradient.backward(points))

        return Plan(forward, gradient.forward, *figures), solution

    def with_floor(self) -> tuple[Solution, float]:
        """The potential for densities that are made regular, and the floor that it took."""
        for floor in FLOORS[:-1]:
            with suppress(ConvergenceError):
                found = self._potential(floor)[0]
                # Both masses are 1. Another factor shows a map that leaps over a valley.
                if abs(math.log(found.record.compatibility_factor or 1)) <= floor + LOST_MASS:
                    return solution_of(found, self.settings), floor
        return solution_of(self._potential(FLOORS[-1])[0], self.settings), FLOORS[-1]

    def on_grids(self) -> Plan:
        report(self.mesh.geometry.comm, "Descending on grids.")
        f, g = (each.heap.coarsened(self._intervals) for each in (self.source, self.target))
        u = optimal_potential(f, g)
        v = conjugate_on_support(u, f, g)[0]
        forward = _gradient_of(conjugate_on_support(v, g, f)[0], f, g, self.target)
        images = forward(f.middle + f.offsets.reshape(-1, u.ndim))
        misplaced = _misplaced(images, f.masses.ravel(), self.target.heap, lambda mine: [mine])
        return Plan(forward, _gradient_of(v, g, f, self.source), distance_of(u, f, g), misplaced)

    def between_histograms(self) -> float | None:
        """The distance, if both are histograms whose bins are large enough to matter."""
        f, g = self.source.histogram, self.target.histogram
        if f is None or g is None:
            return None
        if max(f.masses.size, g.masses.size) ** (1 / f.masses.ndim) > self._intervals:
            return None
        return distance_of(optimal_potential(f, g), f, g)

    @property
    def _ends(self) -> tuple[Raster, Raster]:
        return (self.target, self.source) if self.is_inverse else (self.source, self.target)

    @property
    def _intervals(self) -> float:
        cells = self.source.region.hull.volume ** (1 / self.mesh.dimension) / self.mesh.spacing
        return float(np.clip(PER_CELL * cells, *INTERVALS[self.mesh.dimension]))

    def _potential(self, floor: float) -> tuple[VerifiedSolution, bool]:
        """And whether it is for the densities as they were given."""
        (start, end), geometry, hull = self._ends, self.mesh.geometry, self.source.region.hull
        domain, vertices = start.support, None
        if not self.is_inverse:
            domain, vertices = hull, gathered(geometry.comm, node_positions(geometry.vertex_space))
        spacing = self.mesh.spacing * (domain.volume / hull.volume) ** (1 / self.mesh.dimension)
        is_own, f = domain is hull and geometry.is_convex, start.on(domain)
        mesh = geometry.mesh if is_own else mesh_of(domain, spacing, geometry.comm, vertices)
        if not is_own and not is_meshable(domain):
            f, domain = start.in_box(), ConvexBody.of_box(domain.box)
        g = end.on(end.support)
        return potential(mesh, domain, f, g, end.support, spacing, self.settings, floor)

    def _dual_value(self, solution: Solution) -> float:
        """It is stationary at the optimum, so it forgives a blur or a floor."""
        f, g = (each.heap.coarsened(self._intervals) for each in self._ends)
        points = f.offsets[f.masses > 0]
        u = np.full(f.masses.shape, np.nan)
        u[f.masses > 0] = continued(solution, points + f.middle) - points @ g.middle
        return distance_of(u, f, g, is_smooth=True)


def _gradient_of(u: np.ndarray, here: GridMeasure, there: GridMeasure, onto: Raster) -> Mapping:
    slopes = [np.gradient(u, step, axis=axis) for axis, step in enumerate(here.steps)]
    lookups = [grid_lookup(Grid(slope, here.box)) for slope in slopes]
    return lambda points: onto.support.clamped(
        there.middle + np.column_stack([read(points.T)(-1) for read in lookups])
    )


def _misplaced(
    images: np.ndarray,
    masses: np.ndarray,
    goal: GridMeasure,
    of_all_ranks: Callable[[np.ndarray], list[np.ndarray]],
) -> float:
    """The greatest 1-Wasserstein distance between their projections onto some lines."""
    points, wanted = goal.offsets[goal.masses > 0], goal.masses[goal.masses > 0]
    spread = math.sqrt(
        wanted @ ((points - wanted @ points) ** 2).sum(axis=1) + goal.steps @ goal.steps
    )
    directions = np.random.default_rng(0).normal(size=(DIRECTIONS, len(goal.box)))
    worst = 0.0
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True):
        ends = np.array([-0.5, 0.5]) * (np.abs(direction) @ goal.widths)
        along = np.clip((images - goal.middle) @ direction, *ends)
        arrived = sum(of_all_ranks(np.histogram(along, 500, ends, weights=masses)[0]))
        surplus = arrived - np.histogram(points @ direction, 500, ends, weights=wanted)[0]
        worst = max(worst, np.abs(np.cumsum(surplus)).mean() * np.ptp(ends))
    return worst / spread
