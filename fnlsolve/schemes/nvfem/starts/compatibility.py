"""A first value of the compatibility factor.

Without Dirichlet data, an equation such as det M = f has a solution only after f is multiplied by
the right factor. The logarithm of that factor is an unknown constant of the mixed system.
"""

from dataclasses import replace

import numpy as np
import sympy as sp

from fnlsolve.equations.boundary import Neumann
from fnlsolve.equations.structure.equation import COMPATIBILITY
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.variables import packed_identity, variables


def with_compatibility_factor(
    system: MixedSystem, state: MixedState, has_given_flux: bool = False
) -> MixedState:
    """Choose the factor, if there is one, so that f suits the mean size of the state's Hessian.

    Args:
        system: The equations.
        state: A start.
        has_given_flux: Whether the start satisfies the boundary conditions, so that Neumann data
            have fixed the mean of its Laplacian.

    Raises:
        ProblemError: The Neumann data admit no solution on the branch.
    """
    equation, structure = system.equation, system.equation.structure
    if not equation.floating or structure is None:
        return state
    d, order, rule = equation.dimension, structure.order, system.spaces.quadrature
    rhs, *hessian = system.forms.operator.evaluate(
        [equation.admissible_rhs, *equation.shifted_hessian], state, system.data
    )
    # The mean eigenvalue that the start has, and the one that a multiple of I would need.
    actual = equation.side * rule.mean(packed_identity(d) @ np.array(hessian)) / d
    needed = rule.mean((np.maximum(rhs, 0) / float(sp.binomial(d, order))) ** (1 / order))
    size = rule.mean(np.abs(hessian).max(axis=0))

    # The Neumann data fix the mean of Δu, and on the convex branch it is positive.
    is_neumann = all(isinstance(condition, Neumann) for _, condition in system.boundary.on_gradient)
    is_trace_fixed = has_given_flux and is_neumann and not structure.matrix.has(*variables(d).p)
    if is_trace_fixed and actual <= 1e-7 * size:
        raise ProblemError(
            f"The problem has no {equation.branch or 'convex'} solution: its boundary "
            "conditions give the Hessian a mean trace that is zero or of the wrong sign. "
            "For a map x + ∇u write det(I + M)."
        )
    if needed > 0 and actual > 1e-8 * size:
        values = system.constants_of(state) | {COMPATIBILITY: order * np.log(actual / needed)}
        return replace(state, constants=np.array(list(values.values())))
    return state
