"""The monotone equations as one block of coupled equations.

A row is minus the *update* of ``system.py``: the change in U at its node that would satisfy it.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp
from scipy.sparse import csr_array

from fnlsolve.backend.parallel import extent, gathered, largest, total
from fnlsolve.schemes.interface import OBSTACLE_DISCOUNT, Attempt, State
from fnlsolve.schemes.monotone.evaluation import CONTACT, DIRICHLET, OBSTACLE, Evaluation
from fnlsolve.schemes.monotone.iteration import Run
from fnlsolve.schemes.monotone.linear import LinearSolver
from fnlsolve.schemes.monotone.linearised import Linearisation
from fnlsolve.schemes.monotone.policy import Restraint
from fnlsolve.schemes.monotone.progress import Progress
from fnlsolve.schemes.monotone.system import System
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import variables

_derivative = lru_cache(maxsize=1024)(derivative)


class MonotoneBlock:
    """The best rows at one U. It is a ``fnlsolve.schemes.interface.Block``.

    Args:
        system: The equations.
        state: U.
        former: The block at the iterate before, if there was one.
        policies: Without that, those of a nearby solution, if there are any.
        solver: The scheme's linear solver.
        as_attempt: Makes the scheme's result of a run, with or without the contact set.
    """

    has_exact_matrix = True

    def __init__(
        self,
        system: System,
        state: State,
        former: "MonotoneBlock | None",
        policies: Evaluation | None,
        solver: LinearSolver,
        as_attempt: Callable[[Run, bool], Attempt],
    ) -> None:
        self._system, self._state, self._solver = system, state, solver
        self._as_attempt, comm = as_attempt, system.comm
        self._progress: Progress = Progress(comm, Restraint())
        if former and not system.discretisation.equation.is_time_step:
            self._progress, move = former._progress, (state.u - former._state.u) / former.damping
            self._progress.add(move, largest(comm, np.abs(former.residual)), extent(comm, state.u))
        before = former._evaluation if former else policies
        # In a game both players may change policy in every step, so that a root is one for both.
        restraint = self._progress.restraint._replace(player=None)
        self._evaluation: Evaluation = system.evaluate(state.u, before, restraint)
        self.residual: np.ndarray = -self._evaluation.update
        self.damping: float = self._progress.damping
        self.has_switched = bool(before and total(comm, self._evaluation.source != before.source))

    def times(self, change: np.ndarray, rtol: float = 0.0) -> np.ndarray:
        """The matrix of the policies times a change in U, exactly."""
        return self._rows @ gathered(self._system.comm, change)

    def matrix(self) -> csr_array:
        """The matrix of the policies."""
        return self._rows

    def by_field(self, symbol: sp.Symbol) -> csr_array:
        """The derivative by a field. It is diagonal, since a row reads a field at its own node."""
        discretisation, source = self._system.discretisation, self._evaluation.source
        boundary, spaces = discretisation.boundary, discretisation.spaces
        if any(condition.expression.has(symbol) for _, condition in boundary.on_gradient):
            return spaces.diagonal(-self._linear.slope_at_nodes(symbol))
        slopes = self._of_members(symbol) + self._of_obstacles(symbol)
        of_data = boundary.dirichlet_slopes(symbol, None, self._system.parameters).diagonal
        return spaces.diagonal(-np.where(source == DIRICHLET, of_data, slopes))

    def is_settled(self) -> bool:
        """True, since the policies follow U."""
        return True

    def attempt(self, is_whole: bool) -> Attempt:
        """This U as a root."""
        return self._as_attempt(Run(self._state, self._evaluation, ()), is_whole)

    @cached_property
    def _linear(self) -> Linearisation:
        return Linearisation(self._system, self._state, self._evaluation, self._solver)

    @cached_property
    def _rows(self) -> csr_array:
        is_held = np.isin(self._evaluation.source, [OBSTACLE, CONTACT])
        if not is_held.any():
            return self._linear.rows
        return self._linear.rows + self._system.discretisation.spaces.diagonal(
            OBSTACLE_DISCOUNT * is_held
        )

    def _of_members(self, symbol: sp.Symbol) -> np.ndarray:
        """The derivative of the active members' updates by a field, with their policies fixed."""
        evaluation, slopes = self._evaluation, []
        for member, (rows, *_), diagonal in zip(
            self._system.members, evaluation.chosen, evaluation.diagonals, strict=True
        ):
            # The policy of a linear member is 0, but the field may multiply its derivatives.
            is_estimated = member.is_linear and member.order
            policy = evaluation.differences.central(member.order) if is_estimated else rows.policy
            slope = self._slope(
                member.expr, symbol, dict(zip(member.arguments, policy, strict=True))
            )
            slopes.append(slope / (np.abs(rows.by_u) + np.abs(diagonal) + 1e-300))
        return evaluation.of_active(slopes)

    def _of_obstacles(self, symbol: sp.Symbol) -> np.ndarray:
        """The derivative by a field of the updates that the active obstacles ask for."""
        system, evaluation = self._system, self._evaluation
        u, slopes = variables(system.discretisation.dimension).u, np.zeros(len(self.residual))
        values, nearest = {**system.values, u: self._state.u}, np.full(len(slopes), np.inf)
        for _, member in system.discretisation.obstacles:
            value, by_u = evaluate([member, _derivative(member, u)], values)
            gaps = np.abs(evaluation.update + value / by_u)
            slopes = np.where(gaps < nearest, -self._slope(member, symbol, {}) / by_u, slopes)
            nearest = np.fmin(gaps, nearest)
        return np.where(evaluation.source == OBSTACLE, slopes, 0)

    def _slope(self, expr: sp.Expr, symbol: sp.Symbol, policy: Values) -> np.ndarray:
        """The derivative by a field of an expression in the data, by the chain rule."""
        system, discretisation = self._system, self._system.discretisation
        inner = {
            datum: _derivative(part, symbol)
            for datum, part in discretisation.data.items()
            if part.has(symbol) and expr.has(datum)
        }
        u, result = variables(discretisation.dimension).u, np.zeros(len(self.residual))
        factors = discretisation.nodal.values(inner, system.parameters)
        for datum in inner:
            (outer,) = evaluate(
                [_derivative(expr, datum)], {**system.values, u: self._state.u, **policy}
            )
            # A datum may be undefined where its branch is not taken.
            result += np.nan_to_num(outer * factors[datum])
        return result
