"""A start for transport problems: the affine map onto a body with the target's moments."""

import numpy as np
import scipy.linalg

from fnlsolve.equations.boundary import Transport
from fnlsolve.equations.grids.bodies import ConvexBody, body_moments
from fnlsolve.errors import ProblemError, brief
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.data.fields import level_set_of
from fnlsolve.symbolic.aliases import Parameters


def affine_potential(boundary: Boundary, side: int, parameters: Parameters) -> np.ndarray | None:
    """The quadratic whose gradient gives the domain the target's centroid and covariance.

    Args:
        boundary: The boundary conditions, which define the target.
        side: 1 for a convex quadratic, and −1 for a concave one.
        parameters: The values of the parameters.

    Returns:
        The quadratic's values at the nodes, or None unless the conditions define a single target.

    Raises:
        ProblemError: The target of a Transport condition is empty or unbounded.
    """
    conditions = {condition for _, condition in boundary.on_gradient}
    if boundary.has_dirichlet or len(conditions) != 1:
        return None
    (condition,) = conditions
    spaces, expr = boundary.spaces, condition.expression
    level_set = level_set_of(expr, parameters, spaces.mesh)
    centres = [v.vertices.mean(axis=0) for v in parameters.values() if isinstance(v, ConvexBody)]
    moments = body_moments(level_set, spaces.dimension, centres) if level_set else None
    if level_set is None and isinstance(condition, Transport):
        return None
    if moments is None:
        if isinstance(condition, Transport):
            raise ProblemError(
                f"The Transport target {{p : {brief(expr)} ≤ 0}} is empty or unbounded. "
                "b must be negative inside the target and positive outside."
            )
        return None

    # With the domain's covariance R² and the target's Σ, the Hessian is R⁻¹ (R Σ R)^½ R⁻¹.
    rule = spaces.quadrature
    centre = np.array([rule.mean(axis) for axis in rule.points.T])
    offsets = (rule.points - centre).T
    root = scipy.linalg.sqrtm([[rule.mean(a * b) for b in offsets] for a in offsets]).real
    inverse = np.linalg.inv(root)
    target_centre, covariance = moments
    stretch = side * inverse @ scipy.linalg.sqrtm(root @ covariance @ root).real @ inverse
    nodes = spaces.nodes - centre
    return nodes @ target_centre + ((nodes @ stretch) * nodes).sum(axis=1) / 2
