"""Find jumps in Dirichlet data, and spread each one along the boundary.

A jump lies within a formula, within measured data, or where two parts of the boundary meet. Near
it, each nodal value is replaced by a weighted mean of the data. ``spreading`` chooses the width.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, lil_array
from scipy.spatial import KDTree

from fnlsolve.backend.parallel import gathered
from fnlsolve.equations.boundary import Condition
from fnlsolve.equations.parameters import current_number, is_field
from fnlsolve.mesh.data.spreading import spread_width
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.parts import BoundaryPart
from fnlsolve.mesh.spaces import Spaces, nearest
from fnlsolve.symbolic.aliases import Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.nodes import GridValue
from fnlsolve.symbolic.variables import variables

# A jump below this share of the data's range does no harm.
HARMLESS = 0.01
# A formula jumps if it still changes across an interval that has been halved this often.
HALVINGS = 40
# Measured data jump if they change across one facet this many times more than across those nearby.
ABRUPT = 6.0
# A formula is averaged from this many points along each side of a facet.
SAMPLES = 8

# Gives the data at any points, which have a row each.
Formula = Callable[[np.ndarray], np.ndarray]
# A part of the boundary, its Dirichlet condition, and the nodal values of that.
Given = tuple[BoundaryPart, Condition, np.ndarray]


@dataclass(frozen=True, eq=False)
class Jumps:
    """The jumps in the Dirichlet data. Every rank knows them all.

    Attributes:
        places: The position of each jump, a row each.
        widths: The radius over which each is spread.
    """

    places: np.ndarray
    widths: np.ndarray

    def reach(self, points: np.ndarray) -> np.ndarray:
        """Each point's distance from the nearest jump, as a multiple of that jump's width."""
        if not len(self.places):
            return np.full(len(points), np.inf)
        distances, rows = nearest(self.places, points)
        return distances / self.widths[rows]

    def are_beyond(self, points: np.ndarray, radii: np.ndarray | float) -> np.ndarray:
        """Whether each point lies outside the radius of its nearest jump."""
        return Jumps(self.places, np.broadcast_to(radii, len(self.places))).reach(points) >= 1


@dataclass(frozen=True, eq=False)
class _Part:
    """The Dirichlet data on one part of the boundary, for the facets of all ranks.

    Attributes:
        points: The positions of the nodes, indexed by (facet, node, axis).
        values: The data there, indexed by (facet, node).
        numbers: The number of each of those nodes, counted over all ranks.
        corners: The positions of the corners, indexed by (facet, corner, axis).
        normals: The outward normal of each facet.
        areas: The length or area of each facet.
        formula: The data at any points, or None if they are measured data.
    """

    points: np.ndarray
    values: np.ndarray
    numbers: np.ndarray
    corners: np.ndarray
    normals: np.ndarray
    areas: np.ndarray
    formula: Formula | None

    @cached_property
    def centres(self) -> np.ndarray:
        """The centre of each facet."""
        return self.corners.mean(axis=1)


class _Samples(NamedTuple):
    """Points on the boundary, with the data, a quadrature weight and the normal at each.

    ``numbers`` are those of the nodes at which measured data were read, and 0 for a formula.
    """

    points: np.ndarray
    values: np.ndarray
    numbers: np.ndarray
    weights: np.ndarray
    normals: np.ndarray


def spread_jumps(
    geometry: Geometry,
    spaces: Spaces,
    given: Sequence[Given],
    parameters: Parameters,
    values: np.ndarray,
) -> tuple[np.ndarray, Jumps]:
    """Find the jumps in Dirichlet data, and smooth the nodal values around them.

    Args:
        geometry: The mesh's facets.
        spaces: The spaces of U.
        given: Each part of the boundary, with its condition and that condition's nodal values.
        parameters: The values of the conditions' parameters.
        values: The nodal values of all the parts together.

    Returns:
        The new nodal values, and the jumps.
    """
    d = spaces.dimension
    none = Jumps(np.empty((0, d)), np.empty(0))
    if d == 1:
        return values, none
    if not (parts := _parts(geometry, spaces, given, parameters)):
        return values, none
    every = np.concatenate([part.values.ravel() for part in parts])
    least = HARMLESS * np.ptp(every) + 1e-12 * np.abs(every).max() + max(map(_rounding, parts))
    within = [_in_formula(p, least) if p.formula else _in_data(p, least) for p in parts]
    places = np.concatenate([*within, _between(parts, least, spaces.diameter)])
    if not len(places):
        return values, none

    centres = np.concatenate([part.centres for part in parts])
    sizes = np.concatenate([part.areas for part in parts])
    sizes = sizes if d == 2 else np.sqrt(2 * sizes)
    width = float(np.ptp(spaces.box, axis=1).max())
    widths = [spread_width(np.linalg.norm(centres - at, axis=1), sizes, width) for at in places]
    jumps = Jumps(places, np.array(widths))
    nodes, means, samples = _spreading(spaces, given, parts, jumps)
    values = values.copy()
    values[nodes] = means @ samples.values
    return values, jumps


def spreading_matrix(
    geometry: Geometry,
    spaces: Spaces,
    given: Sequence[Given],
    parameters: Parameters,
    jumps: Jumps,
    are_measured: Sequence[bool],
) -> tuple[np.ndarray, csr_array]:
    """The derivative of the spread values by a parameter's values at the nodes of all ranks.

    The arguments are those of ``spread_jumps``, but ``given`` has the derivatives of the conditions
    by that parameter. ``are_measured`` says for each whether the condition has measured data.

    Returns:
        This rank's nodes whose values were spread, and a matrix with a row for each.
    """
    parts = [_gathered(geometry, spaces, *entry, parameters) for entry in given]
    pairs = zip(parts, are_measured, strict=True)
    parts = [replace(part, formula=None) if is_data else part for part, is_data in pairs]
    nodes, means, samples = _spreading(spaces, given, [p for p in parts if len(p.areas)], jumps)
    places = np.arange(len(samples.values)), samples.numbers
    return nodes, means @ csr_array((samples.values, places), (len(samples.values), spaces.dofs))


def is_measured(condition: Condition, parameters: Parameters) -> bool:
    """Whether a condition has measured data, which are known only at the nodes."""
    expr = condition.expression
    return expr.has(GridValue) or any(is_field(v) for s, v in parameters.items() if expr.has(s))


def _parts(
    geometry: Geometry,
    spaces: Spaces,
    given: Sequence[Given],
    parameters: Parameters,
) -> list[_Part]:
    """The given parts that have facets on the boundary."""
    parts = [_gathered(geometry, spaces, *entry, parameters) for entry in given]
    return [part for part in parts if len(part.areas)]


def _spreading(
    spaces: Spaces,
    given: Sequence[Given],
    parts: list[_Part],
    jumps: Jumps,
) -> tuple[np.ndarray, csr_array, _Samples]:
    """The nodes near the jumps, a matrix of means over samples of the data, and those samples."""
    nodes = np.unique(np.concatenate([part.nodes for part, _, _ in given]))
    # Dirichlet nodes on inner facets keep their values.
    boundary_points = np.concatenate([part.points.reshape(-1, spaces.dimension) for part in parts])
    to_boundary, _ = nearest(boundary_points, spaces.nodes[nodes])
    nodes = nodes[(jumps.reach(spaces.nodes[nodes]) < 1) & (to_boundary < 1e-12 * spaces.diameter)]
    columns = zip(*(_samples(part, jumps) for part in parts), strict=True)
    samples = _Samples(*map(np.concatenate, columns))
    return nodes, _means(spaces.nodes[nodes], samples, jumps), samples


def _gathered(
    geometry: Geometry,
    spaces: Spaces,
    part: BoundaryPart,
    condition: Condition,
    nodal: np.ndarray,
    parameters: Parameters,
) -> _Part:
    """Collect one part's facets and data from all ranks."""
    facets, chosen = geometry.boundary, part.facets(geometry)
    own = sum(spaces.comm.allgather(spaces.owned)[: spaces.comm.rank]) + np.arange(spaces.owned)
    table = spaces.with_halo(np.column_stack([spaces.nodes, nodal, own]))
    rows = table[geometry.boundary_nodes(spaces.scalar)[chosen]]
    of_nodes = rows[..., :-2], rows[..., -2], rows[..., -1].astype(int)
    mine = *of_nodes, facets.corners[chosen], facets.normals[chosen], facets.sizes[chosen]
    expr, x = condition.expression, variables(spaces.dimension).x
    used = {symbol: value for symbol, value in parameters.items() if expr.has(symbol)}

    def formula(points: np.ndarray) -> np.ndarray:
        numbers = {symbol: current_number(symbol, value) for symbol, value in used.items()}
        return evaluate([expr], numbers | dict(zip(x, points.T, strict=True)))[0]

    points, values, numbers, corners, normals, areas = (gathered(spaces.comm, a) for a in mine)
    own_formula = None if is_measured(condition, parameters) else formula
    return _Part(points, values, numbers, corners, normals, areas, own_formula)


