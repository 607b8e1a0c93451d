"""Whether a solution that must be convex can be so where the boundary is flat or re-entrant.

The equation is not tested on a Dirichlet boundary, so nothing else would notice a crease there.
"""

import numpy as np
from scipy.spatial import ConvexHull, KDTree

from fnlsolve.backend.parallel import extent, gathered, summed
from fnlsolve.checks.inspection import Inspection
from fnlsolve.checks.warnings import other_branch
from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.errors import place
from fnlsolve.mesh.geometry import Facets
from fnlsolve.mesh.points import probe_shared
from fnlsolve.symbolic.variables import variables

# Half the lengths of the chords, as shares of the domain's diameter.
REACHES = np.arange(1, 13) / 48
# U may rise above a chord by this share of its depth before discretisation cannot be the cause.
CREASE = 0.04
# Chords are laid at no more than this many places.
MOST_PLACES = 400


def creased_at_boundary(inspection: Inspection) -> str | None:
    d = inspection.dimension
    if not _must_be_convex(inspection) or inspection.geometry.is_convex:
        return None
    middles, tangents = _reentrant(inspection.geometry.whole_boundary)
    offsets = np.concatenate([[0], REACHES, -REACHES]) * inspection.spaces.diameter
    points = (middles[:, None] + offsets[:, None] * tangents[:, None]).reshape(-1, d)
    found = probe_shared(inspection.candidate.u, points)
    values = inspection.written.side * found.reshape(len(middles), len(offsets))
    rise = values[:, :1] - sum(np.split(values[:, 1:], 2, axis=1)) / 2
    # A chord ends where it first leaves the domain.
    rise = np.where(np.isfinite(np.cumsum(rise, axis=1)), rise, 0).max(axis=1)
    if rise.max(initial=0) <= CREASE * _depth(inspection) + inspection.noise:
        return None
    branch = inspection.problem.branch or "convex"
    return (
        f"the domain is not convex at {place(middles[rise.argmax()])}, and no {branch} solution "
        "has these boundary data there"
    )


def _depth(inspection: Inspection) -> float:
    """The range of U less its nearest plane, since a plane changes nothing in the equation."""
    comm, spaces, u = inspection.comm, inspection.spaces, inspection.candidate.u.dat.data_ro
    planes = np.column_stack(
        [(spaces.nodes - spaces.box[:, 0]) / np.ptp(spaces.box, axis=1), np.ones(len(u))]
    )
    products = summed(comm, planes.T @ np.column_stack([planes, u]))
    return extent(comm, u - planes @ np.linalg.solve(products[:, :-1], products[:, -1]))


def _reentrant(facets: Facets) -> tuple[np.ndarray, np.ndarray]:
    """Points just inside where two facets meet at a re-entrant angle, and a direction past each."""
    d = facets.corners.shape[2]
    joints = ((facets.corners.sum(axis=1, keepdims=True) - facets.corners) / (d - 1)).reshape(-1, d)
    tolerance = 1e-6 * facets.sizes.min() ** (1 / (d - 1))
    pairs = KDTree(joints, balanced_tree=False).query_pairs(tolerance, output_type="ndarray")
    first, second = (pairs // d).T
    turn = facets.normals[first] - facets.normals[second]
    bend = np.einsum("ij,ij->i", turn, facets.centres[second] - facets.centres[first])
    # Two sides of a slit meet without a bend.
    chosen = np.flatnonzero((bend > tolerance) & (np.linalg.norm(turn, axis=1) > 1e-6))
    chosen = chosen[:: 1 + len(chosen) // MOST_PLACES]
    middles = joints[pairs[chosen, 0]]
    inward = -(facets.normals[first] + facets.normals[second])[chosen]
    directions = turn[chosen] / np.linalg.norm(turn[chosen], axis=1, keepdims=True)
    return middles + 100 * tolerance * inward, directions


def concave_data(inspection: Inspection) -> str | None:
    """On a convex domain the boundary values must lie on their own lower convex hull."""
    if not _must_be_convex(inspection) or not inspection.geometry.is_convex:
        return None
    comm, u, d = inspection.comm, inspection.candidate.u.dat.data_ro, inspection.dimension
    nodes = inspection.inspector.boundary_vertices
    mine = np.column_stack([inspection.spaces.nodes[nodes], inspection.written.side * u[nodes]])
    rows = np.unique(gathered(comm, mine), axis=0)
    rows = rows[:: 1 + len(rows) // MOST_PLACES]
    size = extent(comm, u) + inspection.noise
    if np.ptp(rows[:, d]) <= CREASE * size:
        return None
    scaled = (rows - rows.mean(axis=0)) / [*np.ptp(rows[:, :d], axis=0), size]
    # A point far above gives the hull a volume even if the data are affine.
    planes = ConvexHull([*scaled, [*np.zeros(d), 9]], qhull_options="QJ").equations
    planes = planes[planes[:, d] < -1e-3]
    rise = ((scaled @ planes[:, :-1].T + planes[:, -1]) / planes[:, d]).min(axis=1)
    # If the exact solution is on the other branch, a warning says just that.
    if rise.max() <= CREASE or other_branch(inspection):
        return None
    branch = inspection.problem.branch or "convex"
    return (
        f"the boundary is flat at {place(rows[rise.argmax(), :d])}, and the data are not {branch} "
        f"along it, so no {branch} function has them"
    )


def _must_be_convex(inspection: Inspection) -> bool:
    structure, d = inspection.written.structure, inspection.dimension
    if structure is None or structure.order != d or structure.matrix != variables(d).M:
        return False
    kinds = {type(condition) for _, condition in inspection.conditions}
    return kinds == {Dirichlet} and not inspection.written.obstacles
