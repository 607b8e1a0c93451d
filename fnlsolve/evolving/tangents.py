"""The derivative of each time step by a parameter, from those of the steps before it."""

import weakref
from collections.abc import Sequence

import numpy as np
import sympy as sp

from fnlsolve.data.initial import initial_values
from fnlsolve.evolving.formulas import Moment, backward_difference
from fnlsolve.expressions.aliases import Density, Parameters
from fnlsolve.expressions.calculus import derivative
from fnlsolve.expressions.rewriting import scalar_expression
from fnlsolve.language.continuity import require_differentiable
from fnlsolve.language.masses import with_point_masses
from fnlsolve.language.problem import Problem
from fnlsolve.language.time_steps import PAST
from fnlsolve.scheme.state import State
from fnlsolve.solving.derivatives import tangent
from fnlsolve.solving.search import Found, Search


class Tangents:
    """``of`` has the derivative of each state that is still in use."""

    def __init__(
        self,
        symbol: sp.Symbol,
        search: Search,
        initial: Density,
        parameters: Parameters,
        first: State,
    ) -> None:
        self._symbol, self._search = symbol, search
        # With an inverse of its own, the run takes exactly the steps that it took without this.
        self._schur, u = search.new_inverse(), np.zeros(len(first.u))
        if isinstance(initial, sp.Basic) and initial.has(symbol):
            expr = scalar_expression("initial", with_point_masses(initial))
            require_differentiable(expr, symbol, parameters)
            u = initial_values(derivative(expr, symbol), parameters, search.spaces)
        self.of = weakref.WeakKeyDictionary({first: State(u, np.empty(0))})

    def follow(self, problem: Problem, past: Sequence[Moment], age: float, found: Found) -> None:
        _, earlier = backward_difference([Moment(m.age, self.of[m.state]) for m in past], age)
        jacobian = self._search.sensitivity(problem, found.state, found.used, self._schur)
        changes = {self._symbol: 1.0, PAST: self._search.spaces.function_of(earlier)}
        self.of[found.state] = tangent(jacobian, changes)
