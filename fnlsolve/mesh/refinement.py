"""Refine a mesh, and keep its boundary names and its moved or curved geometry.

Firedrake refines the DMPlex, which knows only the straight mesh as it was first built. So each
function here
1. recovers that straight mesh,
2. refines it, and
3. moves the new nodes by the map that takes the straight mesh to the given one.

The given mesh is left as it was. Local refinement is PETSc's skeleton-based refinement, after
Plaza and Carey, which also splits as many neighbours as keep the mesh conforming.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.backend.meshes import as_first_built, refined_outside_hierarchy
from fnlsolve.backend.parallel import everywhere, gathered
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.parts import boundary_names, name_boundaries
from fnlsolve.mesh.points import values_at
from fnlsolve.mesh.spaces import node_positions


def is_refinable(mesh: fd.MeshGeometry) -> bool:
    """Whether refinement can keep the mesh's geometry.

    It cannot if the coordinates are discontinuous and differ from those of the DMPlex, as on a
    periodic mesh that was stretched or loaded from a checkpoint.
    """
    return not mesh.coordinates.function_space().finat_element.is_dg() or _straight(mesh) is mesh


def require_locally_refinable(mesh: fd.MeshGeometry) -> None:
    """Raise ProblemError unless the cells are simplices, which local refinement needs."""
    if not mesh.ufl_cell().is_simplex:
        raise ProblemError(
            "Adaptivity needs intervals, triangles or tetrahedra: Firedrake cannot refine "
            "quadrilaterals locally. Use fnlsolve.convergence for uniform refinement."
        )


def refine_uniformly(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """A new mesh in which every edge is halved.

    Raises:
        ProblemError: The mesh fails ``is_refinable``.
    """
    straight = _straight(mesh)
    return _with_geometry_of(mesh, straight, refined_outside_hierarchy(straight))


def refine_locally(mesh: fd.MeshGeometry, marked: np.ndarray) -> fd.MeshGeometry:
    """A new mesh in which the marked cells are refined.

    Args:
        mesh: A mesh of simplices.
        marked: For each of this rank's own cells, whether to refine it, or how many times.

    Raises:
        ProblemError: The mesh fails ``is_refinable``.
    """
    straight = _straight(mesh)
    return _with_geometry_of(mesh, straight, _split(straight, marked))


def refined(mesh: fd.MeshGeometry, cells: np.ndarray) -> fd.MeshGeometry:
    """The mesh with the marked cells refined, or with all refined if they are not simplices.

    ``cells`` is as ``marked`` in ``refine_locally``.
    """
    # Firedrake's uniform refinement flattens the tetrahedra of a box, with five times the error.
    is_uniform = everywhere(mesh.comm, (cells == 1).all()) and mesh.geometric_dimension < 3
    if is_uniform or not mesh.ufl_cell().is_simplex:
        return refine_uniformly(mesh)
    return refine_locally(mesh, cells)


def refine_at_vertex(mesh: fd.MeshGeometry, is_vertex: np.ndarray, times: int) -> fd.MeshGeometry:
    """A new mesh that is graded towards one vertex, by halving the cells there again and again.

    Args:
        mesh: A mesh of simplices.
        is_vertex: For each of this rank's own cells and each corner, whether that is the vertex.
        times: How often to halve the cells.

    Raises:
        ProblemError: The mesh fails ``is_refinable``.
    """
    fine = straight = _straight(mesh)
    vertex = gathered(mesh.comm, _plex_corners(straight)[is_vertex])[0]
    for _ in range(times):
        fine = _split(fine, (_plex_corners(fine) == vertex).all(axis=2).any(axis=1))
    return _with_geometry_of(mesh, straight, fine)


def _plex_corners(mesh: fd.MeshGeometry) -> np.ndarray:
    """The DMPlex's positions of the corners of this rank's own simplices, as (cell, corner, axis).

    A vertex on a periodic seam has one position here, but several in the mesh's coordinates.
    """
    plex, d = mesh.topology_dm, mesh.geometric_dimension
    first_vertex, _ = plex.getDepthStratum(0)
    # A cell's closure begins with its corners.
    vertices = mesh.cell_closure[: mesh.cell_set.size, : d + 1] - first_vertex
    return plex.getCoordinatesLocal().array_r.reshape(-1, d)[vertices]


def _split(straight: fd.MeshGeometry, marked: np.ndarray) -> fd.MeshGeometry:
    """Refine the marked cells of a straight mesh, or all if it is periodic and very coarse."""
    widest, _, period = straight.topology_dm.getPeriodicity()
    # With three cells round a period, PETSc could not tell which of them cross the seam.
    if np.any((3 * widest >= period) & (period > 0)):
        return refined_outside_hierarchy(straight)
    marks = fd.Function(fd.FunctionSpace(straight, "DG", 0))
    marks.dat.data_wo[:] = marked > 0 if np.any(period > 0) else marked
    with _keeping_widest_cell(straight.topology_dm):
        return straight.refine_marked_elements(marks)


@contextmanager
def _keeping_widest_cell(plex: PETSc.DMPlex) -> Iterator[None]:
    """Keep a periodic DMPlex's greatest width of a cell through one local refinement in the block.

    PETSc takes any wider cell to cross the seam. It halves that width at each refinement, as if all
    cells were refined, so the width is doubled beforehand.
    """
    widest, *box = plex.getPeriodicity()
    if widest is not None:
        plex.setPeriodicity(2 * widest, *box)
    try:
        yield
    finally:
        if widest is not None:
            plex.setPeriodicity(widest, *box)


def _straight(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """The mesh as its DMPlex has it: mesh itself, unless it was moved or curved."""
    straight = as_first_built(mesh)
    same = np.array_equal(straight.coordinates.dat.data_ro, mesh.coordinates.dat.data_ro)
    return mesh if everywhere(mesh.comm, same) else straight


def _with_geometry_of(
    mesh: fd.MeshGeometry, straight: fd.MeshGeometry, fine: fd.MeshGeometry
) -> fd.MeshGeometry:
    """Give ``fine``, a refinement of ``straight``, the boundary names and geometry of ``mesh``."""
    name_boundaries(fine, boundary_names(mesh))
    if straight is mesh:
        return fine
    if mesh.coordinates.function_space().finat_element.is_dg():
        raise ProblemError(
            "This mesh has discontinuous coordinates of its own, as a stretched or loaded "
            "periodic mesh has, and refining would lose them. Build each mesh yourself "
            "and pass the list to fnlsolve.convergence."
        )
    element = mesh.coordinates.ufl_element()
    coarse_map = fd.Function(fd.FunctionSpace(straight, element))
    coarse_map.dat.data_wo[:] = mesh.coordinates.dat.data_ro
    fine_map = fd.Function(fd.FunctionSpace(fine, element))
    nodes = node_positions(fd.FunctionSpace(fine, element.sub_elements[0]))
    moved = values_at(coarse_map, nodes, "The mesh's geometry")
    fine_map.dat.data_wo[:] = moved.reshape(fine_map.dat.data_ro.shape)
    return fd.Mesh(fine_map)
