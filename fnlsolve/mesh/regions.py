"""Find the nodes of the regions and the points that have Dirichlet data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp
from sympy.core.relational import Relational
from ufl import H1

from fnlsolve.backend.parallel import gathered, largest, smallest, total, worst_place
from fnlsolve.equations.places import Point, Region
from fnlsolve.equations.problem import Problem
from fnlsolve.equations.structure.written import written_form
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data.fields import values_anywhere
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.parts import BoundaryPart
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.variables import multiplicities, pack, state_symbols, variables

# A node is on a region's edge if moving it by this share of the domain would change its side.
ROUNDING = 1e-11
# A point is taken to be a node if it is within this share of the spacing of the nodes from it.
AT_NODE = 1e-4


@dataclass(frozen=True, eq=False)
class NodeSet:
    """The nodes at which a region or a point gives U its value.

    Attributes:
        spaces: The spaces on the mesh.
        place: The region or the point.
        nodes: This rank's nodes. A point has the one that is nearest to it.
        offset: For a point between the nodes, the way to it from that one. Otherwise None.
    """

    spaces: Spaces
    place: Point | Region
    nodes: np.ndarray
    offset: np.ndarray | None = None

    def facets(self, geometry: Geometry) -> np.ndarray:
        """For each facet of ``geometry.boundary``, whether all its nodes belong to the set."""
        belongs = np.zeros((self.spaces.owned, 1))
        belongs[self.nodes] = 1
        on_facets = geometry.boundary_nodes(self.spaces.scalar)
        return self.spaces.with_halo(belongs)[on_facets, 0].all(axis=1)


def nodes_of(
    place: Point | Region, problem: Problem, spaces: Spaces, geometry: Geometry
) -> NodeSet:
    """Locate a region or a point on a mesh.

    Raises:
        ProblemError: The mesh misses the place, or it is a point that diffusion would ignore.
    """
    images = _images(spaces, geometry)
    if isinstance(place, Point):
        return _of_point(place, problem, spaces, geometry, images)
    condition = place.condition.to_nnf().replace(_is_inequality, _unfolded)
    # A set's order would differ from rank to rank.
    pieces, found = sorted(sp.Or.make_args(condition), key=sp.default_sort_key), []
    for piece in pieces:
        is_inside = np.any([_holds(place, piece, spaces, nodes) for nodes in images], axis=0)
        count = total(spaces.comm, is_inside)
        if not count:
            raise ProblemError(
                f"No node of the mesh lies in {place if len(pieces) == 1 else Region(piece)}. "
                "Refine the mesh, or for a single point use fnlsolve.Point."
            )
        if count == 1 and piece.has(sp.Eq):
            position = [largest(spaces.comm, axis) for axis in spaces.nodes[is_inside].T]
            _require_cusp(Point(*position), problem, spaces)
        found.append(is_inside)
    return NodeSet(spaces, place, np.flatnonzero(np.any(found, axis=0)))


def require_distinct(given: Sequence[tuple[BoundaryPart | NodeSet, sp.Expr]]) -> None:
    """Raise ProblemError if a point between the nodes would take one that has another value.

    Args:
        given: Each part of the boundary, region and point with Dirichlet data, and their formula.
    """
    for number, (point, value) in enumerate(given):
        if not isinstance(point, NodeSet) or point.offset is None:
            continue
        assert isinstance(point.place, Point)
        # A later region overrides the point, as it does anything else.
        later = [(o, f) for o, f in given[number + 1 :] if _is_point(o)]
        for other, formula in [*given[:number], *later]:
            is_shared = total(point.spaces.comm, np.isin(point.nodes, other.nodes))
            if is_shared and not (read_at(point.place, formula) - value).is_zero:
                owner = other.place if isinstance(other, NodeSet) else "the boundary"
                raise ProblemError(
                    f"The node that is nearest to {point.place} has another value, that of "
                    f"{owner}. Refine the mesh, or move the point."
                )


def read_at(point: Point, formula: sp.Expr) -> sp.Expr:
    """A formula with the point's coordinates in place of x."""
    x, position = variables(len(point.coordinates)).x, map(sp.Float, point.coordinates)
    return substitute(formula, dict(zip(x, position, strict=True)))


