"""The equations linearised at one U, with the matrix of the policies that were chosen there.

Let s(U, θ) be the updates of ``system.py``, and J = −∂s/∂U the matrix of the weights. If there are
unknown constants λ with conditions Φ(U, λ) = 0, the matrix gets a border:

    [   J      −∂s/∂λ ]
    [ ∂Φ/∂U     ∂Φ/∂λ ]

Newton's method, the tangent and the adjoint all solve with it. The weights come from a linear
programme and have no formula, so derivatives by parameters are central differences. In those each
node keeps its active member and, unless it is a saddle, its policy.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
import sympy as sp

from fnlsolve.backend.parallel import gathered, largest, total
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.constraints import Linearised
from fnlsolve.schemes.interface import State
from fnlsolve.schemes.monotone.evaluation import Evaluation
from fnlsolve.schemes.monotone.feedback import feedback_matrix, has_feedback
from fnlsolve.schemes.monotone.linear import LinearSolver, Unsolved
from fnlsolve.schemes.monotone.policy import Restraint
from fnlsolve.schemes.monotone.system import System
from fnlsolve.schemes.monotone.traps import trapped_nodes
from fnlsolve.symbolic.nodes import Slot

# The relative step of the central differences.
DIFFERENCE = 1e-6
# A step whose effect is lost in rounding, or is not small, is changed at most so many times.
RESCALINGS = 6
# This is added to the diagonal of trapped rows, which have 1 there. It acts as a discount, so that
# their values move a long but finite way.
TRAP_DISCOUNT = 1e-7


class Linearisation:
    """The linearised equations. It is a ``fnlsolve.schemes.interface.Jacobian``.

    Args:
        system: The equations.
        state: Where they are linearised.
        evaluation: Their policies there.
        solver: Solves the linear systems.
        is_dominant: Whether to leave out terms in u that would spoil diagonal dominance.
        has_fixed_viscosity: Whether most of the viscosity was added, and does not depend on U.
        is_exact: Whether to include how the policies follow U. Derivatives need that.
            Policy iteration does without it, and so keeps a matrix that is monotone.

    Attributes:
        rows: This rank's rows of J.
        is_trapped: Whether no path leads from each node to any data.
    """

    def __init__(
        self,
        system: System,
        state: State,
        evaluation: Evaluation,
        solver: LinearSolver,
        is_dominant: bool = False,
        has_fixed_viscosity: bool = False,
        is_exact: bool = False,
    ) -> None:
        self._system, self._state = system, state
        self._evaluation, self._solver = evaluation, solver
        self.comm, self._spaces = system.comm, system.discretisation.spaces
        self._constraints = system.discretisation.constraints
        self._unknowns = list(system.discretisation.equation.unknowns)
        # The viscosity grows with the jump in the slopes that it multiplies, so it counts twice.
        # A time step does without that, so that every iterate obeys the maximum principle.
        is_fixed = has_fixed_viscosity or system.discretisation.equation.is_time_step
        rows = evaluation.matrix(1 if is_fixed else 2)
        self.is_trapped = trapped_nodes(self.comm, rows)
        sums = rows @ np.ones(rows.shape[1])
        added = TRAP_DISCOUNT * self.is_trapped - is_dominant * np.minimum(sums, 0)
        if added.any():
            own = system.discretisation.graph.own
            rows.data[rows.indices == np.repeat(own, np.diff(rows.indptr))] += added
        if is_exact and not is_fixed and has_feedback(system, evaluation):
            viscous = evaluation.matrix(2) - evaluation.matrix(0)
            rows = rows - viscous + feedback_matrix(system, state.u, evaluation)
        self.rows = rows

    def solve(self, updates: np.ndarray, conditions: np.ndarray) -> tuple[State, int]:
        """The change that undoes these updates and conditions, and the Krylov iterations it took.

        Raises:
            Unsolved: The matrix is singular.
        """
        if self._evaluation.is_explicit:
            return State(updates, constants=np.zeros(0)), 0
        right = self._joined(updates, -conditions)
        solution, iterations = self._solver.solve(self._bordered, right, bool(self._unknowns))
        u, constants = self._split(solution)
        return State(u, constants=constants), iterations

    def tangent(self, changes: Mapping[sp.Symbol, "float | fd.Function"]) -> State:
        """See ``Jacobian.tangent``."""
        updates, conditions = np.zeros(self._spaces.owned), np.zeros(len(self._unknowns))
        for symbol, change in changes.items():
            if isinstance(change, fd.Function):
                updates += self._along(symbol, self._system.discretisation.nodal.at_nodes(change))
            else:
                updates += change * self.slope(symbol)
                conditions += change * self.slope_of_conditions(symbol)
        try:
            return self.solve(updates, conditions)[0]
        except Unsolved as failure:
            raise ProblemError(f"There is no derivative: {failure}.") from None

    def adjoint(
        self,
        by_u: np.ndarray,
        by_hessian: np.ndarray | None = None,
        by_constants: Sequence[float] = (),
    ) -> "MonotoneAdjoint":
        """See ``Jacobian.adjoint``."""
        spaces = self._spaces
        if by_hessian is not None:
            by_entries = spaces.by_stored_entries(by_hessian).T
            by_fit = np.vstack([np.zeros((spaces.dimension, spaces.owned)), by_entries])
            by_u = by_u + self._system.discretisation.fit.transposed(by_fit)
        by_all = np.zeros(len(self._unknowns))
        by_all[: len(by_constants)] = by_constants
        try:
            solution = self._solver.solve_transposed(self._bordered, self._joined(by_u, by_all))
        except Unsolved as failure:
            raise ProblemError(f"There is no derivative: {failure}.") from None
        return MonotoneAdjoint(self, *self._split(solution))

    def slope(self, symbol: sp.Symbol) -> np.ndarray:
        """The derivative of the updates by a parameter that is a number, or by an unknown."""
        value = float(self._system.parameters[symbol])
        step, evaluation = DIFFERENCE * (abs(value) or 1.0), self._evaluation
        size = evaluation.differences.size + largest(self.comm, np.abs(evaluation.update))
        # Zero, or the start of an unknown, says nothing of the scale. The effect on U then does.
        for _ in range(RESCALINGS if not value or symbol in self._unknowns else 0):
            change = self._difference(symbol, value + step, value - step)
            effect = largest(self.comm, np.abs(change)) / (size or np.inf)
            if not size or 1e-13 < effect < 1e-2:
                return change / (2 * step)
            step *= 1e4 if effect <= 1e-13 else 1e-4
        step = DIFFERENCE * (abs(value) or 1.0)
        return self._difference(symbol, value + step, value - step) / (2 * step)

    def slope_of_conditions(self, symbol: sp.Symbol) -> np.ndarray:
        """The derivative by such a parameter of the conditions of the unknown constants."""
        if self._constraints is None:
            return np.zeros(0)
        return self._constraints.at(self._state, self._system.parameters, [symbol]).by_symbols[:, 0]

    def transposed_slope(
        self, symbol: sp.Symbol, weights: np.ndarray, space: fd.FunctionSpace
    ) -> fd.Cofunction:
        """The derivative of the weighted sum of the updates by a field of this space."""
        nodal = self._system.discretisation.nodal
        return nodal.transposed(weights * self.slope_at_nodes(symbol), space)

    def slope_at_nodes(self, symbol: sp.Symbol) -> np.ndarray:
        """The derivative of each node's update by the value of a field there."""
        sizes = np.abs(self._system.discretisation.nodal.at_nodes(self._system.parameters[symbol]))
        sizes += 1e-6 * largest(self.comm, sizes) or 1.0
        # A node's row reads the field at that node alone, so one difference gives all slopes.
        return self._along(symbol, sizes) / sizes

    def times(self, change: np.ndarray) -> np.ndarray:
        """J times a change in U."""
        return self.rows @ gathered(self.comm, change)

    @property
    def unmet_conditions(self) -> np.ndarray:
        """The values of the conditions of the unknown constants."""
        return self.conditions.values if self.conditions else np.zeros(0)

    @cached_property
    def conditions(self) -> Linearised | None:
        """The conditions of the unknown constants, if there are any."""
        if self._constraints is None:
            return None
        return self._constraints.at(self._state, self._system.parameters)

    def _along(self, symbol: sp.Symbol, change: np.ndarray) -> np.ndarray:
        """The derivative of the updates when a field changes by these nodal values."""
        if isinstance(symbol, Slot):
            raise ProblemError(
                f"There is no derivative by {symbol}, which is called on a position."
            )
        values = self._system.discretisation.nodal.at_nodes(self._system.parameters[symbol])
        length = largest(self.comm, np.abs(change))
        if not length:
            return change
        step = DIFFERENCE * (largest(self.comm, np.abs(values)) or 1.0) / length
        above, below = (self._spaces.function_of(values + s * change) for s in (step, -step))
        return self._difference(symbol, above, below) / (2 * step)

    def _difference(self, symbol: sp.Symbol, above: object, below: object) -> np.ndarray:
        """The updates with one value of a parameter, less those with another."""
        system, former = self._system, self._evaluation
        one, other = (
            System(system.discretisation, {**system.parameters, symbol: value}, system.side)
            .evaluate(
                self._state.u,
                former,
                Restraint(choices=True, senses=True, inertia=former.inertia),
                former.is_explicit,
            )
            .update
            for value in (above, below)
        )
        # At the end of a parameter's range only one side is defined.
        one, other = (
            np.where(np.isnan(a), 2 * former.update - b, a) for a, b in [(one, other), (other, one)]
        )
        return one - other

    @cached_property
    def _bordered(self) -> scipy.sparse.csr_array:
        """This rank's rows of the whole matrix. The last rank has those of the conditions."""
        if self.conditions is None:
            return self.rows
        columns = -np.transpose([self.slope(symbol) for symbol in self._unknowns])
        rows = scipy.sparse.hstack([self.rows, columns], format="csr")
        border = np.hstack(
            [gathered(self.comm, self.conditions.by_u.T).T, self.conditions.by_symbols]
        )
        if self.comm.rank < self.comm.size - 1:
            return rows
        # PETSc's factorisations want every diagonal entry to be stored.
        count = len(border)
        border[np.arange(count), np.arange(-count, 0)] += 1e-300
        return scipy.sparse.vstack([rows, scipy.sparse.csr_array(border)], format="csr")

    def _joined(self, nodal: np.ndarray, constants: np.ndarray) -> np.ndarray:
        return np.append(nodal, constants if self.comm.rank == self.comm.size - 1 else [])

    def _split(self, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        owned = self._spaces.owned
        return vector[:owned], gathered(self.comm, vector[owned:])


class MonotoneAdjoint:
    """The adjoint solution of a functional. It is a ``fnlsolve.schemes.interface.Adjoint``."""

    def __init__(
        self, linear: Linearisation, by_updates: np.ndarray, by_conditions: np.ndarray
    ) -> None:
        self._linear, self._by_updates, self._by_conditions = linear, by_updates, by_conditions

    def gradient(
        self, symbol: sp.Symbol, space: "fd.FunctionSpace | None"
    ) -> "float | fd.Cofunction":
        """See ``Adjoint.gradient``."""
        linear = self._linear
        if space is not None:
            return linear.transposed_slope(symbol, self._by_updates, space)
        through_updates = total(linear.comm, self._by_updates * linear.slope(symbol))
        return through_updates - float(self._by_conditions @ linear.slope_of_conditions(symbol))

    def weighted_residual(self, change: np.ndarray) -> np.ndarray:
        """See ``Adjoint.weighted_residual``."""
        return self._by_updates * self._linear.times(change)
