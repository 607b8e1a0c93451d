"""Firedrake's refinement, made to keep moved and curved geometry and boundary names.

Firedrake refines the DMPlex, which knows only the straight mesh as it was first built.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP, make_mesh_from_mesh_topology
from firedrake.mg.utils import get_level, set_level
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import everywhere, gathered
from fnlsolve.backend.petsc import inserted
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.parts import boundary_names, name_boundaries
from fnlsolve.mesh.points import values_at
from fnlsolve.mesh.spaces import node_positions

_MARKS = "fnlsolve_marks"


def refine_uniformly(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    straight, (hierarchy, level) = _straight(mesh), get_level(mesh)
    fine = fd.MeshHierarchy(straight, 1)[1]
    # The user's mesh must stay in any hierarchy of their own, and in none of ours.
    for member in (mesh, fine):
        del member.topology.__level_info__
    if hierarchy is not None:
        set_level(mesh, hierarchy, level)
    return _with_geometry_of(mesh, straight, fine)


def is_refinable(mesh: fd.MeshGeometry) -> bool:
    """Refinement would lose discontinuous coordinates that are not the DMPlex's own."""
    return not mesh.coordinates.function_space().finat_element.is_dg() or _straight(mesh) is mesh


def require_locally_refinable(mesh: fd.MeshGeometry) -> None:
    if not mesh.ufl_cell().is_simplex:
        raise ProblemError(
            "Adaptivity needs intervals, triangles or tetrahedra: Firedrake cannot refine "
            "quadrilaterals locally. Use fnlsolve.convergence for uniform refinement."
        )


def refine_locally(mesh: fd.MeshGeometry, marked: np.ndarray) -> fd.MeshGeometry:
    straight = _straight(mesh)
    marks = fd.Function(fd.FunctionSpace(straight, "DG", 0))
    marks.dat.data_wo[:] = marked
    with _keeping_widest_cell(straight.topology_dm):
        fine = straight.refine_marked_elements(marks)
    return _with_geometry_of(mesh, straight, fine)


def refine_at_vertex(mesh: fd.MeshGeometry, is_vertex: np.ndarray, times: int) -> fd.MeshGeometry:
    """Halve the cells at one vertex so many times. ``is_vertex`` is by (cell, corner).

    Firedrake would build a mesh after each halving, which takes three times as long.
    """
    straight = _straight(mesh)
    plex = straight.topology_dm

    def vertex_positions() -> np.ndarray:
        return plex.getCoordinatesLocal().array_r.reshape(-1, mesh.geometric_dimension)

    # A cell's closure begins with its corners. On a seam their own positions may differ.
    numbers = straight.topology.cell_closure[: len(is_vertex), : is_vertex.shape[1]][is_vertex]
    point = gathered(mesh.comm, vertex_positions()[numbers - plex.getDepthStratum(0)[0]])[0]
    for _ in range(times):
        vertices = plex.getDepthStratum(0)[0] + np.flatnonzero(
            (vertex_positions() == point).all(axis=1)
        )
        plex.createLabel(_MARKS)
        for vertex in vertices:
            star = plex.getTransitiveClosure(vertex, useCone=False)[0]
            for cell in star[star < plex.getHeightStratum(0)[1]]:
                plex.setLabelValue(_MARKS, cell, 1)
        with inserted("", {"dm_plex_transform_type": "refine_sbr"}), _keeping_widest_cell(plex):
            coarse, plex = plex, plex.adaptLabel(_MARKS)
        coarse.removeLabel(_MARKS)
        # Firedrake sorts the points into owned ones and ghosts anew only if these are gone.
        for label in _MARKS, "pyop2_core", "pyop2_owned", "pyop2_ghost":
            plex.removeLabel(label)
    fine = fd.Mesh(
        plex,
        reorder=False,
        distribution_parameters=DISTRIBUTION_PARAMETERS_NOOP,
        comm=mesh.comm,
        tolerance=mesh.tolerance,
    )
    return _with_geometry_of(mesh, straight, fine)


@contextmanager
def _keeping_widest_cell(plex: PETSc.DMPlex) -> Iterator[None]:
    """On a periodic mesh a wider cell crosses the seam. PETSc halves that width, as if for all."""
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
    straight = make_mesh_from_mesh_topology(mesh.topology, mesh.name)
    same = np.array_equal(straight.coordinates.dat.data_ro, mesh.coordinates.dat.data_ro)
    return mesh if everywhere(mesh.comm, same) else straight


def _with_geometry_of(
    mesh: fd.MeshGeometry, straight: fd.MeshGeometry, fine: fd.MeshGeometry
) -> fd.MeshGeometry:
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
