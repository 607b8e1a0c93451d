"""A start for transport problems: the affine map onto a body with the target's moments."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.optimize

from fnlsolve.discretisation.boundary import BoundaryConditions
from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import (
    Parameters,
)
from fnlsolve.symbolic.boundary import Transport
from fnlsolve.symbolic.numeric import evaluate
from fnlsolve.symbolic.parameters import current_number, is_field
from fnlsolve.symbolic.variables import variables

LevelSet = Callable[[np.ndarray], np.ndarray]
# This many rays give the target's moments to about a percent, which is enough for a start.
RAYS = 2000


def affine_potential(
    boundary: BoundaryConditions, side: int, parameters: Parameters
) -> np.ndarray | None:
    """The quadratic's values at the nodes, or None if the problem has no one target."""
    conditions = {condition for _, condition in boundary.on_gradient}
    if boundary.has_dirichlet or len(conditions) != 1:
        return None
    (condition,) = conditions
    spaces, expr = boundary.spaces, condition.expression
    p = variables(spaces.dimension).p
    numbers = {s: current_number(s, v) for s, v in parameters.items() if not is_field(v)}
    moments = None
    if expr.has(*p) and expr.free_symbols <= {*p, *numbers}:

        def level_set(points: np.ndarray) -> np.ndarray:
            return evaluate([expr], numbers | dict(zip(p, points.T, strict=True)))[0]

        moments = _body_moments(level_set, spaces.dimension)
    if moments is None:
        if isinstance(condition, Transport):
            raise ProblemError(
                f"The Transport target {{p : {brief(expr)} ≤ 0}} is empty or unbounded. "
                "b must be negative inside the target and positive outside."
            )
        return None

    rule = spaces.quadrature
    centre = np.array([rule.mean(axis) for axis in rule.points.T])
    offsets = (rule.points - centre).T
    root = scipy.linalg.sqrtm([[rule.mean(a * b) for b in offsets] for a in offsets]).real
    inverse = np.linalg.inv(root)
    target_centre, covariance = moments
    stretch = side * inverse @ scipy.linalg.sqrtm(root @ covariance @ root).real @ inverse
    nodes = spaces.nodes - centre
    return nodes @ target_centre + ((nodes @ stretch) * nodes).sum(axis=1) / 2


def _body_moments(level_set: LevelSet, d: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The centroid and covariance of {level_set ≤ 0}, if that is bounded and not empty."""
    directions = np.random.default_rng(0).normal(size=(RAYS, d))
    directions /= np.linalg.norm(directions, axis=1)[:, None]
    directions = np.concatenate([directions, -directions])
    search = {"xatol": 1e-14, "fatol": 0, "initial_simplex": np.eye(d + 1, d)}
    centre = scipy.optimize.minimize(
        lambda point: level_set(point[None])[0], np.zeros(d), method="Nelder-Mead", options=search
    ).x
    if not level_set(centre[None])[0] < 0:
        return None
    frame = np.eye(d)
    # Each pass casts its rays in the frame that the last one found, to sample thin bodies evenly.
    for _ in range(3):
        rays = directions @ frame
        log_lengths, width = np.full(len(rays), -60.0), 120.0
        while width > 1e-4:
            width /= 2
            log_lengths += width * (
                level_set(centre + rays * np.exp(log_lengths + width)[:, None]) <= 0
            )
        if log_lengths.max() > 59:
            return None
        volumes = np.exp(d * (log_lengths - log_lengths.max()))
        volumes /= volumes.sum()
        ends = rays * np.exp(log_lengths)[:, None]
        mean = d / (d + 1) * volumes @ ends
        covariance = d / (d + 2) * (ends.T * volumes) @ ends - np.outer(mean, mean)
        centre, frame = centre + mean, scipy.linalg.sqrtm(covariance).real
    return centre, covariance
