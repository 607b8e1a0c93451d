"""Word the error for a solve in which every strategy failed: its cause, and what to try."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.parallel import worst_place
from fnlsolve.checks.branch import against_time, negative_rhs
from fnlsolve.checks.equation import not_finite
from fnlsolve.checks.inspection import Inspection
from fnlsolve.checks.sides import inflow_at_free
from fnlsolve.checks.transport import irregular_transport
from fnlsolve.checks.unknowns import unmet_condition
from fnlsolve.equations.boundary import Transport
from fnlsolve.schemes.interface import Attempt, DiscreteSolution
from fnlsolve.solvers.results.failure import AgainstTime, ConvergenceError, NeedsData

Inspect = Callable[[DiscreteSolution], Inspection]


class Rejection(NamedTuple):
    """A strategy's name, its attempt, and why that gave no solution."""

    strategy: str
    attempt: Attempt
    fault: str


def failure_of(
    rejections: list[Rejection], inspect: Inspect, remedies: list[str]
) -> ConvergenceError:
    """The error to raise after these rejections.

    Args:
        rejections: One for each strategy, in the order in which they ran.
        inspect: Gives the values that the checks read off an iterate.
        remedies: What the scheme advises.
    """
    # A root that the checks refused says more than a run that found none.
    refused = next((each for each in rejections if each.attempt.failure is None), None)
    inspection = inspect((refused or rejections[0]).attempt.solution)
    kind = ConvergenceError
    if inflow_at_free(inspection):
        kind = NeedsData
    elif refused and against_time(inspection):
        kind = AgainstTime

    cause = (
        f"its result failed a check: {refused.fault}" if refused else _stall(rejections, inspect)
    )
    sentences = [
        f"Newton's method did not converge to a solution: {cause.rstrip('.')}.",
        irregular_transport(inspection),
    ]
    if recoveries := [each.strategy for each in rejections[1:]]:
        sentences.append(f"Recovery failed too: {', '.join(recoveries)}.")
    if _needs_convex_domain(inspection) and not inspection.geometry.is_convex:
        sentences.append("The domain is not convex.")
    sentences.append(f"Check that the problem has a solution, or try {', '.join(remedies)}.")

    history = tuple(step for each in rejections for step in each.attempt.steps)
    last_iterate = inspection.spaces.function_of(rejections[0].attempt.solution.state.u)
    return kind(" ".join(filter(None, sentences)), history, last_iterate)


def _stall(rejections: list[Rejection], inspect: Inspect) -> str:
    """Why the first strategy found no root, with any cause that a last iterate shows."""
    first = rejections[0]
    for rejection in rejections:
        inspection = inspect(rejection.attempt.solution)
        if (
            cause := not_finite(inspection)
            or negative_rhs(inspection)
            or inflow_at_free(inspection)
            or unmet_condition(inspection)
        ):
            return f"{first.fault}. At the last iterate: {cause}"
    inspection = inspect(first.attempt.solution)
    where = worst_place(inspection.comm, np.abs(inspection.terms.residual), inspection.rule.points)
    text = f"{first.fault}. The relative residual was {first.attempt.steps[-1].residual:.1e}"
    return f"{text}, and largest near {where}" if where else text


def _needs_convex_domain(inspection: Inspection) -> bool:
    is_transport = any(isinstance(condition, Transport) for _, condition in inspection.conditions)
    return is_transport or inspection.written.structure is not None
