"""Forward sensitivities: the derivative of each time step by a parameter.

Differentiating the equations of a step gives a linear system with that step's Jacobian. Its right
side holds the derivatives of the steps before.
"""

import weakref
from collections.abc import Sequence

import numpy as np
import sympy as sp

from fnlsolve.equations.continuity import require_differentiable
from fnlsolve.equations.masses import with_point_masses
from fnlsolve.equations.time_steps import PAST
from fnlsolve.mesh.data.initial import initial_values
from fnlsolve.schemes.interface import State
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.symbolic.aliases import Coefficient, Parameters
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import scalar_expression
from fnlsolve.timestepping.formulas import TimeLevel, backward_difference


class Tangents:
    """The derivatives by one scalar parameter of the states of a run.

    Args:
        symbol: The parameter.
        solver: The solver of the steps.
        initial: The initial data as they were given. They may depend on the parameter.
        parameters: The values of all the parameters, and the initial time.
        first: The state that holds the initial data.

    Attributes:
        of: The derivative of each state that is still in use.
    """

    def __init__(
        self,
        symbol: sp.Symbol,
        solver: NonlinearSolver,
        initial: Coefficient,
        parameters: Parameters,
        first: State,
    ) -> None:
        self._symbol, self._solver = symbol, solver
        u = np.zeros(len(first.u))
        if isinstance(initial, sp.Basic) and initial.has(symbol):
            expr = scalar_expression("initial", with_point_masses(initial))
            require_differentiable(expr, symbol, parameters)
            u = initial_values(derivative(expr, symbol), parameters, solver.spaces)
        self.of = weakref.WeakKeyDictionary({first: State(u)})

    def step(self, past: Sequence[TimeLevel], elapsed: float, solution: VerifiedSolution) -> None:
        """Add the derivative of a step's solution. ``past`` has the levels of its formula."""
        past_tangents = [TimeLevel(level.elapsed, self.of[level.state]) for level in past]
        _, earlier = backward_difference(past_tangents, elapsed)
        # Isolated, so that the corrector's kept Jacobian stays as it is.
        jacobian = self._solver.linearise(solution.discrete, is_isolated=True)
        changes = {self._symbol: 1.0, PAST: self._solver.spaces.function_of(earlier)}
        self.of[solution.state] = jacobian.tangent(changes)
