"""The optimal map between two densities, for the squared distance."""

import math
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.expressions.aliases import Density
from fnlsolve.grids.bodies import ConvexBody
from fnlsolve.grids.grid import grid_lookup
from fnlsolve.mapping.densities import Raster
from fnlsolve.mapping.hull_meshes import is_meshable, mesh_of
from fnlsolve.mapping.maps import GradientMap
from fnlsolve.mapping.potential import blur_for, potential
from fnlsolve.mapping.regions import RegionLike, of_mesh, region_of
from fnlsolve.meshes.lookup import WholeMesh
from fnlsolve.meshes.points import as_points
from fnlsolve.meshes.soundness import require_sound
from fnlsolve.meshes.spaces import node_positions, require_mesh
from fnlsolve.parallel import gathered, total
from fnlsolve.results.solution import Solution
from fnlsolve.solving.delivery import solution_of
from fnlsolve.solving.search import Found
from fnlsolve.solving.settings import Option, Settings
from fnlsolve.writing import PathLike

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# If the mapped mass lies further than this share of the target's spread from it, the user is told.
MISPLACED = 0.05
# That is measured along this many directions.
DIRECTIONS = 12


class TransportMap:
    """What ``transport`` returns.

    Attributes:
        distance: The 2-Wasserstein distance, with both masses scaled to 1.
        solution: The convex potential that was solved for. Its gradient is the map, or the
            inverse map if ``is_inverse``. Its mesh may be one of a convex hull.
    """

    def __init__(
        self,
        solution: Solution,
        is_inverse: bool,
        distance: float,
        gradient_map: GradientMap,
        rasters: tuple[Raster, Raster],
        domain: WholeMesh,
    ) -> None:
        self.solution, self.is_inverse, self.distance = solution, is_inverse, distance
        self._map, self._rasters, self._domain = gradient_map, rasters, domain

    def at(self, points: ArrayLike) -> np.ndarray | float:
        """Return the image of one point of the source, or of n points with a row each.

        In 1D a number gives a number, and a flat list a flat array.
        """
        array, single = as_points(points, self._domain.dimension)
        self._domain.require_near(array, "A point lies outside the source's mesh")
        images = self._mapped(array)
        if self._domain.dimension == 1 and np.ndim(points) < 2:
            return float(images[0, 0]) if single else images[:, 0]
        return images[0] if single else images

    def plot(self, path: PathLike | None = None) -> "Figure | None":
        """Draw the map, and the densities on the way from the source to the target."""
        from fnlsolve.pictures import transport  # Matplotlib takes long to import.

        source, target = self._rasters
        (starts, masses), (ends, later) = source.particles(), target.particles()
        back = self._map.forward if self.is_inverse else self._map.backward
        particles = (
            transport.Particles(starts, self._mapped(starts), masses),
            transport.Particles(back(ends), ends, later),
        )
        lines = transport.grid_lines(source.points, source.masses > 0, self._mapped)
        return transport.overview(particles, lines, self.solution.mesh.comm, path)

    def _mapped(self, points: np.ndarray) -> np.ndarray:
        if not self.is_inverse:
            return self._map.forward(points)
        return self._rasters[1].support.clamped(self._map.backward(points))

    def __repr__(self) -> str:
        which = "the inverse map" if self.is_inverse else "the map"
        title = f"Optimal transport, distance {self.distance:.6g}. The potential of {which}:"
        return f"{title}\n{self.solution}"


