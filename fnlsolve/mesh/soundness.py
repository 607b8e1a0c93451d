"""Check that a mesh is the domain that it looks like: no folds, overlaps, hanging nodes or seams.

The last three all put a boundary facet where there is no boundary. So a probe just inside each
boundary facet must lie in one cell, and a probe just outside in none.
"""

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from fnlsolve.backend.parallel import gathered, worst_place
from fnlsolve.errors import ProblemError, warn
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.spaces import Quadrature, sample

# A probe lies this share of a cell from its facet: more than rounding, and less than any real gap.
PROBE_DEPTH = 1e-4
# Weights for a facet's corners that put its probe on no line of a regular mesh.
ASKEW = np.array([0.43, 0.34, 0.23])


def require_sound(geometry: Geometry) -> None:
    """Refuse a mesh that is not the domain that it looks like, and warn of a seam.

    Raises:
        ProblemError: The mesh is folded, or has overlapping cells or hanging nodes.
    """
    if where := fold(geometry):
        raise ProblemError(
            f"The mesh is folded: cells overlap or are inside out, as at {where}. Mesh the domain "
            "again, or move its vertices less."
        )
    facets, comm = geometry.whole_boundary, geometry.comm
    if not len(facets.cells):
        return
    weights = ASKEW[: facets.corners.shape[1]]
    points = np.einsum("j,ijk->ik", weights / weights.sum(), facets.corners)
    inward = PROBE_DEPTH * (facets.cell_centres - points)
    counts = geometry.cells_around(np.concatenate([points + inward, points - inward]))
    inside, outside = np.split(sum(comm.allgather(counts)), 2)
    if where := worst_place(comm, inside > 1, points):
        raise ProblemError(
            f"Cells of the mesh overlap, as at {where}. In Gmsh, cut or fuse the overlapping "
            "shapes, for example with BooleanFragments."
        )
    tags = tuple(geometry.mesh.exterior_facets.unique_markers)
    # A slit that has a tag is meant.
    has_tag = gathered(comm, geometry.boundary_facets_with(tags))
    is_false = (outside > 0) & ~has_tag
    if not is_false.any():
        return
    # Along a seam each false boundary facet has a twin at the same place. At a hanging node not.
    distances, _ = KDTree(facets.centres, balanced_tree=False).query(facets.centres, k=2)
    _, to_nearest_other = distances.T
    has_twin = to_nearest_other <= 10 * np.linalg.norm(inward, axis=1)
    if where := worst_place(comm, is_false & ~has_twin, points):
        raise ProblemError(
            f"The mesh has hanging nodes: cells that touch do not share their facets, as at "
            f"{where}. Make it conforming; in Gmsh, with Coherence. If a slit is meant, tag it."
        )
    where = worst_place(comm, is_false, points)
    warn(
        f"The mesh has a seam, as at {where}, which acts as a boundary. "
        "fnlsolve.read_mesh closes seams. If a slit is meant, tag it."
    )


def fold(geometry: Geometry) -> str | None:
    """A place where the mesh folds over itself, as text for a message. None if there is none."""
    one, other = geometry.inner_facets()
    same_side = np.einsum("ij,ij->i", one.normals, other.normals) >= 0
    where, mesh = worst_place(geometry.comm, same_side, one.centres), geometry.mesh
    if where or (mesh.ufl_cell().is_simplex and mesh.coordinates.ufl_element().degree() == 1):
        return where
    # A cell that is not affine can fold within itself.
    rule = Quadrature(mesh, 4)
    volumes = rule.by_cell(sample(rule.space, [fd.det(fd.Jacobian(mesh))])[:, 0])
    folded = volumes.min(axis=1) * volumes.max(axis=1) <= 0
    return worst_place(geometry.comm, folded, geometry.centres[: len(folded)])
