"""Read a Function at given points, which Firedrake locates."""

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fnlsolve.backend.parallel import worst_place
from fnlsolve.errors import ProblemError, place
from fnlsolve.mesh.spaces import LAGRANGE, reference_basis

# Firedrake would generate the same code for each mesh, which takes as long as a small solve.
_locators: dict[object, dict[float, object]] = {}
# The basis is tabulated for this many points at once.
BLOCK = 20_000


def probe(function: fd.Function, points: np.ndarray, tolerance: float | None = None) -> np.ndarray:
    """Values at points that may differ from rank to rank; NaN outside the mesh.

    The tolerance is how far outside a cell a point may lie, as a share of the cell.
    """
    mesh = function.function_space().mesh()
    _share_locators(mesh)
    points, usual = np.ascontiguousarray(points), mesh.tolerance  # Firedrake assumes that layout.
    try:
        if mesh.comm.size == 1 and function.ufl_element().family() in LAGRANGE:
            return _on_one_rank(function, points, tolerance)
        return fd.PointEvaluator(mesh, points, tolerance, "ignore", False).evaluate(function)
    finally:
        if mesh.tolerance != usual:
            mesh.tolerance = usual


def _on_one_rank(function: fd.Function, points: np.ndarray, tolerance: float | None) -> np.ndarray:
    """A PointEvaluator builds two meshes and two kernels, to send the points to their cells."""
    space = function.function_space()
    cells, local, _ = space.mesh().locate_cells_ref_coords_and_dists(points, tolerance)
    known = function.dat.data_ro.reshape(-1, space.value_size)
    result, found = np.full((len(points), space.value_size), np.nan), np.flatnonzero(cells >= 0)
    for first in range(0, len(found), BLOCK):
        rows = found[first : first + BLOCK]
        values = known[space.cell_node_map().values[cells[rows]]]
        result[rows] = np.einsum("bn,nbe->ne", reference_basis(space, local[rows]), values)
    return result.reshape(-1, *function.ufl_shape)


def point_row(space: fd.FunctionSpace, point: tuple[float, ...], axis: int | None) -> np.ndarray:
    """What gives, from this rank's nodal values, its part of a function or a slope at a point."""
    _share_locators(space.mesh())
    cloud = fd.VertexOnlyMesh(space.mesh(), [point], missing_points_behaviour="ignore")
    there, test = fd.FunctionSpace(cloud, "DG", 0), fd.TestFunction(space)
    if not there.dim():
        raise ProblemError(f"The point of value_at, {place(point)}, lies outside the mesh.")
    unit = fd.Cofunction(there.dual())
    unit.dat.data_wo[:] = 1
    return fd.assemble(fd.interpolate(test if axis is None else test.dx(axis), unit)).dat.data_ro


def _share_locators(mesh: fd.MeshGeometry) -> None:
    # Compiling is collective, so the ranks of a mesh must all know the same locators.
    if mesh.comm.size in (1, fd.COMM_WORLD.size):
        key = mesh.coordinates.ufl_element(), mesh.comm.size
        vars(mesh)["_c_locator_cache"] = _locators.setdefault(key, {})


def values_at(
    function: fd.Function, points: np.ndarray, name: str, tolerance: float | None = None
) -> np.ndarray:
    """The same, but a point outside the mesh is an error."""
    mesh = function.function_space().mesh()
    if mesh.geometric_dimension != points.shape[1]:
        raise ProblemError(f"{name} lives on a mesh of dimension {mesh.geometric_dimension}.")
    values = probe(function, points, tolerance)
    missing = ~np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    if where := worst_place(mesh.comm, missing, points):
        raise ProblemError(
            f"{name} is not finite at {where}, or its mesh does not cover that point."
        )
    return values


def as_points(points: ArrayLike, d: int) -> tuple[np.ndarray, bool]:
    """An array with a row a point, and whether just one point was given."""
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError("Points must be numbers, with the same count for each point.") from None
    single = array.ndim == (0 if d == 1 else 1)
    if d == 1 and array.ndim <= 1:
        array = array.reshape(-1, 1)
    if not 1 <= array.ndim <= 2 or array.shape[-1] != d or not np.isfinite(array).all():
        raise ProblemError(f"Each point needs {d} finite coordinates; got shape {array.shape}.")
    return array.reshape(-1, d), single


def probe_shared(function: fd.Function, points: np.ndarray) -> np.ndarray:
    """Values at points that every rank has; NaN outside the mesh."""
    comm = function.comm
    return comm.bcast(probe(function, points[: len(points) * (comm.rank == 0)], 1e-6))
