"""How far a function is from a problem's obstacles, at the nodes."""

import numpy as np

from fnlsolve.backend.parallel import Comm, extent, largest, worst_place
from fnlsolve.equations.problem import Problem
from fnlsolve.equations.structure.obstacles import Obstacle
from fnlsolve.equations.structure.written import written_form
from fnlsolve.errors import ProblemError, brief
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import variables

# Rounding errors in U put up to this share of |U| / h² into D²U, and of |U| / h into ∇U.
NOISE = 1e-11
# Dirichlet data may cross an obstacle by this share of u's range, as on a polygon for a curve.
CONTRADICTION = 0.01


def rounding_noise(comm: Comm, u: np.ndarray) -> float:
    """The rounding error in nodal values. Over h it is that in ∇U, and over h² that in D²U."""
    return NOISE * largest(comm, np.abs(u))


def obstacle_gaps(problem: Problem, spaces: Spaces, values: np.ndarray) -> list[np.ndarray]:
    """For each obstacle, the distance of the nodal values from it; negative on the wrong side."""
    obstacles, u = written_form(problem).obstacles, variables(spaces.dimension).u
    members = [obstacle.member for obstacle in obstacles]
    if not members:
        return []
    known = data_values(members, problem.parameters, spaces.scalar, spaces.nodes) | {u: values}
    table = evaluate_together(spaces.comm, [*members, *(derivative(m, u) for m in members)], known)
    member_values, member_slopes = np.split(table, 2)
    return [
        -obstacle.sense * value / np.abs(slope)
        for obstacle, value, slope in zip(obstacles, member_values, member_slopes, strict=True)
    ]


def touching_nodes(problem: Problem, spaces: Spaces, values: np.ndarray) -> np.ndarray | None:
    """Whether each nodal value is on or beyond an obstacle. None if the problem has none."""
    gaps, noise = obstacle_gaps(problem, spaces, values), rounding_noise(spaces.comm, values)
    return np.any([gap <= noise for gap in gaps], axis=0) if gaps else None


def require_fitting(
    spaces: Spaces,
    obstacle: Obstacle,
    tangent: np.ndarray,
    orientation: float,
    is_fixed: np.ndarray,
    u: np.ndarray,
) -> None:
    """Refuse an obstacle that is undefined, has the wrong sign, or crosses the Dirichlet data.

    Args:
        spaces: The spaces.
        obstacle: The obstacle, as the user wrote it.
        tangent: Two rows: its member at each node, and the member's derivative by u.
        orientation: 1 if the other members grow with M, so that this one must fall with u. Else −1.
        is_fixed: Whether each node must take its Dirichlet value.
        u: A function that has those values.

    Raises:
        ProblemError: It does not fit.
    """
    comm, (sense, member), (value, by_u) = spaces.comm, obstacle, tangent
    if where := worst_place(comm, ~np.isfinite(value) & ~is_fixed, spaces.nodes):
        raise ProblemError(f"The obstacle {brief(member)} is not finite at {where}.")
    if where := worst_place(comm, orientation * by_u * ~is_fixed, spaces.nodes):
        raise ProblemError(
            f"The member {brief(member)} has the wrong sign at {where}: it must "
            f"{'fall' if orientation > 0 else 'grow'} with u, as the other members "
            f"{'grow' if orientation > 0 else 'fall'} with M. Write Min(-M.trace(), u - obstacle) "
            "for an obstacle from below."
        )
    with np.errstate(all="ignore"):
        crossed = np.nan_to_num(sense * value / np.abs(by_u), posinf=0, neginf=0) * is_fixed
    scale = max(extent(comm, u), largest(comm, crossed))
    slack = CONTRADICTION * scale + 10 * rounding_noise(comm, u)
    if where := worst_place(comm, crossed - slack, spaces.nodes):
        raise ProblemError(
            f"The Dirichlet data are on the wrong side of the obstacle {brief(member)}, by "
            f"{largest(comm, crossed):.3g} at {where}, so no function satisfies both."
        )
