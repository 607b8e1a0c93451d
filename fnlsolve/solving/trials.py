"""What came of a search's attempts, and the error that tells why all of them failed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fnlsolve.language.boundary import Transport
from fnlsolve.newton.runs import Run
from fnlsolve.parallel import worst_place
from fnlsolve.results.failure import AgainstTime, ConvergenceError, NeedsData
from fnlsolve.scheme.state import State
from fnlsolve.scheme.system import MixedSystem
from fnlsolve.solving.settings import Settings
from fnlsolve.stabilisation.treatment import NEAR, Treatment
from fnlsolve.verification.branch import against_time, negative_rhs
from fnlsolve.verification.equation import not_finite
from fnlsolve.verification.inspection import Inspection
from fnlsolve.verification.sides import inflow_at_free
from fnlsolve.verification.transport import irregular_transport
from fnlsolve.verification.unknowns import unmet_condition

Inspect = Callable[[State], Inspection]


@dataclass(frozen=True, eq=False)
class Trial:
    """An attempt and what came of it. ``fault`` is None if it found the solution."""

    name: str
    run: Run
    treatment: Treatment
    wanted: Treatment
    fault: str | None
    inspection: Inspection | None = None

    @property
    def is_rough(self) -> bool:
        """Whether Newton's method came near a root, and stalled there in spite of a filter."""
        return (
            bool(self.run.failure and self.treatment.filter) and self.run.steps[-1].residual < NEAR
        )


def failure_of(
    trials: list[Trial], system: MixedSystem, inspect: Inspect, settings: Settings
) -> ConvergenceError:
    # A root that verification refused says more than a run that found none.
    refused = next((trial for trial in trials if trial.run.failure is None), None)
    with np.errstate(all="ignore"):
        inspection = inspect((refused or trials[0]).run.state)
        kind = AgainstTime if refused and against_time(inspection) else ConvergenceError
        kind = NeedsData if inflow_at_free(inspection) else kind
        cause = (
            f"its result failed a check: {refused.fault}"
            if refused
            else _stall(trials, system, inspect)
        )
        text = f"Newton's method did not converge to a solution: {cause.rstrip('.')}."
        text = " ".join(filter(None, [text, irregular_transport(inspection)]))
    if len(trials) > 1:
        text += f" Recovery failed too: {', '.join(t.name for t in trials[1:])}."
    history = tuple(step for trial in trials for step in trial.run.steps)
    last_iterate = system.spaces.function_of(trials[0].run.state.u)
    return kind(f"{text} {_advice(system, settings)}", history, last_iterate)


def _stall(trials: list[Trial], system: MixedSystem, inspect: Inspect) -> str:
    first = trials[0]
    for trial in trials:
        inspection = inspect(trial.run.state)
        if (
            cause := not_finite(inspection)
            or negative_rhs(inspection)
            or inflow_at_free(inspection)
            or unmet_condition(inspection)
        ):
            return f"{first.fault}. At the last iterate: {cause}"
    defect = np.nan_to_num(np.abs(system.evaluate(first.run.state).values), nan=np.inf)
    where = worst_place(system.comm, defect, system.spaces.quadrature.points)
    text = f"{first.fault}. The relative residual was {first.run.steps[-1].residual:.1e}"
    return f"{text}, and largest near {where}" if where else text


def _advice(system: MixedSystem, settings: Settings) -> str:
    equation, ideas = system.equation, ["a better initial_guess", "a finer mesh", "preset='direct'"]
    if equation.structure is not None and not equation.reformulated:
        ideas.insert(0, "reformulate=True")
    if settings.solver_parameters:
        ideas.insert(0, "the default solver_parameters")
    if settings.smoothing != "auto":
        ideas.insert(0, "smoothing='auto'")
    if settings.degree == 1:
        ideas.insert(0, "degree=2")
    needs_convexity = equation.structure is not None or any(
        isinstance(condition, Transport) for _, condition in system.boundary.on_gradient
    )
    note = "The domain is not convex. " * (
        needs_convexity and not system.boundary.geometry.is_convex
    )
    return f"{note}Check that the problem has a solution, or try {', '.join(ideas)}."
