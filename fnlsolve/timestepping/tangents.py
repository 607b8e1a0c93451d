"""The derivative of each time step by a parameter, from those of the steps before it."""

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
from fnlsolve.timestepping.formulas import Moment, backward_difference


class Tangents:
    """``of`` has the derivative of each state that is still in use."""

    def __init__(
        self,
        symbol: sp.Symbol,
        search: NonlinearSolver,
        initial: Coefficient,
        parameters: Parameters,
        first: State,
    ) -> None:
        self._symbol, self._search = symbol, search
        u = np.zeros(len(first.u))
        if isinstance(initial, sp.Basic) and initial.has(symbol):
            expr = scalar_expression("initial", with_point_masses(initial))
            require_differentiable(expr, symbol, parameters)
            u = initial_values(derivative(expr, symbol), parameters, search.spaces)
        self.of = weakref.WeakKeyDictionary({first: State(u)})

    def follow(self, past: Sequence[Moment], age: float, found: VerifiedSolution) -> None:
        _, earlier = backward_difference([Moment(m.age, self.of[m.state]) for m in past], age)
        # Isolated, so that the run takes exactly the steps that it took without this.
        jacobian = self._search.linearise(found.discrete, is_isolated=True)
        changes = {self._symbol: 1.0, PAST: self._search.spaces.function_of(earlier)}
        self.of[found.state] = jacobian.tangent(changes)
