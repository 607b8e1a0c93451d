"""Move a mesh's vertices so that its cells are small where a monitor is large."""

from collections.abc import Iterable
from numbers import Integral

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import gathered, on_first_rank
from fnlsolve.backend.progress import report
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
from fnlsolve.optimal_transport.densities import Blurrable, Raster
from fnlsolve.optimal_transport.maps import Mapping
from fnlsolve.optimal_transport.regions import of_mesh
from fnlsolve.optimal_transport.settling import Settler
from fnlsolve.optimal_transport.sharpening import Blurred, sharpened
from fnlsolve.optimal_transport.walls import Walls
from fnlsolve.schemes.interface import State
from fnlsolve.solvers.nonlinear import NonlinearSolver
from fnlsolve.solvers.settings import Option, Settings
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.symbolic.variables import variables

# The map is found for a monitor blurred by this share of a cell. Settling sees the true one.
BLUR = 0.15
# The user is told of an equidistribution error above this.
POOR = 0.3
# Where walls are the likely cause, of one above this.
LIMITED = 0.15
# A curved mesh that folds is moved by this share as much.
RETREAT = 0.8


@not_taped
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
        monitor: A positive number, expression in x, Function, Grid or array.
        fixed: Tags or names of the boundary parts that must not move, or ``"on_boundary"``.
            Other boundary vertices slide, but for corners and the ends of tagged parts.
        options: Those of ``solve``.

    >>> moved = fnl.move_mesh(mesh, 1 + 3 * x[0])
    >>> bool(moved.coordinates.dat.data_ro[:, 0].mean() > 0.55)
    True
    """
    settings = Settings.of(options)
    require_mesh(mesh, getattr(mesh, "geometric_dimension", 0))
    whole, comm = WholeMesh(mesh), mesh.comm
    geometry = whole.geometry
    require_sound(geometry)
    parts = list(fixed) if isinstance(fixed, Iterable) and not isinstance(fixed, str) else [fixed]
    if not all(isinstance(part, str | Integral) for part in parts):
        raise ProblemError(f"fixed lists boundary tags or names, not {fixed!r}.")
    tags = [tag_of(part, mesh) for part in parts if part != "on_boundary"]
    vertices = gathered(comm, global_numbers(geometry.vertex_space)[: mesh.cell_set.size])
    walls, region = Walls(whole, vertices, tags, "on_boundary" in parts), of_mesh(whole)
    raster = Raster("monitor", monitor, region, whole.finest_spacing / 8, whole.periodic)
    density = raster.on_region()
    displacement = np.zeros((vertices.max() + 1, whole.dimension))
    # At a re-entrant corner the map is singular, and settling alone does better.
    if geometry.is_convex:
        displacement = _by_optimal_map(whole, density, settings, displacement)
    settler = Settler(whole, vertices, walls, grid_lookup(density.grid(0)))
    report(comm, "Settling the cells.")
    layout, error = on_first_rank(comm, lambda: settler.settled(settler.untangled(displacement)))
    moved = _moved(whole, walls, layout.displacement)
    while fold(Geometry(moved)):
        layout = settler.untangled(RETREAT * layout.displacement)
        moved, error = _moved(whole, walls, layout.displacement), settler.error(layout)
    cause = (
        "its fixed parts"
        if parts
        else None
        if geometry.is_convex
        else "its domain, which is not convex"
    )
    if error > (LIMITED if cause else POOR):
        warn(
            AccuracyWarning(
                "The monitor had to be weakened so that no cell is inverted: the cells' masses "
                f"differ by {error:.0%} of their mean. The mesh is limited by "
                f"{cause or 'its size'}. Use more cells, or a smoother monitor."
            )
        )
    return moved


def _by_optimal_map(
    whole: WholeMesh, monitor: Blurrable, settings: Settings, none: np.ndarray
) -> np.ndarray:
    """The ∇u at the vertices with m(x + ∇u) det(I + D²u) = constant."""
    if monitor.is_constant:
        return none
    (M, p, _, x), m, mesh = variables(whole.dimension), sp.Function("monitor"), whole.geometry.mesh
    sliding = Neumann(0) if len(whole.geometry.whole_boundary.cells) else None
    F = m(*(x + p)) * (sp.eye(whole.dimension) + M).det()
    problem = Problem(F, 1, boundary=sliding, parameters={m: monitor.grid(0)})
    search, finest = NonlinearSolver(problem, mesh, settings), BLUR * whole.spacing

    def problem_at(length: float) -> Problem:
        is_exact = length == finest and monitor.is_resolved(finest)
        return problem if is_exact else problem.with_parameters({m: monitor.grid(length)})

    _, state = sharpened(
        search, problem_at, Blurred(np.ptp(whole.box, axis=1).max() / 2, None), finest
    )
    if not isinstance(state, State):
        return none
    gradient = recovered_gradient(search.spaces.function_of(state.u))
    if not whole.periodic.any():
        return gathered(mesh.comm, sample(whole.geometry.vertex_space, list(gradient)))
    read = WholeFunction(gradient, "The map").read

    def optimal(points: np.ndarray) -> np.ndarray:
        return points + read(points)[0]

    mapped: Mapping = optimal
    for axis in np.flatnonzero(whole.periodic).tolist():
        mapped = _keeping_seam(mapped, whole, axis)
    vertices = gathered(mesh.comm, node_positions(whole.geometry.vertex_space))
    return mapped(vertices) - vertices


def _keeping_seam(mapped: Mapping, whole: WholeMesh, axis: int) -> Mapping:
    """The map after a shear along the axis, which keeps volumes, and leads the seam onto itself."""
    across = np.eye(whole.dimension)[axis]
    counts = np.where(across, 2, np.ceil(2 * np.ptp(whole.box, axis=1) / whole.spacing) + 1).astype(
        int
    )
    feet = grid_points(whole.box, counts).reshape(-1, whole.dimension)
    feet[:, axis], period = whole.box[axis, 0], np.ptp(whole.box[axis]) * across
    starts = crossings(lambda at: (mapped(at) - feet) @ across, feet - period, feet + period, 24)
    shear = grid_lookup(Grid(((starts - feet) @ across).reshape(counts), whole.box))
    return lambda points: mapped(points + np.outer(shear(whole.wrapped(points).T)(-1), across))


def _moved(whole: WholeMesh, walls: Walls, displacement: np.ndarray) -> fd.MeshGeometry:
    mesh, space, d = whole.geometry.mesh, whole.geometry.vertex_space, whole.dimension
    first, linear = space.dof_dset.lgmap.indices[: space.dof_dset.size], vector_space(space, d)
    shift, straight = fd.Function(linear), fd.Function(linear)
    shift.dat.data_wo[:] = displacement[first].reshape(shift.dat.data_ro.shape)
    coordinates = mesh.coordinates.copy(deepcopy=True)
    nodes = fd.FunctionSpace(mesh, coordinates.ufl_element().sub_elements[0])
    shifts, positions = sample(nodes, list(shift)), coordinates.dat.data_ro.reshape(-1, d)
    positions = positions + shifts
    if whole.curved is not whole.straight:
        # Nodes between the vertices of a curved wall go back onto it.
        straight.dat.data_wo[:] = node_positions(space).reshape(straight.dat.data_ro.shape)
        chords = sample(nodes, list(straight))
        for piece in walls.pieces:
            _, weights, gaps = piece.on_facets(chords)
            on_it = (gaps <= whole.rounding) & (weights.max(axis=1) < 1 - 1e-9) & shifts.any(axis=1)
            positions[on_it] = piece.nearest((chords + shifts)[on_it])[0]
    coordinates.dat.data_wo[:] = positions.reshape(coordinates.dat.data_ro.shape)
    return fd.Mesh(coordinates)
