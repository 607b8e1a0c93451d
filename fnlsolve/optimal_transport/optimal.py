"""``transport``: the optimal map between two densities, for the squared distance."""

from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fnlsolve.backend.progress_bar import with_progress
from fnlsolve.backend.tape import not_taped, untaped_property
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.io.writing import PathLike
from fnlsolve.mesh.lookup import WholeMesh
from fnlsolve.mesh.points import as_points
from fnlsolve.mesh.soundness import require_sound
from fnlsolve.mesh.spaces import node_positions, require_mesh
from fnlsolve.optimal_transport.densities import SampledDensity
from fnlsolve.optimal_transport.regions import RegionLike, of_mesh, region_of
from fnlsolve.optimal_transport.routes import FlooredPotential, OptimalMap, Routes
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.results.solution import Solution
from fnlsolve.solvers.settings import Option, Settings
from fnlsolve.symbolic.aliases import Coefficient

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# The grids are tried if the equation's map misplaces mass by more than this share of its spread.
TRY_GRIDS = 0.025
# The user is warned if the best map misplaces mass by more than this share of its spread.
MISPLACED = 0.05


class TransportMap:
    """The optimal map from a source to a target density, as ``transport`` returns it.

    Attributes:
        distance: The 2-Wasserstein distance, with both masses scaled to 1.
        is_inverse: Whether the gradient of ``solution`` is the map from the target to the source.
    """

    def __init__(self, routes: Routes, optimal: OptimalMap) -> None:
        self.distance, self.is_inverse = optimal.distance, routes.is_inverse
        self._routes, self._map, self._domain = routes, optimal, routes.mesh

    @property
    def solution(self) -> Solution:
        """The convex potential of the Monge–Ampère equation. Its mesh may be one of a convex hull.

        Its gradient is the map, or the inverse map if ``is_inverse``. If the map was found on
        grids, the potential is solved for when it is first asked for, with a ``floor``.

        Raises:
            ConvergenceError: That solve failed.
        """
        return self._map.solution or self._floored.solution

    @untaped_property
    def potential(self) -> fd.Function:
        """The convex Function on the source's mesh whose gradient is the map. Its mean is zero."""
        mesh = self._domain.geometry.mesh
        potential = fd.Function(fd.FunctionSpace(mesh, "CG", self._routes.settings.degree))
        potential.rename("potential")
        potential.dat.data_wo[:] = self._map.potential(node_positions(potential.function_space()))
        potential -= fd.assemble(potential * fd.dx) / fd.assemble(1 * fd.dx(mesh))
        return potential

    @property
    def floor(self) -> float:
        """The share of each mass that was spread evenly to solve for ``solution``.

        It is 0 unless the map was found on grids. Asking for it then solves for ``solution``.

        Raises:
            ConvergenceError: That solve failed.
        """
        return 0.0 if self._map.solution else self._floored.floor

    @cached_property
    def _floored(self) -> FlooredPotential:
        return self._routes.with_floor()

    def at(self, points: ArrayLike) -> np.ndarray | float:
        """Return the images of points of the source under the map.

        Args:
            points: One point, or n points with a row each. In 1D also a number or a flat list.

        Returns:
            The images, in the shape of ``points``. In 1D a number gives a number.

        Raises:
            ProblemError: The points have the wrong shape, or one lies outside the source's mesh.
        """
        array, single = as_points(points, self._domain.dimension)
        self._domain.require_near(array, "A point lies outside the source's mesh")
        images = self._map.forward(array)
        if self._domain.dimension == 1 and np.ndim(points) < 2:
            return float(images[0, 0]) if single else images[:, 0]
        return images[0] if single else images

    def plot(self, path: PathLike | None = None) -> "Figure | None":
        """Draw the map, and the densities on the way from the source to the target.

        Args:
            path: A file in which to save the picture, if any.

        Returns:
            The Matplotlib figure. Under MPI, ranks other than the first get None.

        Raises:
            ProblemError: The file cannot be written.
        """
        from fnlsolve.io.pictures import transport  # Matplotlib takes long to import.

        source, target = self._routes.source, self._routes.target
        particles = (
            transport.carried(source.measure, self._map.forward),
            transport.carried(target.measure, self._map.backward),
        )
        lines = transport.grid_lines(source.points, source.masses > 0, self._map.forward)
        return transport.overview(particles, lines, self._domain.geometry.comm, path)

    def __repr__(self) -> str:
        title = f"Optimal transport, distance {self.distance:.6g}."
        if self._map.solution is None:
            return f"{title} The map may jump both ways, so it was found on grids."
        which = "the inverse map" if self.is_inverse else "the map"
        return f"{title} The potential of {which}:\n{self.solution}"


@not_taped
@with_progress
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
        source: The density that is moved: a number, an expression in x, a Function, a Grid, an
            array over the region's bounding box, or an image's path. It may have any mass, and may
            vanish or jump.
        target: The density that it becomes, in any of the forms that ``source`` may have.
        onto: The target's region: a mesh, a polygon's vertices, or an expression in x that is
            negative inside. By default the mesh's own domain.
        options: The options of ``solve``, for the Monge–Ampère equation.

    Returns:
        A ``TransportMap``, with the ``distance`` and the map's values ``at`` any points. If the map
        misplaces much mass, there is also an ``AccuracyWarning``.

    Raises:
        ProblemError: A density is negative, not finite or zero everywhere, the target's region is
            empty or unbounded, the mesh is periodic, or an option is wrong.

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
    sampled_source = SampledDensity("source", source, region, detail)
    sampled_target = SampledDensity("target", target, onto_region, scale * detail)
    routes = Routes(whole, sampled_source, sampled_target, settings)
    best = _best_map(routes)
    if not best.misplaced <= MISPLACED:
        warn(
            AccuracyWarning(
                f"The map misplaces mass by about {best.misplaced:.0%} of its spread. The mesh is "
                "too coarse for these densities."
            )
        )
    if (distance := routes.between_histograms()) is not None:
        best = best._replace(distance=distance)
    return TransportMap(routes, best)


def _best_map(routes: Routes) -> OptimalMap:
    """The equation's map if that is good, and otherwise the one that misplaces least mass.

    The equation is far more accurate, but it cannot describe a map that jumps both ways.
    """
    by_equation = None
    if routes.source.is_regular or routes.target.is_regular:
        with suppress(ConvergenceError):
            by_equation = routes.by_equation()
    if by_equation is None:
        return routes.on_grids()
    if by_equation.misplaced <= TRY_GRIDS:
        return by_equation
    return min(routes.on_grids(), by_equation, key=lambda each: each.misplaced)
