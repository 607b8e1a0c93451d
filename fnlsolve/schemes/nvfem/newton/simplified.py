"""Newton's method with a Jacobian that is kept from one solve to the next, as in CVODE.

In a time step the start is good and the Jacobian hardly changes. So each correction is one cycle of
the Schur complement's inverse, built from an earlier linearisation, on U alone.
"""

import numpy as np

from fnlsolve.backend.parallel import everywhere, largest
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.measures.norms import eigenvalue_range
from fnlsolve.schemes.interface import CORRECTION_TOLERANCE
from fnlsolve.schemes.nvfem.linear.contact import contact_at
from fnlsolve.schemes.nvfem.linear.schur import SchurInverse
from fnlsolve.schemes.nvfem.linear.system import LinearSystem
from fnlsolve.schemes.nvfem.newton.iterate import Linearise
from fnlsolve.schemes.nvfem.state import Evaluation, MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem

# The iteration ends when U is within this share of its distance from the start. That distance is
# several times the error of a time step.
SHARE = 1e-2
# If a correction is more than this share of the one before, the Jacobian is made anew, once.
SLOW = 0.25
# A change of contact that moves U by less than this share of its size renews nothing.
FLICKER = 1e-10
# No earlier contraction is trusted to be faster than this.
LEAST_RATE = 1e-3
# It gives up after this many corrections. Contact moves node by node, and gets thrice as many.
MOST_CORRECTIONS = 12


class SimplifiedNewton:
    def __init__(self, boundary: Boundary) -> None:
        self._schur = SchurInverse(boundary, {}, is_kept=True)
        self._linear: LinearSystem | None = None
        self._sign = 0.0
        # The size of an earlier correction, and the share of it that the next one had.
        self._measured = 0.0, 1.0

    def forget(self) -> None:
        self._linear = None

    def root(
        self, system: MixedSystem, start: MixedState, linearise: Linearise, is_hasty: bool
    ) -> MixedState | None:
        """None if the iteration fails or F is not elliptic. Nothing else is verified.

        If it ``is_hasty``, an earlier solve's contraction may show that one correction will do.
        """
        comm, first = system.comm, np.where(system.boundary.fixed, system.data.dirichlet, start.u)
        state, before, is_fresh = start, 0.0, False
        scale = largest(comm, np.abs(first))
        for count in range(MOST_CORRECTIONS * (3 if system.equation.obstacles else 1)):
            linear = self._linear
            evaluation = system.evaluate(state, linear.for_preconditioner.lag if linear else None)
            rows = system.rows(evaluation)
            if linear is None:
                linear, is_fresh = linearise(system, evaluation, rows), True
                self._measured = 0.0, 1.0
                self._sign = self._sign or system.orientation(evaluation)
            weighted = linear.equation_weights * rows
            if linear.contact is not None:
                contact = contact_at(system, state, weighted)
                weighted = contact.rows(weighted)
                # Where U rests on the obstacle without pressing on it, contact only flickers.
                pushes = np.abs(weighted) * (contact.kept != linear.contact.kept)
                if largest(comm, pushes / system.hessian.stiffness_diagonal) > FLICKER * scale:
                    linear, before, is_hasty = linear.touching(contact), 0.0, False
            if not count and largest(comm, np.abs(first - start.u)) > 1e-14 * scale:
                # Unless new Dirichlet values are spread, they spoil the Hessian beside them.
                weighted = weighted + linear.response(first - start.u)
            self._linear, change = linear, self._schur.apply(linear, linear.rescaled(weighted))
            size = largest(comm, np.abs(change))
            if not np.isfinite(size):
                break
            state = _moved(system, state, np.where(system.boundary.fixed, first, state.u - change))
            if before:
                self._measured = before, size / before
            elif is_hasty and not (count or is_fresh) and size <= 2 * self._measured[0]:
                before = size / max(self._measured[1], LEAST_RATE)
            left = size * size / (before - size) if 2 * size < before else size
            wanted = SHARE * largest(comm, np.abs(state.u - first))
            if left <= np.clip(wanted, 1e-13 * scale, CORRECTION_TOLERANCE * scale):
                return state if self._is_elliptic(system, evaluation) else None
            if count and before and size > SLOW * before:
                if is_fresh:
                    break
                self._linear, size = None, 0.0
            before = size
        self.forget()
        return None

    def _is_elliptic(self, system: MixedSystem, evaluation: Evaluation) -> bool:
        few = evaluation.coefficients[:: system.spaces.quadrature.points_per_cell]
        low, high = eigenvalue_range(self._sign * few)
        return everywhere(system.comm, np.all(low >= -1e-9 * high))


def _moved(system: MixedSystem, state: MixedState, u: np.ndarray) -> MixedState:
    hessian = system.hessian
    missing = hessian.moments(u) - hessian.times_mass(state.hessian)
    # On several ranks one sweep is poor at their borders.
    return MixedState(
        u, state.hessian + hessian.solve_mass(missing, 1 if system.comm.size == 1 else None)
    )
