"""What to try after Newton's method has failed from the default start."""

from dataclasses import dataclass

import numpy as np

from fnlsolve.discretisation.measures import eigenvalue_range
from fnlsolve.discretisation.state import State
from fnlsolve.discretisation.system import MixedSystem

# The last resort for any equation.
PENALTIES = (0.1, 1.0, 10.0)
# Where a penalty is probably what is missing, the ladder is finer and reaches higher.
PENALTIES_IF_NEEDED = (0.1, 1.0, 3.0, 10.0, 30.0)
# An equation is degenerate if F′ is singular on more than this share of the domain.
DEGENERATE_SHARE = 0.01


@dataclass(frozen=True)
class Attempt:
    """One way to run Newton's method. Its name is the stage in the history."""

    name: str
    penalty: float
    full_steps: bool = False
    continuation: bool = False


def remedies(system: MixedSystem, stalled: State) -> list[Attempt]:
    """The penalty changes the equations, so it comes last.

    It comes first where there is probably no discrete solution without it: for a degenerate
    equation, and for a concave G(M), with which a poor start is seldom the cause.
    """
    equation, given = system.equation, system.forms.penalty
    is_concave = equation.reformulated and not equation.has_lower_order
    needed = (is_concave and not system.boundary.on_gradient) or _is_degenerate(system, stalled)
    penalised = [
        Attempt(f"penalty {penalty:g}", penalty)
        for penalty in (PENALTIES_IF_NEEDED if needed else PENALTIES)
        if penalty > given
    ]
    unchanged = [
        Attempt("full steps", given, full_steps=True),
        Attempt("continuation", given, continuation=True),
    ]
    return penalised + unchanged if needed else unchanged + penalised


def _is_degenerate(system: MixedSystem, state: State) -> bool:
    """As Monge–Ampère is where f = 0."""
    low, high = np.abs(eigenvalue_range(system.evaluate(state).coefficients))
    singular = np.minimum(low, high) <= 1e-8 * np.maximum(low, high)
    return system.spaces.quadrature.mean(singular) > DEGENERATE_SHARE
