"""The derivatives of a solution by the parameters of its problem.

If R(U, θ) = 0 are the discrete equations, then ∂R/∂U ∂U/∂θ = −∂R/∂θ by the implicit function
theorem. So each derivative takes one linear solve with the scheme's Jacobian.
"""

from functools import cached_property

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import everywhere
from fnlsolve.equations.continuity import require_differentiable
from fnlsolve.equations.parameters import is_field
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.equations.unknowns import Functional
from fnlsolve.errors import ProblemError, suggestion
from fnlsolve.schemes.interface import Jacobian, State
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.rewriting import outermost


def scalar_parameter(problem: Problem, key: sp.Symbol | str) -> sp.Symbol:
    """The symbol of a parameter to differentiate by, given that symbol or its name.

    Raises:
        ProblemError: It is not a parameter, it is an unknown or a field, or the problem is not
            differentiable by it.
    """
    by_name = {str(symbol): symbol for symbol in problem.parameters}
    symbol = (
        key if isinstance(key, sp.Symbol) and key in problem.parameters else by_name.get(str(key))
    )
    if symbol is None:
        raise ProblemError(f"The problem has no parameter {key}.{suggestion(key, by_name)}")
    if symbol in statement_of(problem).unknowns:
        raise ProblemError(
            f"{symbol} is an unknown. Differentiate by a parameter of its condition."
        )
    if is_field(problem.parameters[symbol]):
        raise ProblemError(f"{symbol} is not a number. For a field, use firedrake.adjoint.")
    require_smooth(problem, symbol)
    return symbol


def require_smooth(problem: Problem, symbol: sp.Symbol) -> None:
    """Check that the equation and all its conditions can be differentiated by a parameter.

    Raises:
        ProblemError: One of them cannot.
    """
    statement = statement_of(problem)
    parts = [statement.residual, *(c.expression for c in statement.conditions.values())]
    for condition in statement.unknowns.values():
        functionals = outermost([condition], Functional)
        parts += [functional.integrand for functional in functionals]
        if is_field(problem.parameters[symbol]) and condition.has(symbol):
            raise ProblemError(
                f"There is no derivative by {symbol}, a field in an unknown's condition."
            )
    for part in parts:
        require_differentiable(part, symbol, problem.parameters, statement.unknowns)


class SteadyDerivatives:
    """Gives ∂U/∂θ of one steady solution, when it is called with the parameter θ.

    Args:
        verified: The solution.
        settings: The options with which it was found.
        solver: The solver that found it, if that is kept anyway. Otherwise one is made on first
            use, as its matrices are too large to keep just in case.
    """

    def __init__(
        self, verified: VerifiedSolution, settings: Settings, solver: NonlinearSolver | None = None
    ) -> None:
        self._solution, self._mesh = verified.discrete, verified.inspection.spaces.mesh
        self._settings, self._solver = settings.by(verified.record.method), solver
        self._coordinates = self._mesh.coordinates.dat.data_ro.copy()

    def __call__(self, key: sp.Symbol | str) -> State:
        """The derivative of the state by the parameter with this symbol or name.

        Raises:
            ProblemError: There is no such derivative, or the mesh has moved since the solve.
        """
        symbol = scalar_parameter(self._solution.problem, key)
        return self._jacobian.tangent({symbol: 1.0})

    @cached_property
    def _jacobian(self) -> Jacobian:
        is_same = np.array_equal(self._coordinates, self._mesh.coordinates.dat.data_ro)
        if not everywhere(self._mesh.comm, is_same):
            raise ProblemError("The mesh has moved since this solve. Solve again.")
        solver = self._solver or NonlinearSolver(
            self._solution.problem, self._mesh, self._settings, repeated=True
        )
        return solver.linearise(self._solution)
