"""The optimal map between two densities, for the squared distance."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fnlsolve.backend.tape import not_taped
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.io.writing import PathLike
from fnlsolve.mesh.lookup import WholeMesh
from fnlsolve.mesh.points import as_points
from fnlsolve.mesh.soundness import require_sound
from fnlsolve.mesh.spaces import require_mesh
from fnlsolve.optimal_transport.densities import Raster
from fnlsolve.optimal_transport.regions import RegionLike, of_mesh, region_of
from fnlsolve.optimal_transport.routes import Plan, Routes
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.settings import Option, Settings
from fnlsolve.symbolic.aliases import Coefficient

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# If the equation's map misplaces mass by this share of the spread, the grids' may do better.
DOUBTFUL = 0.025
# Of more than this, the user is told.
MISPLACED = 0.05


class TransportMap:
    """What ``transport`` returns.

    Attributes:
        distance: The 2-Wasserstein distance, with both masses scaled to 1.
        solution: The convex potential of the Monge–Ampère equation. Its gradient is the map, or
            the inverse map if ``is_inverse``. Its mesh may be one of a convex hull.
        floor: The share of each mass that was spread evenly for ``solution``. It is 0 unless the
            map was found on grids. Then ``solution`` is solved for only when it is asked for.
    """

    def __init__(self, routes: Routes, plan: Plan, solution: Solution | None) -> None:
        self.distance, self.is_inverse = plan.distance, routes.is_inverse
        self._routes, self._plan, self._solution, self._domain = routes, plan, solution, routes.mesh

    @property
    def solution(self) -> Solution:
        return self._solution or self._floored[0]

    @property
    def floor(self) -> float:
        return 0.0 if self._solution else self._floored[1]

    @cached_property
    def _floored(self) -> tuple[Solution, float]:
        return self._routes.with_floor()

    def at(self, points: ArrayLike) -> np.ndarray | float:
        """Return the image of one point of the source, or of n points with a row each.

        In 1D a number gives a number, and a flat list a flat array.
        """
        array, single = as_points(points, self._domain.dimension)
        self._domain.require_near(array, "A point lies outside the source's mesh")
        images = self._plan.forward(array)
        if self._domain.dimension == 1 and np.ndim(points) < 2:
            return float(images[0, 0]) if single else images[:, 0]
        return images[0] if single else images

    def plot(self, path: PathLike | None = None) -> "Figure | None":
        """Draw the map, and the densities on the way from the source to the target."""
        from fnlsolve.io.pictures import transport  # Matplotlib takes long to import.

        source, target, plan = self._routes.source, self._routes.target, self._plan
        particles = (
            transport.carried(source.heap, plan.forward),
            transport.carried(target.heap, plan.backward),
        )
        lines = transport.grid_lines(source.points, source.masses > 0, plan.forward)
        return transport.overview(particles, lines, self._domain.geometry.comm, path)

    def __repr__(self) -> str:
        title = f"Optimal transport, distance {self.distance:.6g}."
        if self._solution is None:
            return f"{title} The map may jump both ways, so it was found on grids."
        which = "the inverse map" if self.is_inverse else "the map"
        return f"{title} The potential of {which}:\n{self.solution}"


@not_taped
def transport(
    mesh: fd.MeshGeometry,
    source: Coefficient = 1,
    target: Coefficient = 1,
    *,
    onto: RegionLike | None = None,
    **options: Option,
) -> TransportMap:
    """Return the map that carries one density to another with the least mean squared distance.

    Args:
        mesh: The source's region. Its cells set the resolution.
        source: A number, an expression in x, a Function, a Grid, an array over the region's
            bounding box, or an image's path. It may have any mass, and may vanish or jump.
        target: The same.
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
    region = of_mesh(whole)
    onto_region = region if onto is None else region_of(onto, d)
    scale = (onto_region.hull.volume / region.hull.volume) ** (1 / d)
    detail = whole.finest_spacing / settings.degree / 2
    first = Raster("source", source, region, detail)
    second = Raster("target", target, onto_region, scale * detail)
    routes = Routes(whole, first, second, settings)
    plan, solution = _best_plan(routes)
    if not plan.misplaced <= MISPLACED:
        warn(
            AccuracyWarning(
                f"The map misplaces mass by about {plan.misplaced:.0%} of its spread. The mesh is "
                "too coarse for these densities."
            )
        )
    if (distance := routes.between_histograms()) is not None:
        plan = plan._replace(distance=distance)
    return TransportMap(routes, plan, solution)


def _best_plan(routes: Routes) -> tuple[Plan, Solution | None]:
    """The equation is far more accurate, but it cannot describe a map that jumps both ways."""
    plans = list[tuple[Plan, Solution | None]]()
    if routes.source.is_regular or routes.target.is_regular:
        with suppress(ConvergenceError):
            plans.append(routes.by_equation())
    if not plans or not plans[0][0].misplaced <= DOUBTFUL:
        plans.insert(0, (routes.on_grids(), None))
    return min(plans, key=lambda each: each[0].misplaced)
