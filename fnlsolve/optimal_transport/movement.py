"""``move_mesh``: move a mesh's vertices so that its cells are small where a monitor is large.

The vertices first follow the optimal map, as in the Monge–Ampère mesh movement of Budd and
Williams. Gauss–Newton steps on the cells' masses then correct what that map cannot know.
"""

from collections.abc import Iterable
from numbers import Integral

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import gathered, on_first_rank
from fnlsolve.backend.progress import report
from fnlsolve.backend.progress_bar import with_progress
from fnlsolve.backend.tape import not_taped
from fnlsolve.equations.boundary import Neumann
from fnlsolve.equations.grids.bodies import crossings, grid_points
from fnlsolve.equations.grids.grid import Grid, grid_lookup
from fnlsolve.equations.problem import Problem
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.lookup import WholeFunction, WholeMesh
from fnlsolve.mesh.measures.gradient_recovery import recovered_gradient
from fnlsolve.mesh.parts import tag_of
from fnlsolve.mesh.soundness import fold, require_sound
from fnlsolve.mesh.spaces import (
    global_numbers,
    node_positions,
    require_mesh,
    sample,
    vector_space,
)
from fnlsolve.optimal_transport.constraints import BoundaryConstraints
from fnlsolve.optimal_transport.continuation import Stage, sharpened
from fnlsolve.optimal_transport.densities import Blurrable, SampledDensity
from fnlsolve.optimal_transport.equidistribution import Equidistributor
from fnlsolve.optimal_transport.maps import Mapping
from fnlsolve.optimal_transport.regions import of_mesh
from fnlsolve.solvers.nonlinear import NonlinearSolver
from fnlsolve.solvers.settings import Option, Settings
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.symbolic.variables import variables

# The optimal map sees the monitor blurred by this share of a cell. The correction sees it sharp.
BLUR = 0.15
# The user is warned of an equidistribution error above this.
POOR = 0.3
# With fixed parts or a domain that is not convex, the user is warned of an error above this.
POOR_IF_CONSTRAINED = 0.15
# If a curved mesh folds, its displacement is multiplied by this until it does not.
RETREAT = 0.8


@not_taped
@with_progress
def move_mesh(
    mesh: fd.MeshGeometry,
    monitor: Coefficient,
    *,
    fixed: Iterable[int | str] | int | str = (),
    **options: Option,
) -> fd.MeshGeometry:
    """Return a mesh with the same cells, tags and names, on which the monitor is equidistributed.

    Each cell's share of the monitor's mass becomes its former share of the volume. No cell is
    ever inverted: if that limits the movement, an ``AccuracyWarning`` says so.

    Args:
        mesh: The mesh to move. It is left as it is.
        monitor: A positive number, expression in x, Function, Grid or array.
        fixed: Tags or names of the boundary parts that must not move, or ``"on_boundary"``.
            Other boundary vertices slide, but for corners and the ends of tagged parts.
        options: The options of ``solve``, for the Monge–Ampère equation of the optimal map.

    Returns:
        A new mesh, with the moved vertices.

    Raises:
        ProblemError: The monitor is negative, not finite or zero everywhere, ``fixed`` names no
            part of the mesh, or the mesh or an option is wrong.

    >>> moved = fnl.move_mesh(mesh, 1 + 3 * x[0])
    >>> bool(moved.coordinates.dat.data_ro[:, 0].mean() > 0.55)
    True
    """
    settings = Settings.of(options)
    require_mesh(mesh, getattr(mesh, "geometric_dimension", 0))
    whole, comm = WholeMesh(mesh), mesh.comm
    geometry = whole.geometry
    require_sound(geometry)
    parts = _fixed_parts(fixed)
    tags = [tag_of(part, mesh) for part in parts if part != "on_boundary"]
    vertices = gathered(comm, global_numbers(geometry.vertex_space)[: mesh.cell_set.size])
    constraints = BoundaryConstraints(whole, vertices, tags, "on_boundary" in parts)
    detail = whole.finest_spacing / 8
    density = SampledDensity("monitor", monitor, of_mesh(whole), detail, whole.periodic).on_region()

    # At a re-entrant corner the optimal map is singular, and the correction alone does better.
    optimal = _optimal_displacement(whole, density, settings) if geometry.is_convex else None
    start = np.zeros((vertices.max() + 1, whole.dimension)) if optimal is None else optimal

    corrector = Equidistributor(whole, vertices, constraints, grid_lookup(density.grid(0)))
    report(comm, "Settling the cells.")
    best, error = on_first_rank(comm, lambda: corrector.equidistributed(corrector.untangled(start)))
    moved = _moved_mesh(whole, constraints, best.displacement)
    # The correction sees straight cells, so curved ones can still fold.
    while fold(Geometry(moved)):
        best = corrector.untangled(RETREAT * best.displacement)
        moved = _moved_mesh(whole, constraints, best.displacement)
        error = corrector.error(best)
    _warn_if_poor(error, bool(parts), geometry.is_convex)
    return moved


def _fixed_parts(fixed: Iterable[int | str] | int | str) -> list[int | str]:
    """The argument ``fixed`` as a list of tags and names."""
    parts = list(fixed) if isinstance(fixed, Iterable) and not isinstance(fixed, str) else [fixed]
    if not all(isinstance(part, str | Integral) for part in parts):
        raise ProblemError(f"fixed lists boundary tags or names, not {fixed!r}.")
    return parts


