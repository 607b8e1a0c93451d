"""How the state changes with each unknown constant, by the Schur complement's approximation."""

import numpy as np

from fnlsolve.backend.parallel import total
from fnlsolve.schemes.nvfem.linear.schur import SchurInverse
from fnlsolve.schemes.nvfem.linear.system import LinearSystem
from fnlsolve.schemes.nvfem.state import MixedState


def directions_of(
    linear: LinearSystem, schur: SchurInverse, is_rough: bool
) -> tuple[MixedState, ...]:
    """They stay finite at a fold and at an eigenvalue, because the approximation is shifted."""
    directions, units = [], np.eye(len(linear.by_unknowns))
    for (rows, dirichlet), unit in zip(linear.by_unknowns, units, strict=True):
        rows, u = rows + linear.response(dirichlet), dirichlet.copy()
        if 0 < total(linear.spaces.comm, np.abs(rows)) < np.inf:
            u -= (
                schur.apply(linear, linear.rescaled(rows))
                if is_rough
                else schur.solve(linear, rows)
            )
        directions.append(MixedState(u, linear.hessian.of(u), constants=unit))
    return tuple(directions)