def _is_point(part: BoundaryPart | NodeSet) -> bool:
    return isinstance(part, NodeSet) and isinstance(part.place, Point)


def _is_inequality(condition: sp.Basic) -> bool:
    return isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge)


def _unfolded(inequality: Relational) -> sp.Basic:
    """Min(a, b) < c as (a < c) | (b < c), and likewise for Max, so that each piece is checked."""
    gap, below = (
        inequality.lts - inequality.gts,
        sp.Lt if inequality.rel_op in ("<", ">") else sp.Le,
    )
    for term in sp.Add.make_args(gap):
        factor, core = term.as_coeff_Mul()
        if isinstance(core, sp.Min if factor > 0 else sp.Max):
            pieces = (below(gap - term + factor * part, 0) for part in core.args)
            return sp.Or(*(_unfolded(each) if _is_inequality(each) else each for each in pieces))
    return inequality


def _images(spaces: Spaces, geometry: Geometry) -> list[np.ndarray]:
    """The positions of the nodes, and copies in which those on a periodic seam have crossed it."""
    images = [spaces.nodes]
    if spaces.mesh.coordinates.ufl_element().sobolev_space == H1:
        return images
    for axis in np.flatnonzero(geometry.periodic_axes(spaces.box)):
        (low, high), copies = spaces.box[axis], [image.copy() for image in images]
        along = spaces.nodes[:, axis]
        is_on_seam = np.minimum(along - low, high - along) <= ROUNDING * (high - low)
        for copy in copies:
            copy[is_on_seam, axis] = low + high - along[is_on_seam]
        images += copies
    return images


def _holds(
    region: Region,
    condition: sp.Basic,
    spaces: Spaces,
    nodes: np.ndarray,
    among: np.ndarray | bool = True,
) -> np.ndarray:
    """For each node, whether it is in the closure of the set where a part of a condition holds.

    An equality must follow the mesh only ``among`` the nodes that the other parts leave.
    """
    if isinstance(condition, sp.Or):
        return np.any([_holds(region, c, spaces, nodes, among) for c in condition.args], axis=0)
    if isinstance(condition, sp.And):
        others = [_holds(region, c, spaces, nodes) for c in condition.args if not c.has(sp.Eq)]
        left = np.all([np.full(len(nodes), among), *others], axis=0)
        equal = [_holds(region, c, spaces, nodes, left) for c in condition.args if c.has(sp.Eq)]
        return np.all([*others, *equal], axis=0)
    x, d = variables(spaces.dimension).x, spaces.dimension
    if not isinstance(condition, Relational) or isinstance(condition, sp.Ne):
        return evaluate([condition], dict(zip(x, nodes.T, strict=True)))[0] > 0
    steps = np.diag(ROUNDING * np.abs(spaces.box).max(axis=1))
    around = [nodes + step for step in [np.zeros(d), *steps, *-steps]]
    gap = condition.lhs - condition.rhs
    gaps = [evaluate([gap], dict(zip(x, points.T, strict=True)))[0] for points in around]
    is_below, is_above = np.fmin.reduce(gaps) <= 0, np.fmax.reduce(gaps) >= 0
    if isinstance(condition, sp.Eq):
        _require_on_nodes(region, (is_above.astype(float) - is_below) * among, spaces, nodes)
        return is_below & is_above
    # Where the two sides are equal all around a node, a strict inequality is false.
    is_flat = (np.array(gaps) == 0).all(axis=0) & isinstance(condition, sp.Lt | sp.Gt)
    return (is_below if isinstance(condition, sp.Lt | sp.Le) else is_above) & ~is_flat


