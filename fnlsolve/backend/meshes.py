"""Operations on meshes for which Firedrake has no public function, or only a slow one.

| Function | Private part | For |
|---|---|---|
| ``share_locators`` | A mesh's ``_c_locator_cache`` | Speed |
| ``halved_at_vertex`` | The labels ``pyop2_*`` of a DMPlex, and ``cell_closure`` | Speed |
| ``refined_outside_hierarchy`` | A topology's ``__level_info__`` | Not changing the user's mesh |
| ``as_first_built`` | ``make_mesh_from_mesh_topology`` | Refining moved and curved meshes |
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TypeAlias

import firedrake as fd
import numpy as np
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP, make_mesh_from_mesh_topology
from firedrake.mg.utils import get_level, set_level
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import gathered
from fnlsolve.backend.petsc import inserted

# The type of a mesh's ``exterior_facets`` and ``interior_facets``.
FacetSet: TypeAlias = "fd.mesh._Facets"
# PETSc's name for the label of a DMPlex that holds the tags of the facets.
FACET_TAGS = "Face Sets"
# Our label for the cells that PETSc is to refine.
_MARKS = "fnlsolve_marks"
# The compiled code that locates points, by coordinate element and number of ranks, and then by
# tolerance.
_locators: dict[object, dict[float, object]] = {}


def share_locators(mesh: fd.MeshGeometry) -> None:
    """Let the mesh locate points with code that was generated for earlier meshes of its kind.

    Firedrake would generate the same code for each mesh, which takes as long as a small solve.
    """
    # Compiling is collective, so the ranks of a mesh must all know the same locators.
    if mesh.comm.size in (1, fd.COMM_WORLD.size):
        key = mesh.coordinates.ufl_element(), mesh.comm.size
        vars(mesh)["_c_locator_cache"] = _locators.setdefault(key, {})


def as_first_built(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """A new mesh on the same topology, with the straight, unmoved coordinates of its DMPlex."""
    return make_mesh_from_mesh_topology(mesh.topology, mesh.name)


def refined_outside_hierarchy(mesh: fd.MeshGeometry) -> fd.MeshGeometry:
    """Refine a mesh's DMPlex uniformly, as ``MeshHierarchy`` does, but leave no hierarchy behind.

    ``MeshHierarchy`` records itself on both meshes. That would take the given mesh out of any
    hierarchy of the user's own, and keep the finer mesh in memory for as long as the given one.
    """
    hierarchy, level = get_level(mesh)
    fine = fd.MeshHierarchy(mesh, 1)[1]
    for member in (mesh, fine):
        # With set_level(member, None, None), making a mixed space would fail.
        del member.topology.__level_info__
    if hierarchy is not None:
        set_level(mesh, hierarchy, level)
    return fine


def halved_at_vertex(mesh: fd.MeshGeometry, is_vertex: np.ndarray, times: int) -> fd.MeshGeometry:
    """Refine the cells of a mesh's DMPlex that touch one vertex, several times over.

    The result is that of repeated calls of ``refine_marked_elements``, which would build a mesh
    after each of them.

    Args:
        mesh: A mesh of simplices.
        is_vertex: For each of this rank's own cells and each corner, whether that is the vertex.
        times: How often to refine.
    """
    plex = mesh.topology_dm
    # A cell's closure begins with its corners. On a seam their own positions may differ.
    numbers = mesh.topology.cell_closure[: len(is_vertex), : is_vertex.shape[1]][is_vertex]
    first_vertex, _ = plex.getDepthStratum(0)
    position = gathered(mesh.comm, _vertex_positions(plex)[numbers - first_vertex])[0]
    for _ in range(times):
        plex = _refined_around(plex, position)
    return fd.Mesh(
        plex,
        reorder=False,
        distribution_parameters=DISTRIBUTION_PARAMETERS_NOOP,
        comm=mesh.comm,
        tolerance=mesh.tolerance,
    )


def _vertex_positions(plex: PETSc.DMPlex) -> np.ndarray:
    """The coordinates of this rank's vertices, as (vertex, axis)."""
    return plex.getCoordinatesLocal().array_r.reshape(-1, plex.getCoordinateDim())


def _refined_around(plex: PETSc.DMPlex, position: np.ndarray) -> PETSc.DMPlex:
    """Refine the cells that have a vertex at exactly this position."""
    (first_vertex, _), (_, end_of_cells) = plex.getDepthStratum(0), plex.getHeightStratum(0)
    plex.createLabel(_MARKS)
    for vertex in first_vertex + np.flatnonzero((_vertex_positions(plex) == position).all(axis=1)):
        star, _ = plex.getTransitiveClosure(vertex, useCone=False)
        for cell in star[star < end_of_cells]:
            plex.setLabelValue(_MARKS, cell, 1)
    with inserted("", {"dm_plex_transform_type": "refine_sbr"}), keeping_widest_cell(plex):
        fine = plex.adaptLabel(_MARKS)
    plex.removeLabel(_MARKS)
    # Firedrake sorts the points into owned ones and ghosts anew only if its labels are gone.
    for label in _MARKS, "pyop2_core", "pyop2_owned", "pyop2_ghost":
        fine.removeLabel(label)
    return fine


@contextmanager
def keeping_widest_cell(plex: PETSc.DMPlex) -> Iterator[None]:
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
