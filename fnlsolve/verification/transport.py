"""Whether the gradient map of a transport problem carries the domain onto the whole target."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from scipy.spatial import ConvexHull

from fnlsolve.discretisation.measures import as_matrices
from fnlsolve.parallel import largest, smallest
from fnlsolve.symbolic.boundary import Transport
from fnlsolve.symbolic.numeric import evaluate
from fnlsolve.symbolic.parameters import is_field
from fnlsolve.symbolic.variables import variables
from fnlsolve.verification.inspection import Inspection

# The volume that the equation carries may differ from the target's by this share on a coarse mesh.
VOLUME_ERROR = 0.25
# The target is sampled on a grid with this many points a side, by dimension.
SAMPLES = {1: 4001, 2: 161, 3: 41}
# It is looked for in boxes that are this many times as wide as the range of ∇U.
WIDTHS = (1.3, 4, 16, 100)
# On the grid, a convex target's hull is larger by less than this share.
SAMPLING_ERROR = 0.03


class Target(NamedTuple):
    volume: float
    is_convex: bool


def lost_mass(inspection: Inspection) -> str | None:
    target = _target(inspection)
    if target is None:
        return None
    structure, d = inspection.written.structure, inspection.dimension
    if structure is not None and structure.order == d and structure.matrix == variables(d).M:
        stretching = (inspection.candidate.factor or 1) * inspection.evaluate([structure.rhs])[0]
    else:
        stretching = np.linalg.det(as_matrices(inspection.hessian.T))
    carried = abs(inspection.rule.integrate(np.nan_to_num(stretching, posinf=0, neginf=0)))
    if abs(carried - target.volume) <= VOLUME_ERROR * target.volume:
        return None
    cause = _not_convex(inspection, target)
    return (
        f"mass does not balance: the map covers a volume of {carried:.3g}, and the target has "
        f"{target.volume:.3g}{f'. The {cause} is not convex' if cause else ''}"
    )


def irregular_transport(inspection: Inspection) -> str | None:
    """The equation and its condition give the optimal map only between convex sets."""
    target = _target(inspection)
    cause = _not_convex(inspection, target) if target else None
    if cause is None:
        return None
    return (
        f"The {cause} of this Transport problem is not convex, so ∇U may be far from the optimal "
        "map. Solve on the convex hull, with density zero outside."
    )


def _not_convex(inspection: Inspection, target: Target) -> str | None:
    if not target.is_convex:
        return "target"
    return None if inspection.geometry.is_convex else "source"


def _target(inspection: Inspection) -> Target | None:
    """None unless the whole boundary has one Transport condition, with a bounded target."""
    conditions, parameters = {c for _, c in inspection.conditions}, inspection.problem.parameters
    condition = conditions.pop() if len(conditions) == 1 else None
    if not isinstance(condition, Transport):
        return None
    b, comm, d = condition.expression, inspection.comm, inspection.dimension
    numbers = {symbol: value for symbol, value in parameters.items() if b.has(symbol)}
    if any(map(is_field, numbers.values())):
        return None
    low, high = np.array([[smallest(comm, a), largest(comm, a)] for a in inspection.gradient]).T
    found, seen = [], np.zeros(d)
    for width in WIDTHS:
        half = width * (high - low if width == WIDTHS[0] else np.full(d, max(high - low))) / 2
        grid = np.stack(np.meshgrid(*np.linspace(-half, half, SAMPLES[d]).T, indexing="ij"))
        points = dict(
            zip(variables(d).p, grid.reshape(d, -1) + (low + high)[:, None] / 2, strict=True)
        )
        labels, count = scipy.ndimage.label(
            evaluate([b], numbers | points).reshape(grid[0].shape) < 0
        )
        for label in range(1, count + 1):
            part = grid[:, labels == label].T
            reach = np.abs(part).max(axis=0)
            # A part that reaches the edge is cut off, or lies beyond a pole of the formula.
            if np.all(reach < half) and np.any(reach >= seen):
                found.append(_measured(part, 2 * half / (SAMPLES[d] - 1)))
        seen = half
    if not found:
        return None
    return Target(sum(part.volume for part in found), len(found) == 1 and found[0].is_convex)


def _measured(points: np.ndarray, spacing: np.ndarray) -> Target:
    volume = len(points) * spacing.prod()
    if len(spacing) == 1 or np.linalg.matrix_rank(points - points[0]) < len(spacing):
        return Target(volume, True)
    return Target(volume, ConvexHull(points / spacing).volume <= (1 + SAMPLING_ERROR) * len(points))