def transport(
    mesh: fd.MeshGeometry,
    source: Density = 1,
    target: Density = 1,
    *,
    onto: RegionLike | None = None,
    **options: Option,
) -> TransportMap:
    """Return the map that carries one density to another with the least mean squared distance.

    Args:
        mesh: The source's region. Its cells set the resolution.
        source: A number, an expression in x, a Function, a Grid, an array over the region's
            bounding box, or an image's path. It may have any mass, and may vanish or jump.
        target: The same. One of the two must be positive on a convex set.
        onto: The target's region: a mesh, a polygon's vertices, or an expression in x that is
            negative inside. By default the mesh's own domain.
        options: Those of ``solve``.

    >>> result = fnl.transport(mesh, onto=[(2, 0), (3, 0), (3, 1), (2, 1)])
    >>> round(result.distance, 6), result.at([0.5, 0.5]).round(6)
    (2.0, array([2.5, 0.5]))
    """
    settings, d = Settings.of(options), getattr(mesh, "geometric_dimension", 0)
    require_mesh(mesh, d)
    whole = WholeMesh(mesh)
    require_sound(whole.geometry)
    if whole.periodic.any():
        raise ProblemError(
            "transport measures distances in space, so the mesh cannot be periodic. Solve det(I + "
            "M) = f there as a Problem."
        )
    region, spacing = of_mesh(whole), whole.spacing
    onto_region = region if onto is None else region_of(onto, d)
    scale = (onto_region.hull.volume / region.hull.volume) ** (1 / d)
    detail = whole.finest_spacing / settings.degree / 2
    first = Raster("source", source, region, detail)
    second = Raster("target", target, onto_region, scale * detail)
    is_inverse = _is_better_inverted(first, second, blur_for(spacing, settings), scale)
    start, end = (second, first) if is_inverse else (first, second)
    if is_inverse:
        domain = start.support
        spacing = spacing * (start.support.volume / region.hull.volume) ** (1 / d)
        is_own = domain is region.hull and whole.geometry.is_convex
        working = mesh if is_own else mesh_of(domain, spacing, mesh.comm)
    else:
        domain, is_own = region.hull, whole.geometry.is_convex
        vertices = gathered(mesh.comm, node_positions(whole.geometry.vertex_space))
        working = mesh if is_own else mesh_of(domain, spacing, mesh.comm, vertices)
    f = start.on(domain)
    if not is_own and not is_meshable(domain):
        f, domain = start.in_box(), ConvexBody.of_box(domain.box)
    found = potential(working, domain, f, end.on(end.support), end.support, spacing, settings)
    solution = solution_of(found, settings)
    masses = grid_lookup(start.as_grid)
    has_mass = masses(found.inspection.spaces.nodes.T)(-1) > 0
    gradient_map = GradientMap(solution.u, solution.gradient, end.support, has_mass)
    distance = _checked_distance(found, start, end)
    return TransportMap(solution, is_inverse, distance, gradient_map, (first, second), whole)


def _is_better_inverted(source: Raster, target: Raster, blur: float, scale: float) -> bool:
    """The density that is read at ∇u must be regular, and is best smooth."""
    if not source.is_regular and not target.is_regular:
        raise ProblemError(
            "Neither density is positive on a convex set: each region is not convex, or its "
            "density vanishes inside. The map may then jump in both directions, which the "
            "Monge–Ampère equation cannot describe. Give one of them a convex region and a small "
            "background, such as a twentieth of its mean."
        )
    if not (source.is_regular and target.is_regular):
        return source.is_regular
    return not target.on(target.support).is_resolved(scale * blur) and source.on(
        source.support
    ).is_resolved(blur)


def _checked_distance(found: Found, start: Raster, end: Raster) -> float:
    """Carry the density as it was given, and compare what arrives with the other one."""
    inspection = found.inspection
    comm, rule, images = inspection.comm, inspection.rule, inspection.gradient.T
    masses = rule.weights * grid_lookup(start.as_grid)(rule.points.T)(-1)
    masses /= total(comm, masses)
    points, wanted = end.points.reshape(-1, inspection.dimension), end.masses.ravel()
    spread = math.sqrt(wanted @ ((points - wanted @ points) ** 2).sum(axis=1))
    directions = np.random.default_rng(0).normal(size=(DIRECTIONS, inspection.dimension))
    worst = 0.0
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True):
        along = points @ direction
        ends = along.min(), along.max()
        arrived = np.histogram(np.clip(images @ direction, *ends), 500, ends, weights=masses)[0]
        surplus = sum(comm.allgather(arrived)) - np.histogram(along, 500, ends, weights=wanted)[0]
        worst = max(worst, np.abs(np.cumsum(surplus)).mean() * np.ptp(ends))
    if not worst <= MISPLACED * spread:
        warn(
            AccuracyWarning(
                f"The map misplaces mass by about {worst:.2g} on average, which is "
                f"{worst / spread:.0%} of the "
                f"{end.name}'s spread. The mesh is too coarse for these densities."
            )
        )
    return math.sqrt(total(comm, masses @ ((images - rule.points) ** 2).sum(axis=1)))
