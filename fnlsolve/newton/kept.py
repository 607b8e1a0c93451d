"""Newton's method with a Jacobian that is kept from one solve to the next, as in CVODE.

In a time step the start is good and the Jacobian hardly changes. So each correction is one cycle of
the Schur complement's inverse, built from an earlier linearisation, on U alone.
"""

import numpy as np

from fnlsolve.linear.contact import contact_at
from fnlsolve.linear.schur import SchurInverse
from fnlsolve.linear.system import LinearSystem
from fnlsolve.measuring.measures import eigenvalue_range
from fnlsolve.newton.iterate import Linearise
from fnlsolve.parallel import everywhere, largest
from fnlsolve.scheme.boundary import BoundaryConditions
from fnlsolve.scheme.state import Evaluation, State
from fnlsolve.scheme.system import MixedSystem

# The iteration ends when U is within this share of its distance from the start. That distance is
# several times the error of a time step.
SHARE = 1e-3
# After rough data that distance is large. Then U must still be within this share of its size.
LOOSEST = 1e-6
# If a correction is more than this share of the one before, the Jacobian is made anew.
SLOW = 0.25
# It gives up after this many corrections.
MOST_CORRECTIONS = 12


class KeptJacobian:
    def __init__(self, boundary: BoundaryConditions) -> None:
        self._schur = SchurInverse(boundary, {}, is_kept=True)
        self._linear: LinearSystem | None = None
        self._sign = 0.0

    def forget(self) -> None:
        self._linear = None

    def root(self, system: MixedSystem, start: State, linearise: Linearise) -> State | None:
        """None if the iteration fails or F is not elliptic. Nothing else is verified."""
        comm, first = system.comm, np.where(system.boundary.fixed, system.data.dirichlet, start.u)
        state, before, is_fresh = _moved(system, start, first), 0.0, False
        scale = largest(comm, np.abs(first))
        for _ in range(MOST_CORRECTIONS):
            linear = self._linear
            evaluation = system.evaluate(state, linear.for_preconditioner.lag if linear else None)
            rows = system.rows(evaluation)
            if linear is None:
                linear, is_fresh = linearise(system, evaluation, rows), True
                self._sign = self._sign or system.orientation(evaluation)
            weighted = linear.equation_weights * rows
            if linear.contact is not None:
                contact = contact_at(system, state.u, weighted)
                weighted = contact.rows(weighted)
                if not everywhere(comm, np.array_equal(contact.kept, linear.contact.kept)):
                    linear, before = linear.touching(contact), 0.0
            self._linear, change = linear, self._schur.apply(linear, linear.emphasised(weighted))
            size = largest(comm, np.abs(change))
            if not np.isfinite(size):
                break
            state = _moved(system, state, state.u - change)
            left = size * size / (before - size) if 2 * size < before else size
            wanted = SHARE * largest(comm, np.abs(state.u - first))
            if left <= np.clip(wanted, 1e-13 * scale, LOOSEST * scale):
                return state if self._is_elliptic(system, evaluation) else None
            if before and size > SLOW * before and not is_fresh:
                self._linear, size = None, 0.0
            before = size
        self.forget()
        return None

    def _is_elliptic(self, system: MixedSystem, evaluation: Evaluation) -> bool:
        few = evaluation.coefficients[:: system.spaces.quadrature.points_per_cell]
        low, high = eigenvalue_range(self._sign * few)
        return everywhere(system.comm, np.all(low >= -1e-9 * high))


def _moved(system: MixedSystem, state: State, u: np.ndarray) -> State:
    hessian = system.hessian
    missing = hessian.moments(u) - hessian.times_mass(state.hessian)
    # On several ranks one sweep is poor at their borders.
    return State(
        u, state.hessian + hessian.solve_mass(missing, 1 if system.comm.size == 1 else None)
    )
