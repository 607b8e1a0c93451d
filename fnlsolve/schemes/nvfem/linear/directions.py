"""How the state changes with each unknown constant, by the Schur complement's approximation."""

import numpy as np

from fnlsolve.backend.parallel import total
from fnlsolve.schemes.nvfem.linear.schur import SchurInverse
from fnlsolve.schemes.nvfem.linear.system import LinearSystem
from fnlsolve.schemes.nvfem.state import MixedState


def directions_of(
    linear: LinearSystem, schur: SchurInverse, is_rough: bool
) -> tuple[MixedState, ...]:
    """For each unknown constant, the change in the state when that constant grows by 1.

    The directions stay finite at a fold and at an eigenvalue, because the approximation is shifted.

    Args:
        linear: The Jacobian.
        schur: The approximate inverse of its Schur complement.
        is_rough: Whether one multigrid cycle will do, in place of a Krylov solve.
    """
    directions, units = [], np.eye(len(linear.by_unknowns))
    for by_constant, unit in zip(linear.by_unknowns, units, strict=True):
        rows = by_constant.rows + linear.response(by_constant.dirichlet)
        u = by_constant.dirichlet.copy()
        if 0 < total(linear.spaces.comm, np.abs(rows)) < np.inf:
            if is_rough:
                u -= schur.apply(linear, linear.rescaled(rows))
            else:
                u -= schur.solve(linear, rows)
        directions.append(MixedState(u, linear.hessian.of(u), constants=unit))
    return tuple(directions)
