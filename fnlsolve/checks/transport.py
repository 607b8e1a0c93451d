"""Check that the gradient map of a transport problem carries the domain onto the whole target."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull

from fnlsolve.backend.parallel import largest, smallest
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.boundary import Transport
from fnlsolve.equations.grids.bodies import bounded_parts
from fnlsolve.mesh.data.fields import level_set_of
from fnlsolve.mesh.measures.norms import as_matrices
from fnlsolve.symbolic.variables import variables

# The volume that the equation carries may differ from the target's by this share on a coarse mesh.
VOLUME_ERROR = 0.25
# On the grid, a convex target's hull is larger by less than this share.
SAMPLING_ERROR = 0.03


class Target(NamedTuple):
    """The volume of a transport problem's target set, and whether that set is convex."""

    volume: float
    is_convex: bool


def lost_mass(inspection: Inspection) -> str | None:
    """The fault that the image of ∇U and the target differ in volume, or None."""
    target = _target(inspection)
    if target is None:
        return None
    structure, d = inspection.written.structure, inspection.dimension
    if structure is not None and structure.order == d and structure.matrix == variables(d).M:
        # In det D²u = f the right side is the Jacobian determinant of the map.
        (rhs,) = inspection.evaluate([structure.rhs])
        determinant = (inspection.candidate.factor or 1) * rhs
    else:
        determinant = np.linalg.det(as_matrices(inspection.hessian.T))
    covered = abs(inspection.rule.integrate(np.nan_to_num(determinant, posinf=0, neginf=0)))
    if abs(covered - target.volume) <= VOLUME_ERROR * target.volume:
        return None
    fault = (
        f"mass does not balance: the map covers a volume of {covered:.3g}, and the target has "
        f"{target.volume:.3g}"
    )
    cause = _not_convex(inspection, target)
    return f"{fault}. The {cause} is not convex" if cause else fault


def irregular_transport(inspection: Inspection) -> str | None:
    """A warning that the source or the target is not convex, or None.

    The equation and its boundary condition give the optimal map only between convex sets.
    """
    target = _target(inspection)
    cause = _not_convex(inspection, target) if target else None
    if cause is None:
        return None
    return (
        f"The {cause} of this Transport problem is not convex, so ∇U may be far from the optimal "
        "map. Use fnlsolve.transport, which handles that."
    )


def _not_convex(inspection: Inspection, target: Target) -> str | None:
    """The name of a set that is not convex, for a message. None if both are convex."""
    if not target.is_convex:
        return "target"
    return None if inspection.geometry.is_convex else "source"


def _target(inspection: Inspection) -> Target | None:
    """The target, if the whole boundary has one Transport condition and that bounds a set."""
    conditions, parameters = {c for _, c in inspection.conditions}, inspection.problem.parameters
    condition = conditions.pop() if len(conditions) == 1 else None
    if not isinstance(condition, Transport):
        return None
    level_set = level_set_of(condition.expression, parameters, inspection.spaces.mesh)
    if level_set is None:
        return None
    comm = inspection.comm
    box = np.array([[smallest(comm, a), largest(comm, a)] for a in inspection.gradient])
    parts = [_measured(*part) for part in bounded_parts(level_set, box)]
    if not parts:
        return None
    return Target(sum(part.volume for part in parts), len(parts) == 1 and parts[0].is_convex)


def _measured(points: np.ndarray, spacing: np.ndarray) -> Target:
    """Measure one connected part of the target, from the points of a grid that lie in it."""
    volume = len(points) * spacing.prod()
    if len(spacing) == 1 or np.linalg.matrix_rank(points - points[0]) < len(spacing):
        return Target(volume, True)
    return Target(volume, ConvexHull(points / spacing).volume <= (1 + SAMPLING_ERROR) * len(points))