def _warn_if_poor(error: float, has_fixed_parts: bool, is_convex: bool) -> None:
    """Warn of a large equidistribution error, and name its likely cause."""
    if has_fixed_parts:
        limit, cause = POOR_IF_CONSTRAINED, "its fixed parts"
    elif not is_convex:
        limit, cause = POOR_IF_CONSTRAINED, "its domain, which is not convex"
    else:
        limit, cause = POOR, "its size"
    if error > limit:
        warn(
            AccuracyWarning(
                "The monitor had to be weakened so that no cell is inverted: the cells' masses "
                f"differ by {error:.0%} of their mean. The mesh is limited by {cause}. Use more "
                "cells, or a smoother monitor."
            )
        )


def _optimal_displacement(
    whole: WholeMesh, monitor: Blurrable, settings: Settings
) -> np.ndarray | None:
    """At each vertex, the ∇u for which m(x + ∇u) det(I + D²u) is constant, for the monitor m.

    The result is None if the monitor is constant, or if no stage of the continuation converged.
    """
    if monitor.is_constant:
        return None
    M, p, _, x = variables(whole.dimension)
    m, mesh = sp.Function("monitor"), whole.geometry.mesh
    sliding = Neumann(0) if len(whole.geometry.whole_boundary.cells) else None
    F = m(*(x + p)) * (sp.eye(whole.dimension) + M).det()
    problem = Problem(F, 1, boundary=sliding, parameters={m: monitor.grid(0)})
    solver, least_blur = NonlinearSolver(problem, mesh, settings), BLUR * whole.spacing

    def problem_at(blur: float) -> Problem:
        if blur == least_blur and monitor.is_resolved(least_blur):
            return problem
        return problem.with_parameters({m: monitor.grid(blur)})

    first_stage = Stage(np.ptp(whole.box, axis=1).max() / 2, None)
    state = sharpened(solver, problem_at, first_stage, least_blur).state
    if state is None:
        return None
    gradient = recovered_gradient(solver.spaces.function_of(state.u))
    if whole.periodic.any():
        return _periodic_displacement(whole, gradient)
    return gathered(mesh.comm, sample(whole.geometry.vertex_space, list(gradient)))


def _periodic_displacement(whole: WholeMesh, gradient: fd.Function) -> np.ndarray:
    """The vertices' displacement by the map x + ∇u, sheared so that the seams stay in place."""
    displacement = WholeFunction(gradient, "The map")

    def optimal(points: np.ndarray) -> np.ndarray:
        values, _ = displacement.read(points)
        return points + values

    mapped: Mapping = optimal
    for axis in np.flatnonzero(whole.periodic).tolist():
        mapped = _keeping_seam(mapped, whole, axis)
    vertices = gathered(whole.geometry.mesh.comm, node_positions(whole.geometry.vertex_space))
    return mapped(vertices) - vertices


def _keeping_seam(mapped: Mapping, whole: WholeMesh, axis: int) -> Mapping:
    """The map after a shear along the axis, which keeps volumes, and leads the seam onto itself."""
    across = np.eye(whole.dimension)[axis]
    along_seam = np.ceil(2 * np.ptp(whole.box, axis=1) / whole.spacing) + 1
    counts = np.where(across, 2, along_seam).astype(int)
    seam = grid_points(whole.box, counts).reshape(-1, whole.dimension)
    seam[:, axis] = whole.box[axis, 0]
    period = np.ptp(whole.box[axis]) * across
    # On the line through each point of the seam, bisect for the point that is mapped to the seam.
    preimages = crossings(lambda at: (mapped(at) - seam) @ across, seam - period, seam + period, 24)
    shear = grid_lookup(Grid(((preimages - seam) @ across).reshape(counts), whole.box))
    return lambda points: mapped(points + np.outer(shear(whole.wrapped(points).T)(-1), across))


def _moved_mesh(
    whole: WholeMesh, constraints: BoundaryConstraints, displacement: np.ndarray
) -> fd.MeshGeometry:
    """A new mesh with displaced vertices. The other nodes of curved cells follow linearly."""
    mesh, space, d = whole.geometry.mesh, whole.geometry.vertex_space, whole.dimension
    own_vertices, linear = (
        space.dof_dset.lgmap.indices[: space.dof_dset.size],
        vector_space(space, d),
    )
    shift, straight = fd.Function(linear), fd.Function(linear)
    shift.dat.data_wo[:] = displacement[own_vertices].reshape(shift.dat.data_ro.shape)
    coordinates = mesh.coordinates.copy(deepcopy=True)
    nodes = fd.FunctionSpace(mesh, coordinates.ufl_element().sub_elements[0])
    shifts = sample(nodes, list(shift))
    positions = coordinates.dat.data_ro.reshape(-1, d) + shifts
    if whole.curved is not whole.straight:
        # Nodes between the vertices of a curved boundary go back onto it.
        straight.dat.data_wo[:] = node_positions(space).reshape(straight.dat.data_ro.shape)
        on_chords = sample(nodes, list(straight))
        for piece in constraints.pieces:
            _, weights, distances = piece.nearest_facets(on_chords)
            is_between_vertices = weights.max(axis=1) < 1 - 1e-9
            slides = (distances <= whole.rounding) & is_between_vertices & shifts.any(axis=1)
            positions[slides] = piece.project((on_chords + shifts)[slides]).nearest
    coordinates.dat.data_wo[:] = positions.reshape(coordinates.dat.data_ro.shape)
    return fd.Mesh(coordinates)
