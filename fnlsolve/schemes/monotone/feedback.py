"""The part of the Jacobian that policy iteration leaves out: policies and viscosity follow U.

A policy that is exactly optimal may be held fixed in a derivative, by the envelope theorem. The
upwind policy of a first-order member is treated so. Any other is read off the node's estimates of
∇u and D²u, and so is a saddle's viscosity. Each estimate is linear in U, and a row depends only on
those at its own node. So by the chain rule, one central difference for each kind of estimate gives
the whole derivative.
"""

import numpy as np
import scipy.sparse

from fnlsolve.backend.parallel import extent, total
from fnlsolve.schemes.monotone.evaluation import Evaluation
from fnlsolve.schemes.monotone.policy import Restraint
from fnlsolve.schemes.monotone.system import System

# An estimate is changed as it would be by a change in U of this share of its range.
DIFFERENCE = 1e-8


def has_feedback(system: System, at_u: Evaluation) -> bool:
    """Whether any row depends on the estimates."""
    is_read_off = any(member.order == 2 and not member.is_linear for member in system.members)
    return is_read_off or bool(total(system.comm, at_u.is_saddle))


def feedback_matrix(system: System, u: np.ndarray, at_u: Evaluation) -> scipy.sparse.csr_array:
    """This rank's rows of the derivative of −update by U through the estimates.

    It includes the terms of the viscosity. ``Evaluation.matrix(0)`` is the rest of the derivative.
    """
    estimates = at_u.differences.as_matrices(at_u.ghosts.response)
    size = extent(system.comm, u) or at_u.differences.size or 1.0
    restraint = Restraint(choices=True, senses=True, inertia=at_u.inertia)
    result = scipy.sparse.csr_array(estimates[0].shape)
    for number, estimate in enumerate(estimates):
        offsets = np.zeros((len(estimates), len(u)))
        offsets[number] = step = DIFFERENCE * size * abs(estimate).sum(axis=1)
        above, below = (
            system.evaluate(u, at_u, restraint, offsets=way * offsets).update for way in (1, -1)
        )
        slopes = np.nan_to_num((below - above) / (2 * step), posinf=0, neginf=0)
        result += scipy.sparse.diags_array(slopes) @ estimate
    return result
