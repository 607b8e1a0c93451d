"""Follow the optimal drift from a point."""

import numpy as np

from fnlsolve.errors import warn
from fnlsolve.mesh.reading import Reader
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.interface import Chain

# A step is this share of the distance between nodes.
STEP = 0.5
# Where the drift turns back, the steps are halved. After so many halvings the path is at rest.
HALVINGS = 6
# A path is cut off when it is so many times as long as the domain is wide.
LONGEST = 20


def path_from(start: np.ndarray, chain: Chain, number: int, spaces: Spaces) -> np.ndarray:
    """The points along the drift of one unknown, by the midpoint rule. Each rank finds them all.

    Raises:
        ProblemError: The start lies outside the mesh.
    """
    reader, own = (
        Reader(spaces, is_linear=True),
        slice(number * spaces.dofs, (number + 1) * spaces.dofs),
    )
    reader.mesh.require_near(start[None], "The start of the path lies outside the mesh")
    drifts, is_stopped, nodes = chain.drifts[own], chain.is_stopped[own], chain.nodes

    def around(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The nodes around a point, and their weights."""
        row = reader.matrix(reader.projected(point[None]).points)
        return row.indices, row.data

    def step_from(point: np.ndarray) -> np.ndarray:
        """A step along the drift that is STEP node spacings long."""
        near, weights = around(point)
        drift = weights @ drifts[near]
        length = np.linalg.norm(drift / (weights @ chain.spacing[near]))
        return STEP * drift / length if length > 0 else 0 * drift

    def inside(point: np.ndarray) -> np.ndarray:
        """The point, moved back if it has left. Across a periodic side it is left as it is."""
        (moved,), _ = reader.projected(point[None])
        return np.where(reader.mesh.periodic, point, moved)

    points, halvings, length = [start], 0, 0.0
    while length < LONGEST * spaces.diameter:
        near, weights = around(here := points[-1])
        if weights @ is_stopped[near] >= 0.5:
            # The drift vanishes at a goal, so the last step goes straight to its nearest node.
            goal = nodes[near[(weights * is_stopped[near]).argmax()]]
            is_lone = is_stopped[near].sum() == 1 and len(points) > 1
            return np.array(
                [*points, here + goal - reader.mesh.wrapped(here)] if is_lone else points
            )
        first = step_from(here) / 2**halvings
        second = step_from(here + first / 2) / 2**halvings
        move = inside(here + second) - here
        if first @ step_from(here + move) > 0 and move @ first > 1e-3 * first @ first:
            points.append(here + move)
            length, halvings = length + float(np.linalg.norm(move)), max(halvings - 1, 0)
        elif (halvings := halvings + 1) > HALVINGS:
            return np.array(points)
    warn(f"The path does not stop. It is cut off at {LONGEST} times the width of the domain.")
    return np.array(points)
