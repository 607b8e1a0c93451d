"""An implicit time step as an elliptic problem: u_t becomes a (u − w)."""

from collections.abc import Mapping

import sympy as sp

from fnlsolve.equations.problem import Problem, statement_of, with_replaced
from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.nodes import Rate
from fnlsolve.symbolic.variables import TIME, TIME_DERIVATIVE, variables

# In u_t ≈ a (u − w), BDF_SHIFT is a, which is about 1 / Δt. PAST is w, a combination of earlier
# solutions.
BDF_SHIFT, PAST = sp.Dummy("pace", real=True), sp.Dummy("past", real=True)


def implicit_step(problem: Problem, also: Mapping[sp.Basic, sp.Basic] | None = None) -> Problem:
    """Return the elliptic problem of one implicit step of an evolution.

    Args:
        problem: The evolution, which has u_t.
        also: Other parts of the equation to replace, with their replacements.

    Returns:
        A problem with the further parameters TIME, BDF_SHIFT and PAST, which each step must set.
    """
    rate = Rate(variables(problem.dimension).u, BDF_SHIFT, PAST)
    return with_replaced(
        problem, {TIME_DERIVATIVE: rate, **(also or {})}, {TIME: 0.0, BDF_SHIFT: 1.0, PAST: 0.0}
    )


def require_evolving(problem: Problem) -> None:
    """Raise ProblemError unless ``evolve`` can take the problem: it needs u_t and no unknowns."""
    if names := ", ".join(map(str, statement_of(problem).unknowns)):
        raise ProblemError(
            f"evolve cannot take the unknown {names}. Make it a parameter, and fit it with "
            "Solution.derivative."
        )
    if not statement_of(problem).residual.has(TIME_DERIVATIVE):
        raise ProblemError(
            "The problem has no time derivative. Use fnlsolve.solve, or write it with the u_t of "
            "fnlsolve.time_variables()."
        )


def require_steady(problem: Problem) -> None:
    """Raise ProblemError if the problem has u_t, or has the time t without a value for it."""
    statement = statement_of(problem)
    if statement.residual.has(TIME_DERIVATIVE):
        raise ProblemError(
            "The problem has the time derivative u_t. Solve it with fnlsolve.evolve."
        )
    parts = [statement.residual, *(c.expression for c in statement.conditions.values())]
    if TIME not in problem.parameters and any(part.has(TIME) for part in parts):
        raise ProblemError(
            "The problem depends on the time t but has no u_t. Add u_t and use fnlsolve.evolve, or "
            "give t a value with parameters={t: ...}."
        )
