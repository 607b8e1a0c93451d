"""Evaluate a Function at given points, which Firedrake locates in the mesh.

Arrays of points are (point, axis). A function that takes a Function or a space must be called on
all ranks of its mesh.
"""

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from fnlsolve.backend.meshes import share_locators
from fnlsolve.backend.parallel import worst_place
from fnlsolve.errors import ProblemError, place
from fnlsolve.mesh.spaces import LAGRANGE, reference_basis

# The basis is tabulated for this many points at once.
BLOCK = 20_000


def probe(function: fd.Function, points: np.ndarray, tolerance: float | None = None) -> np.ndarray:
    """The values of a Function at points, with NaN at those outside the mesh.

    Args:
        function: The Function.
        points: This rank's points. They may lie in the cells of any rank.
        tolerance: How far outside a cell a point may lie, as a share of the cell. By default, the
            mesh's own tolerance.

    Returns:
        An array with a row for each point, and then the shape of the Function's values.
    """
    mesh = function.function_space().mesh()
    share_locators(mesh)
    points, usual = np.ascontiguousarray(points), mesh.tolerance  # Firedrake assumes that layout.
    try:
        if mesh.comm.size == 1 and function.ufl_element().family() in LAGRANGE:
            return _on_one_rank(function, points, tolerance)
        return fd.PointEvaluator(mesh, points, tolerance, "ignore", False).evaluate(function)
    finally:
        if mesh.tolerance != usual:  # Firedrake keeps the last tolerance that it was given.
            mesh.tolerance = usual


def _on_one_rank(function: fd.Function, points: np.ndarray, tolerance: float | None) -> np.ndarray:
    """``probe`` for a Lagrange element on one rank, from the basis on the reference cell.

    A PointEvaluator would build two meshes and two kernels, to send the points to their cells.
    """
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
    """The linear functional that evaluates a function, or one of its derivatives, at a point.

    Args:
        space: The scalar space of the function.
        point: The point, which is the same on all ranks.
        axis: The axis along which to differentiate, or None for the value itself.

    Returns:
        A weight for each of this rank's nodes. The weighted sum of the nodal values, over all
        ranks, is the value at the point.

    Raises:
        ProblemError: The point lies outside the mesh.
    """
    share_locators(space.mesh())
    cloud = fd.VertexOnlyMesh(space.mesh(), [point], missing_points_behaviour="ignore")
    there, test = fd.FunctionSpace(cloud, "DG", 0), fd.TestFunction(space)
    if not there.dim():
        raise ProblemError(f"The point of value_at, {place(point)}, lies outside the mesh.")
    unit = fd.Cofunction(there.dual())
    unit.dat.data_wo[:] = 1
    return fd.assemble(fd.interpolate(test if axis is None else test.dx(axis), unit)).dat.data_ro


def values_at(
    function: fd.Function, points: np.ndarray, name: str, tolerance: float | None = None
) -> np.ndarray:
    """The values of a Function at points that must all lie in its mesh.

    Args:
        function: The Function.
        points: This rank's points. They may lie in the cells of any rank.
        name: What to call the Function at the start of an error message.
        tolerance: As for ``probe``.

    Returns:
        An array with a row for each point, and then the shape of the Function's values.

    Raises:
        ProblemError: The points have another dimension than the mesh, a point lies outside it, or
            a value is not finite.
    """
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
    """Check the points that a user gave, and make an array of them.

    Args:
        points: One point, or a sequence of points. In one dimension a point may be a number.
        d: The dimension.

    Returns:
        The points as (point, axis), and whether a single point was given, not a sequence.

    Raises:
        ProblemError: Some point does not consist of d finite numbers.
    """
    try:
        array = np.array(points, dtype=float)
    except (TypeError, ValueError):
        raise ProblemError("Points must be numbers, with the same count for each point.") from None
    single = array.ndim == (0 if d == 1 else 1)
    if d == 1 and array.ndim <= 1:
        array = array.reshape(-1, 1)
    if not 1 <= array.ndim <= 2 or array.shape[-1] != d:
        raise ProblemError(f"Each point needs {d} finite coordinates; got shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ProblemError(f"Each point needs {d} finite coordinates, but one is NaN or infinite.")
    return array.reshape(-1, d), single


def probe_shared(function: fd.Function, points: np.ndarray) -> np.ndarray:
    """The values of a Function at points that are the same on all ranks, returned on each.

    A value is NaN if its point lies outside the mesh by more than a millionth of a cell.
    """
    comm = function.comm
    return comm.bcast(probe(function, points[: len(points) * (comm.rank == 0)], 1e-6))
