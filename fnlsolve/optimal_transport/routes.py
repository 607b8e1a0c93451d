"""The two routes to an optimal map: the Monge–Ampère equation, and a descent on grids.

A density is called regular if it is positive on a convex set. The optimal map onto such a density
is continuous, and the equation can describe it. The grids take any densities, less accurately.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.parallel import gathered, total
from fnlsolve.backend.progress import report
from fnlsolve.equations.grids.bodies import ConvexBody
from fnlsolve.equations.grids.grid import Grid, grid_lookup
from fnlsolve.equations.grids.measures import GridMeasure, conjugate_on_support
from fnlsolve.mesh.lookup import WholeMesh
from fnlsolve.mesh.spaces import node_positions
from fnlsolve.optimal_transport.densities import SampledDensity
from fnlsolve.optimal_transport.duality import distance_of, optimal_potential
from fnlsolve.optimal_transport.hull_meshes import is_meshable, mesh_of
from fnlsolve.optimal_transport.maps import GradientMap, Mapping, extended_values
from fnlsolve.optimal_transport.potential import Potential, blur_for, solve_potential
from fnlsolve.solvers.finishing import solution_of
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.settings import Settings

# The grids of the descent have this many intervals for each cell of the mesh.
PER_CELL = 8
# The fewest and the most intervals along a side of those grids, by dimension.
INTERVALS = {1: (2**18, 2**18), 2: (160, 384), 3: (32, 48)}
# Misplaced mass is measured along this many directions, each with this many bins.
DIRECTIONS, BINS = 12, 500
# These shares of each mass are tried in turn as a floor that makes the densities regular.
FLOORS = (0.03, 0.1, 0.3)
# A floor will do if the map loses no more mass than the floor and this share.
LOST_MASS = 0.02


class OptimalMap(NamedTuple):
    """The result of either route.

    Attributes:
        forward: The map from the source to the target.
        backward: The map from the target to the source.
        potential: The convex function whose gradient is ``forward``.
        distance: The 2-Wasserstein distance.
        misplaced: How far the mapped mass lies from the other density, over that one's spread.
        solution: The potential of the Monge–Ampère equation, or None if the grids gave the map.
    """

    forward: Mapping
    backward: Mapping
    potential: Mapping
    distance: float
    misplaced: float
    solution: Solution | None


class FlooredPotential(NamedTuple):
    """The potential for densities of which the share ``floor`` has been spread evenly."""

    solution: Solution
    floor: float


@dataclass(frozen=True, eq=False)
class Routes:
    """One transport problem, with a method for each way to solve it.

    Attributes:
        mesh: The mesh of the source's region, which sets the resolution.
        source: The density that is moved.
        target: The density that it becomes.
        settings: The options of the solver for the equation.
    """

    mesh: WholeMesh
    source: SampledDensity
    target: SampledDensity
    settings: Settings

    @cached_property
    def is_inverse(self) -> bool:
        """Whether the equation is solved for the inverse map, from the target to the source.

        The density that the equation reads at ∇u must be regular, and is best smooth.
        """
        source, target = self.source, self.target
        if not (source.is_regular and target.is_regular):
            return source.is_regular
        blur = blur_for(self.mesh.spacing, self.settings)
        scale = (target.region.hull.volume / source.region.hull.volume) ** (1 / self.mesh.dimension)
        is_target_sharp = not target.on(target.support).is_resolved(scale * blur)
        return is_target_sharp and source.on(source.support).is_resolved(blur)

    def by_equation(self) -> OptimalMap:
        """Find the map from the Monge–Ampère equation. One of the densities must be regular.

        Raises:
            ConvergenceError: The solve failed.
        """
        start, end = self._start_and_end
        verified, is_unblurred = self._potential(floor=0.0)
        solution, inspection = solution_of(verified, self.settings), verified.inspection
        comm, rule, images = inspection.comm, inspection.rule, inspection.gradient.T
        density = grid_lookup(start.as_grid)
        has_mass = density(inspection.spaces.nodes.T)(-1) > 0
        gradient = GradientMap(solution.u, solution.gradient, end.support, has_mass)

        masses = rule.weights * density(rule.points.T)(-1)
        masses /= total(comm, masses)
        if is_unblurred:
            distance = math.sqrt(total(comm, masses @ ((images - rule.points) ** 2).sum(axis=1)))
        else:
            distance = self._distance_by_duality(solution)
        misplaced = _misplaced(images, masses, end.measure, comm.allgather)
        u = partial(extended_values, solution)
        if not self.is_inverse:
            return OptimalMap(gradient.forward, gradient.backward, u, distance, misplaced, solution)

        def forward(points: np.ndarray) -> np.ndarray:
            return self.target.support.clamped(gradient.backward(points))

        def conjugate(points: np.ndarray) -> np.ndarray:
            images = forward(points)
            return np.einsum("ij,ij->i", points, images) - u(images)

        return OptimalMap(forward, gradient.forward, conjugate, distance, misplaced, solution)

    def with_floor(self) -> FlooredPotential:
        """Solve the equation for densities that are made regular by the least floor that will do.

        Raises:
            ConvergenceError: The solve failed even with the greatest floor.
        """
        *smaller, greatest = FLOORS
        for floor in smaller:
            with suppress(ConvergenceError):
                verified = self._potential(floor).verified
                # Both masses are 1, so a factor far from 1 shows a map that leaps over a valley.
                if abs(math.log(verified.record.compatibility_factor or 1)) <= floor + LOST_MASS:
                    return FlooredPotential(solution_of(verified, self.settings), floor)
        verified = self._potential(greatest).verified
        return FlooredPotential(solution_of(verified, self.settings), greatest)

    def on_grids(self) -> OptimalMap:
        """Find the map by a descent on the dual problem. Every rank does all the work."""
        report(self.mesh.geometry.comm, "Descending on grids.")
        f, g = (each.measure.coarsened(self._intervals) for each in (self.source, self.target))
        u = optimal_potential(f, g)
        v, _ = conjugate_on_support(u, f, g)
        convex_u, _ = conjugate_on_support(v, g, f)
        forward = _gradient_map(convex_u, f, g, self.target)
        images = forward(f.middle + f.offsets.reshape(-1, u.ndim))
        misplaced = _misplaced(images, f.masses.ravel(), self.target.measure, lambda mine: [mine])
        backward = _gradient_map(v, g, f, self.source)
        read = grid_lookup(Grid(convex_u, f.box))

        def potential(points: np.ndarray) -> np.ndarray:
            return read(points.T)(-1) + points @ g.middle

        return OptimalMap(forward, backward, potential, distance_of(u, f, g), misplaced, None)

    def between_histograms(self) -> float | None:
        """The distance between two histograms whose bins are large enough to matter, else None."""
        f, g = self.source.histogram, self.target.histogram
        if f is None or g is None:
            return None
        if max(f.masses.size, g.masses.size) ** (1 / f.masses.ndim) > self._intervals:
            return None
        return distance_of(optimal_potential(f, g), f, g)

    @property
    def _start_and_end(self) -> tuple[SampledDensity, SampledDensity]:
        """The densities from which and to which the equation's map leads."""
        return (self.target, self.source) if self.is_inverse else (self.source, self.target)

    @property
    def _intervals(self) -> float:
        """The number of intervals along a side of the descent's grids."""
        cells = self.source.region.hull.volume ** (1 / self.mesh.dimension) / self.mesh.spacing
        return float(np.clip(PER_CELL * cells, *INTERVALS[self.mesh.dimension]))

    def _potential(self, floor: float) -> Potential:
        """Solve the equation on the user's mesh if that will do, and else on a mesh of a hull."""
        start, end = self._start_and_end
        geometry, hull = self.mesh.geometry, self.source.region.hull
        if self.is_inverse:
            domain, vertices = start.support, None
        else:
            domain, vertices = hull, gathered(geometry.comm, node_positions(geometry.vertex_space))
        spacing = self.mesh.spacing * (domain.volume / hull.volume) ** (1 / self.mesh.dimension)
        f = start.on(domain)
        if domain is hull and geometry.is_convex:
            mesh = geometry.mesh
        else:
            mesh = mesh_of(domain, spacing, geometry.comm, vertices)
            if not is_meshable(domain):
                f, domain = start.in_box(), ConvexBody.of_box(domain.box)
        g = end.on(end.support)
        return solve_potential(mesh, domain, f, g, end.support, spacing, self.settings, floor)

    def _distance_by_duality(self, solution: Solution) -> float:
        """The distance from the dual value. That is stationary, so a blur or floor matters less."""
        f, g = (each.measure.coarsened(self._intervals) for each in self._start_and_end)
        points = f.offsets[f.masses > 0]
        u = np.full(f.masses.shape, np.nan)
        u[f.masses > 0] = extended_values(solution, points + f.middle) - points @ g.middle
        return distance_of(u, f, g, is_smooth=True)


