"""The simplified Newton method, whose Jacobian is kept from one solve to the next, as in CVODE.

In a time step the start is good and the Jacobian hardly changes. So the iteration is on U alone:

1. Evaluate the residual. Linearise there if no Jacobian is kept.
2. If the contact set has moved, give the Jacobian the new one.
3. Correct U by one application of the Schur complement's approximate inverse, and update H.
4. Estimate the error that is left from the rate of contraction, and stop if it is small.
5. If the contraction is slow, discard the Jacobian, or give up if it was made in this solve.
"""

from typing import NamedTuple

import numpy as np

from fnlsolve.backend.parallel import everywhere, largest
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.measures.norms import eigenvalue_range
from fnlsolve.schemes.interface import CORRECTION_TOLERANCE
from fnlsolve.schemes.nvfem.linear.contact import contact_at, has_moved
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
# No earlier contraction is trusted to be faster than this.
LEAST_RATE = 1e-3
# The iteration gives up after this many corrections.
MOST_CORRECTIONS = 12
# The edge of a contact set moves node by node, so an obstacle problem gets more corrections.
MOST_CORRECTIONS_WITH_OBSTACLES = 36


class _Contraction(NamedTuple):
    """The size of a correction, and the share of it that the next correction had."""

    size: float = 0.0
    rate: float = 1.0


class SimplifiedNewton:
    """Finds the roots of a sequence of similar systems, with as few Jacobians as it can."""

    def __init__(self, boundary: Boundary) -> None:
        self._schur = SchurInverse(boundary, {}, is_kept=True)
        self._linear: LinearSystem | None = None
        self._orientation = 0.0
        # The latest contraction that was measured with the kept Jacobian.
        self._measured = _Contraction()

    def forget(self) -> None:
        """Discard the Jacobian, so that the next correction makes a new one."""
        self._linear = None

    def root(
        self, system: MixedSystem, start: MixedState, linearise: Linearise, trust_rate: bool
    ) -> MixedState | None:
        """Find the root next to a good start, by the steps in the module's docstring.

        Args:
            system: The equations.
            start: The first iterate. It need not have the system's Dirichlet values.
            linearise: Makes a Jacobian when one is needed.
            trust_rate: Whether an earlier solve's contraction may show that one correction will do.

        Returns:
            The root, or None if the iteration fails or F is not elliptic. Nothing else is checked.
        """
        comm, fixed = system.comm, system.boundary.fixed
        first = np.where(fixed, system.data.dirichlet, start.u)
        scale = largest(comm, np.abs(first))
        limit = MOST_CORRECTIONS_WITH_OBSTACLES if system.equation.obstacles else MOST_CORRECTIONS
        state, is_jacobian_new = start, False
        # The size of the correction before, or 0 if there was none with the same Jacobian.
        previous = 0.0
        for count in range(limit):
            is_first = count == 0
            # 1. The residual and the Jacobian.
            linear = self._linear
            evaluation = system.evaluate(state, linear.for_preconditioner.lag if linear else None)
            rows = system.rows(evaluation)
            if linear is None:
                linear, is_jacobian_new = linearise(system, evaluation, rows), True
                self._measured = _Contraction()
                self._orientation = self._orientation or system.orientation(evaluation)
            residual = linear.equation_weights * rows

            # 2. The contact set. Rates that were measured with another one say nothing.
            if linear.contact is not None:
                contact = contact_at(system, state, residual)
                residual = contact.rows(residual)
                if has_moved(system, linear.contact, contact, residual, first):
                    linear = linear.with_contact(contact)
                    previous, trust_rate = 0.0, False

            # 3. The correction.
            if is_first and largest(comm, np.abs(first - start.u)) > 1e-14 * scale:
                # Unless new Dirichlet values are spread, they spoil the Hessian beside them.
                residual = residual + linear.response(first - start.u)
            correction = self._schur.apply(linear, linear.rescaled(residual))
            self._linear = linear
            size = largest(comm, np.abs(correction))
            if not np.isfinite(size):
                break
            state = _moved(system, state, np.where(fixed, first, state.u - correction))

            # 4. The test for convergence.
            if previous:
                self._measured = _Contraction(previous, size / previous)
            elif trust_rate and is_first and not is_jacobian_new:
                previous = self._implied_previous(size)
            wanted = SHARE * largest(comm, np.abs(state.u - first))
            tolerance = np.clip(wanted, 1e-13 * scale, CORRECTION_TOLERANCE * scale)
            if _error_left(size, previous) <= tolerance:
                return state if self._is_elliptic(system, evaluation) else None

            # 5. The test for slow convergence.
            is_slow = not is_first and previous > 0 and size > SLOW * previous
            if is_slow and is_jacobian_new:
                break
            if is_slow:
                self.forget()
            previous = 0.0 if is_slow else size
        self.forget()
        return None

    def _implied_previous(self, size: float) -> float:
        """The correction that would have come before one of this size, at the measured rate.

        It is 0 if this one is so large that the measured rate does not apply.
        """
        if size <= 2 * self._measured.size:
            return size / max(self._measured.rate, LEAST_RATE)
        return 0.0

    def _is_elliptic(self, system: MixedSystem, evaluation: Evaluation) -> bool:
        """Whether F′ is semidefinite with its first sign, at one point of each cell."""
        sampled = evaluation.coefficients[:: system.spaces.quadrature.points_per_cell]
        low, high = eigenvalue_range(self._orientation * sampled)
        return everywhere(system.comm, np.all(low >= -1e-9 * high))


def _error_left(size: float, previous: float) -> float:
    """The sum of all later corrections if they contract fast, and otherwise the latest one."""
    return size * size / (previous - size) if 2 * size < previous else size


def _moved(system: MixedSystem, state: MixedState, u: np.ndarray) -> MixedState:
    """The state with this U, and with the old H corrected towards H[U]."""
    hessian = system.hessian
    missing = hessian.moments(hessian.centred(u)) - hessian.times_mass(state.hessian)
    # On several ranks one sweep is poor at their borders.
    sweeps = 1 if system.comm.size == 1 else None
    return MixedState(u, state.hessian + hessian.solve_mass(missing, sweeps))