def _rounding(part: _Part) -> float:
    """The rounding error of a formula on the boundary, which goes with its values just inside."""
    if part.formula is None:
        return 0.0
    depths = np.ptp(part.corners, axis=1).max(axis=1, keepdims=True) / 4
    inside = np.abs(part.formula(part.centres - depths * part.normals))
    return 1e-8 * float(np.median(np.nan_to_num(inside, posinf=0)))


def _in_formula(part: _Part, least: float) -> np.ndarray:
    """The places where a formula jumps by more than ``least``, found by bisection.

    On each facet, the interval from the least to the greatest value is halved towards the greater
    change. It is dropped as soon as the change across it is small.
    """
    assert part.formula is not None
    rows = np.flatnonzero(np.ptp(part.values, axis=1) > least)
    low, high = (
        part.points[rows, pick(part.values[rows], axis=1)] for pick in (np.argmin, np.argmax)
    )
    at_low, at_high = part.values[rows].min(axis=1), part.values[rows].max(axis=1)
    for _ in range(HALVINGS):
        if not len(low):
            break
        middle = (low + high) / 2
        value = part.formula(middle)
        upper = np.abs(at_high - value) > np.abs(value - at_low)
        low, at_low = np.where(upper[:, None], middle, low), np.where(upper, value, at_low)
        high, at_high = np.where(upper[:, None], high, middle), np.where(upper, at_high, value)
        keep = np.abs(at_high - at_low) > least
        low, high, at_low, at_high = low[keep], high[keep], at_low[keep], at_high[keep]
    return (low + high) / 2


