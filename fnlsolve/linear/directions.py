"""How the state changes with each unknown constant, by the Schur complement's approximation."""

import numpy as np

from fnlsolve.linear.schur import SchurInverse
from fnlsolve.linear.system import LinearSystem
from fnlsolve.parallel import total
from fnlsolve.scheme.state import State


def directions_of(linear: LinearSystem, schur: SchurInverse, is_rough: bool) -> tuple[State, ...]:
    """They stay finite at a fold and at an eigenvalue, because the approximation is shifted."""
    directions, units = [], np.eye(len(linear.by_unknowns))
    for (rows, dirichlet), unit in zip(linear.by_unknowns, units, strict=True):
        rows, u = rows + linear.response(dirichlet), dirichlet.copy()
        if 0 < total(linear.spaces.comm, np.abs(rows)) < np.inf:
            u -= (
                schur.apply(linear, linear.emphasised(rows))
                if is_rough
                else schur.solve(linear, rows)
            )
        directions.append(State(u, linear.hessian.of(u), unit))
    return tuple(directions)