def _require_on_nodes(region: Region, sides: np.ndarray, spaces: Spaces, nodes: np.ndarray) -> None:
    """Refuse an equality whose curve passes between the nodes. ``sides`` is 0 at a node on it."""
    by_cell = spaces.in_cells(sides)
    is_missed = (by_cell != 0).all(axis=1) & (np.ptp(by_cell, axis=1) > 0)
    positions = np.stack([spaces.in_cells(axis) for axis in nodes.T], axis=2)
    # A cell beside a periodic seam may have nodes at both ends of the domain.
    is_whole = (np.ptp(positions, axis=1) <= 1.5 * spaces.degree * spaces.node_spacing).all(axis=1)
    if where := worst_place(spaces.comm, is_missed & is_whole, positions.mean(axis=1)):
        raise ProblemError(
            f"The equality in {region} passes between the nodes near {where}. Give the region "
            "some width with an inequality, or use a mesh that follows it."
        )


def _of_point(
    point: Point, problem: Problem, spaces: Spaces, geometry: Geometry, images: list[np.ndarray]
) -> NodeSet:
    comm, position = spaces.comm, np.array(point.coordinates)
    # The nearest cell's extents are the units, so that a stretched mesh is as good as any.
    to_cells = np.linalg.norm(geometry.centres[: len(spaces.node_spacing)] - position, axis=1)
    is_nearest = to_cells <= smallest(comm, to_cells) * (1 + 1e-9)
    units = [largest(comm, axis) for axis in spaces.node_spacing[is_nearest].T]
    to_point = position - np.array(images)
    lengths = np.linalg.norm(to_point / units, axis=2)
    distances, to_point = (
        lengths.min(axis=0),
        to_point[lengths.argmin(axis=0), np.arange(spaces.owned)],
    )
    least = smallest(comm, distances)
    # A point of a curved boundary may lie a little outside the polygon that stands for it.
    if least > AT_NODE and not total(comm, geometry.cells_around(position[None], 0.2)):
        raise ProblemError(f"{point} lies outside the mesh.")
    _require_cusp(point, problem, spaces)
    # Of several nearest nodes, the same one is taken on any number of ranks.
    offsets = gathered(comm, to_point[distances <= least + 1e-9])
    offset = offsets[np.lexsort(np.round(offsets / units, 6).T)[0]]
    nodes = np.flatnonzero((to_point == offset).all(axis=1))
    return NodeSet(spaces, point, nodes, offset if least > AT_NODE else None)


def _require_cusp(point: Point, problem: Problem, spaces: Spaces) -> None:
    """Refuse a point whose value the equation ignores.

    A solution can take any value at a point only if it can have a cusp ±|x|ᵅ there. With A = F′ at
    such a cusp and the radial direction r, that needs r · A r > tr A − r · A r.
    """
    written, d = written_form(problem), spaces.dimension
    if written.is_first_order or d == 1:
        return
    radial = np.random.default_rng(0).normal(size=(16, d))
    radial /= np.linalg.norm(radial, axis=1)[:, None]
    cusps = np.array(pack(np.eye(d)[..., None] - 2 * np.einsum("ni,nj->ijn", radial, radial)))
    # These are D²u and ∇u of ±log |x| at a distance of a thousandth of the domain, and u = 1.
    r, signs = 1e-3 * spaces.diameter, np.resize([1, -1], len(radial))
    state = [*(signs * cusps / r**2), *(signs * radial.T / r), 1.0]
    data = values_anywhere(written.slopes, problem.parameters, spaces.mesh)
    values = data(np.tile(point.coordinates, (len(radial), 1)))
    slopes = evaluate(written.slopes, values | dict(zip(state_symbols(d), state, strict=True)))
    if not slopes.any():
        return
    trace = np.array(pack(np.eye(d))) @ slopes
    across_less_along = np.sign(trace) * (multiplicities(d) @ (slopes * cusps))
    if written.structure is not None or not np.all(across_less_along < -1e-6 * np.abs(trace)):
        raise ProblemError(
            f"Diffusion ignores the value of u at {point}, so U would depend on the mesh. Give "
            "the value on a small region, or put a point mass into the right side."
        )