def _in_data(part: _Part, least: float) -> np.ndarray:
    """The centres of the facets across which measured data change abruptly.

    Such data are continuous between their samples, so only the mesh's scale can tell a jump.
    """
    changes, d = np.ptp(part.values, axis=1), part.points.shape[2]
    count = min(7 if d == 2 else 50, len(changes))
    tree = KDTree(part.centres, balanced_tree=False)
    _, nearby = tree.query(part.centres, k=[*range(1, count + 1)])
    usual = np.median(changes[nearby], axis=1)
    return part.centres[(changes > 10 * least) & (changes > ABRUPT * usual)]


def _between(parts: list[_Part], least: float, diameter: float) -> np.ndarray:
    """The positions of the nodes at which two parts disagree by more than ``least``."""
    d = parts[0].points.shape[2]
    points = np.concatenate([part.points.reshape(-1, d) for part in parts])
    if len(parts) == 1:
        return points[:0]
    values = np.concatenate([part.values.ravel() for part in parts])
    normals = np.concatenate([np.repeat(p.normals, p.values.shape[1], axis=0) for p in parts])
    pairs = KDTree(points, balanced_tree=False).query_pairs(1e-12 * diameter, output_type="ndarray")
    one, other = pairs.T
    # The two sides of a slit share their places, but not their nodes.
    adjacent = np.einsum("ij,ij->i", normals[one], normals[other]) > -0.99
    return np.unique(points[one[adjacent & (np.abs(values[one] - values[other]) > least)]], axis=0)


def _means(nodes: np.ndarray, samples: _Samples, jumps: Jumps) -> csr_array:
    """The matrix of the means along the boundary, weighted by a hat function about each node."""
    points, _, _, weights, normals = samples
    tree, result = KDTree(points, balanced_tree=False), lil_array((len(nodes), len(points)))
    _, nearest_jump = nearest(jumps.places, nodes)
    widths = jumps.widths[nearest_jump]
    for row, (node, width) in enumerate(zip(nodes, widths, strict=True)):
        near = np.sort(tree.query_ball_point(node, width))
        distances = np.linalg.norm(points[near] - node, axis=1)
        # The opposite wall of a thin domain is not along the boundary.
        along = normals[near] @ normals[near[distances.argmin()]] > -0.9
        hat = (1 - distances / width) * weights[near] * along
        result.rows[row], result.data[row] = near.tolist(), (hat / hat.sum()).tolist()
    return result.tocsr()


def _samples(part: _Part, jumps: Jumps) -> _Samples:
    """Sample a part's data near the jumps: a formula finely, and measured data at the nodes."""
    near, d = jumps.reach(part.centres) < 3, part.points.shape[2]
    points, values = part.points[near], part.values[near]
    if part.formula is not None:
        steps = np.indices([SAMPLES] * (d - 1)).reshape(d - 1, -1).T
        local = (steps[steps.sum(axis=1) < SAMPLES] + 1 / d) / SAMPLES
        points = np.column_stack([1 - local.sum(axis=1), local]) @ part.corners[near]
        values = part.formula(points.reshape(-1, d))[: points.size // d]
    count = points.shape[1]
    is_defined = np.isfinite(values.ravel())
    weights = np.repeat(part.areas[near] / count, count) * is_defined
    normals = np.repeat(part.normals[near], count, axis=0)
    values = np.where(is_defined, values.ravel(), 0)
    numbers = np.zeros(len(values), int) if part.formula else part.numbers[near].ravel()
    return _Samples(points.reshape(-1, d), values, numbers, weights, normals)