def _gradient_map(
    u: np.ndarray, here: GridMeasure, there: GridMeasure, onto: SampledDensity
) -> Mapping:
    """The map ∇u from one grid to the other, by differences. Its values lie in ``onto``'s hull."""
    slopes = [np.gradient(u, step, axis=axis) for axis, step in enumerate(here.steps)]
    lookups = [grid_lookup(Grid(slope, here.box)) for slope in slopes]

    def mapped(points: np.ndarray) -> np.ndarray:
        gradients = np.column_stack([read(points.T)(-1) for read in lookups])
        return onto.support.clamped(there.middle + gradients)

    return mapped


def _misplaced(
    images: np.ndarray,
    masses: np.ndarray,
    goal: GridMeasure,
    of_all_ranks: Callable[[np.ndarray], list[np.ndarray]],
) -> float:
    """How far some mapped masses lie from the measure that they should form, over its spread.

    Both are projected onto some lines, and the greatest 1-Wasserstein distance there is taken.

    Args:
        images: The points at which the masses arrive.
        masses: The mass at each.
        goal: The measure that they should form.
        of_all_ranks: It gathers an array from every rank that holds some of the masses.
    """
    points, wanted = goal.offsets[goal.masses > 0], goal.masses[goal.masses > 0]
    variance = wanted @ ((points - wanted @ points) ** 2).sum(axis=1)
    spread = math.sqrt(variance + goal.steps @ goal.steps)
    directions = np.random.default_rng(0).normal(size=(DIRECTIONS, len(goal.box)))
    worst = 0.0
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True):
        ends = np.array([-0.5, 0.5]) * (np.abs(direction) @ goal.widths)
        along = np.clip((images - goal.middle) @ direction, *ends)
        arrived, _ = np.histogram(along, BINS, ends, weights=masses)
        expected, _ = np.histogram(points @ direction, BINS, ends, weights=wanted)
        surplus = sum(of_all_ranks(arrived)) - expected
        worst = max(worst, np.abs(np.cumsum(surplus)).mean() * np.ptp(ends))
    return worst / spread
