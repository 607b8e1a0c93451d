"""The Jacobian at a solution, solved forwards for derivatives and transposed for gradients.

With H eliminated, a change x in U and b in the unknown constants satisfy

    S x + B b = f at the free nodes,     x = g + G b at the Dirichlet nodes,     K x + D b = φ.

Writing x = z + g + W b, with W the directions, eliminates b too, and leaves a system for z that is
regular even where S is not. Krylov's method runs on z alone, as the transposed fieldsplit would
amplify the errors of an inexact M_h⁻¹ by 1 / h².
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import summed, total
from fnlsolve.backend.petsc import shell_matrix, through_vectors
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.nvfem.linear.directions import directions_of
from fnlsolve.schemes.nvfem.linear.schur import SchurInverse, TransposedInverse
from fnlsolve.schemes.nvfem.linear.system import LinearSystem
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import SHIFT

Operator = Callable[[np.ndarray], np.ndarray]
# The relative tolerance for z, forwards and transposed. With unknown constants z is far larger than
# x, and the tolerance is tightened by the square of the preconditioner's shift.
TOLERANCE = 1e-8
# The preconditioner is strengthened if GMRES has not converged after this many iterations.
PATIENCE = 60
# The most iterations of each try. The last has the strongest preconditioner that there will be.
ITERATION_LIMITS = (PATIENCE, PATIENCE, PATIENCE, PATIENCE, 10 * PATIENCE)


class Sources(NamedTuple):
    """The right sides f, g and φ, or the derivatives of a functional by them."""

    rows: np.ndarray
    dirichlet: np.ndarray
    conditions: np.ndarray


class Sensitivity:
    """Solves accurately with the Jacobian at a solution, and with its transpose.

    Args:
        linear: The Jacobian.
        state: The solution.
        schur: The preconditioner for forward solves.
    """

    def __init__(self, linear: LinearSystem, state: MixedState, schur: SchurInverse) -> None:
        self.linear, self.state, self._schur = linear, state, schur
        self._comm, self._free = linear.spaces.comm, ~linear.fixed
        system = linear.system
        self._transposed = TransposedInverse(system.boundary, {})
        # W, S W + B and K each have a row for each unknown constant. The inverse is (K W + D)⁻¹.
        self._directions = self._columns = self._by_u = np.zeros((0, len(state.u)))
        self._inverse = np.zeros((0, 0))
        if system.constraints is not None:
            directions = directions_of(linear, schur, is_rough=False)
            at = system.conditions_at(state)
            self._inverse = system.constraints.inverse_along(at, directions).matrix
            self._by_u = at.by_u
            self._directions = np.array([direction.u for direction in directions])
            pairs = zip(self._directions, linear.by_unknowns, strict=True)
            self._columns = np.array([linear.reduced(u) + by.rows for u, by in pairs])

    def forward(self, sources: Sources) -> MixedState:
        """Solve for the changes x and b, and return them as a state, with the Hessian of x.

        Raises:
            ProblemError: The system is singular, or its right side is not finite.
        """
        linear, (rows, dirichlet, conditions) = self.linear, sources

        def constants(z: np.ndarray, wanted: np.ndarray | float = 0.0) -> np.ndarray:
            return self._inverse @ (wanted - summed(self._comm, self._by_u @ z))

        right = rows - linear.reduced(dirichlet) - constants(dirichlet, conditions) @ self._columns
        z = dirichlet + self._solved(
            lambda z: linear.reduced(z) + constants(z) @ self._columns,
            lambda residual: self._schur.apply(linear, linear.rescaled(residual)),
            right,
            self._schur,
        )
        change = constants(z, conditions)
        u = z + change @ self._directions
        return replace(self.state, u=u, hessian=linear.hessian.of(u), constants=change)

    def backward(self, by_u: np.ndarray, by_constants: np.ndarray) -> Sources:
        """The derivatives of a functional by f, g and φ, from a solve with the transpose.

        Args:
            by_u: The functional's derivative by each nodal value of U.
            by_constants: The functional's derivative by each unknown constant.

        Raises:
            ProblemError: The system is singular, or its right side is not finite.
        """
        linear, direct = self.linear, summed(self._comm, self._directions @ by_u) + by_constants

        def multipliers(y: np.ndarray) -> np.ndarray:
            return summed(self._comm, self._columns @ y) @ self._inverse

        def operator(y: np.ndarray) -> np.ndarray:
            return linear.reduced_transposed(y) - multipliers(y) @ self._by_u

        right = by_u - direct @ self._inverse @ self._by_u
        y = self._solved(operator, partial(self._transposed.apply, linear), right, self._transposed)
        return Sources(
            y, (right - operator(y)) * linear.fixed, direct @ self._inverse - multipliers(y)
        )

    def _solved(
        self, operator: Operator, inverse: Operator, right: np.ndarray, schur: SchurInverse
    ) -> np.ndarray:
        """Solve operator(z) = right on the free nodes, by GMRES.

        The ``inverse`` preconditions from the left, so that the residual measures the error. It
        applies ``schur``, which is strengthened after each try that fails.
        """
        if not np.isfinite(size := total(self._comm, np.abs(right * self._free))):
            raise ProblemError("The derivative is not finite: the problem is singular in it.")
        if not size:
            return np.zeros(len(right))
        matrix = shell_matrix(
            lambda z: inverse(operator(z * self._free) * self._free),
            (len(right), self.linear.spaces.dofs),
            self._comm,
        )
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(PATIENCE)
        ksp.pc.setType("none")
        tolerance = TOLERANCE * SHIFT**2 if len(self._inverse) else TOLERANCE
        for limit in ITERATION_LIMITS:
            ksp.setTolerances(tolerance, 0.0, max_it=limit)
            result = through_vectors(matrix, ksp.solve, inverse(right * self._free))
            if ksp.getConvergedReason() > 0:
                return result * self._free
            schur.strengthen()
        raise ProblemError(
            "The derivative's linear system could not be solved. The solution may lie at a fold: "
            "make the parameter an unknown, and prescribe a value of u."
        )
