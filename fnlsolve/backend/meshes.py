"""Operations on meshes for which Firedrake has no public function, or only a slow one.

Private parts:
- ``share_locators`` sets a mesh's ``_c_locator_cache``, for speed.
- ``refined_outside_hierarchy`` deletes a topology's ``__level_info__``, to leave a mesh unchanged.
- ``as_first_built`` calls ``make_mesh_from_mesh_topology``, which Firedrake does not export. Moved
  and curved meshes could not be refined without it.
"""

from typing import TypeAlias

import firedrake as fd
from firedrake.mesh import make_mesh_from_mesh_topology
from firedrake.mg.utils import get_level, set_level

# The type of a mesh's ``exterior_facets`` and ``interior_facets``.
FacetSet: TypeAlias = "fd.mesh._Facets"
# PETSc's name for the label of a DMPlex that holds the tags of the facets.
FACET_TAGS = "Face Sets"
# The compiled code that locates points, by coordinate element and number of ranks, and then by
# tolerance.
_locators: dict[object, dict[float, object]] = {}


def share_locators(mesh: fd.MeshGeometry) -> None:
    """Let the mesh locate points with code that was generated for earlier meshes of its kind.

    Firedrake would generate the same code for each mesh, at a cost that shows in small solves.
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
