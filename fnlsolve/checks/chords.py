"""Check that a convex function can take the Dirichlet data of a Monge–Ampère problem.

A convex function lies below its chords. The data may forbid that where the boundary is flat or
re-entrant. The equation is not tested on a Dirichlet boundary, so no other check would notice the
crease that U then has. On the concave branch, all this applies to −U.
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
HALF_LENGTHS = np.arange(1, 13) / 48
# U may rise above a chord by this share of its depth before discretisation cannot be the cause.
CREASE = 0.04
# Chords are laid at no more than this many places.
MOST_PLACES = 400


def creased_at_boundary(inspection: Inspection) -> str | None:
    """The fault that U rises above a chord that passes a re-entrant corner, or None."""
    if not _must_be_convex(inspection) or inspection.geometry.is_convex:
        return None
    middles, tangents = _reentrant(inspection.geometry.whole_boundary)
    offsets = np.concatenate([[0], HALF_LENGTHS, -HALF_LENGTHS]) * inspection.spaces.diameter
    points = middles[:, None] + offsets[:, None] * tangents[:, None]
    probed = probe_shared(inspection.candidate.u, points.reshape(-1, inspection.dimension))
    values = inspection.written.side * probed.reshape(len(middles), len(offsets))
    at_middle, ahead, behind = np.split(values, [1, 1 + len(HALF_LENGTHS)], axis=1)
    rise = at_middle - (ahead + behind) / 2
    # A chord ends where it first leaves the domain, outside which the values are NaN.
    is_inside = np.isfinite(np.cumsum(rise, axis=1))
    rise = np.where(is_inside, rise, 0).max(axis=1)
    if rise.max(initial=0) <= CREASE * _depth(inspection) + inspection.noise:
        return None
    branch = inspection.problem.branch or "convex"
    return (
        f"the domain is not convex at {place(middles[rise.argmax()])}, and no {branch} solution "
        "has these boundary data there"
    )


def _depth(inspection: Inspection) -> float:
    """The range of U less its least-squares plane. A plane changes nothing in the equation."""
    comm, spaces, u = inspection.comm, inspection.spaces, inspection.candidate.u.dat.data_ro
    low, high = spaces.box.T
    basis = np.column_stack([(spaces.nodes - low) / (high - low), np.ones(len(u))])
    normal_equations = summed(comm, basis.T @ np.column_stack([basis, u]))
    gram, moments = normal_equations[:, :-1], normal_equations[:, -1]
    return extent(comm, u - basis @ np.linalg.solve(gram, moments))


def _reentrant(facets: Facets) -> tuple[np.ndarray, np.ndarray]:
    """Points just inside where two facets meet at a re-entrant angle, and a direction past each."""
    d = facets.corners.shape[2]
    # A facet has d joints with others: its ends in 2D, and the middles of its edges in 3D.
    joints = ((facets.corners.sum(axis=1, keepdims=True) - facets.corners) / (d - 1)).reshape(-1, d)
    tolerance = 1e-6 * facets.sizes.min() ** (1 / (d - 1))
    pairs = KDTree(joints, balanced_tree=False).query_pairs(tolerance, output_type="ndarray")
    first, second = (pairs // d).T
    turn = facets.normals[first] - facets.normals[second]
    bend = np.einsum("ij,ij->i", turn, facets.centres[second] - facets.centres[first])
    # Two sides of a slit meet without a bend.
    chosen = np.flatnonzero((bend > tolerance) & (np.linalg.norm(turn, axis=1) > 1e-6))
    chosen = chosen[:: 1 + len(chosen) // MOST_PLACES]
    first_joints, _ = pairs[chosen].T
    middles = joints[first_joints]
    inward = -(facets.normals[first] + facets.normals[second])[chosen]
    directions = turn[chosen] / np.linalg.norm(turn[chosen], axis=1, keepdims=True)
    return middles + 100 * tolerance * inward, directions


def concave_data(inspection: Inspection) -> str | None:
    """The fault that the data are not convex along a flat part of the boundary, or None.

    On a convex domain, the boundary values of a convex function lie on their own lower convex hull.
    """
    if not _must_be_convex(inspection) or not inspection.geometry.is_convex:
        return None
    comm, u, d = inspection.comm, inspection.candidate.u.dat.data_ro, inspection.dimension
    nodes = inspection.inspector.boundary_vertices
    mine = np.column_stack([inspection.spaces.nodes[nodes], inspection.written.side * u[nodes]])
    graph = np.unique(gathered(comm, mine), axis=0)
    graph = graph[:: 1 + len(graph) // MOST_PLACES]
    points, data = graph[:, :d], graph[:, d]
    size = extent(comm, u) + inspection.noise
    if np.ptp(data) <= CREASE * size:
        return None
    rise = _above_lower_hull((graph - graph.mean(axis=0)) / [*np.ptp(points, axis=0), size])
    # If the exact solution is on the other branch, a warning says just that.
    if rise.max() <= CREASE or other_branch(inspection):
        return None
    branch = inspection.problem.branch or "convex"
    return (
        f"the boundary is flat at {place(points[rise.argmax()])}, and the data are not {branch} "
        f"along it, so no {branch} function has them"
    )


def unattainable_data(inspection: Inspection) -> str | None:
    """A warning that a monotone solution must leave its Dirichlet data to be convex, or None."""
    if not inspection.candidate.is_monotone:
        return None
    if fault := concave_data(inspection) or creased_at_boundary(inspection):
        return (
            f"The Dirichlet data cannot be attained: {fault}. U is the viscosity solution, which "
            "leaves them. It is right only from the first node inside the domain on."
        )
    return None


def _above_lower_hull(graph: np.ndarray) -> np.ndarray:
    """The height of each row (x, value) above the rows' lower convex hull. All are of order 1."""
    d = graph.shape[1] - 1
    # A point far above gives the hull a volume even if the data are affine.
    apex = [*np.zeros(d), 9]
    planes = ConvexHull([*graph, apex], qhull_options="QJ").equations
    normals, offsets = planes[:, :-1], planes[:, -1]
    upward = normals[:, d]
    is_lower = upward < -1e-3
    return ((graph @ normals[is_lower].T + offsets[is_lower]) / upward[is_lower]).min(axis=1)


def _must_be_convex(inspection: Inspection) -> bool:
    """Whether the problem is det D²u = f with Dirichlet data alone, and without obstacles."""
    structure, d = inspection.written.structure, inspection.dimension
    if structure is None or structure.order != d or structure.matrix != variables(d).M:
        return False
    kinds = {type(condition) for _, condition in inspection.conditions}
    return kinds == {Dirichlet} and not inspection.may_be_held
