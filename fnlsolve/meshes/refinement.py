"""Firedrake's refinement, made to keep moved and curved geometry and boundary names.

Firedrake refines the DMPlex, which knows only the straight mesh as it was first built.
"""

import firedrake as fd
import numpy as np
from firedrake.mesh import make_mesh_from_mesh_topology
from firedrake.mg.utils import get_level, set_level

from fnlsolve.errors import ProblemError
from fnlsolve.meshes.parts import boundary_names, name_boundaries
from fnlsolve.meshes.points import values_at
from fnlsolve.meshes.spaces import node_positions
from fnlsolve.parallel import everywhere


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
    return _with_geometry_of(mesh, straight, straight.refine_marked_elements(marks))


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
