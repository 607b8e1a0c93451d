"""Run Newton's method, and try other ways to the solution when it stalls."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from fnlsolve.solvers.checks import is_degenerate, wrong_branch
from fnlsolve.solvers.fieldsplit import LinearSolver
from fnlsolve.solvers.fnfem import FNFEM
from fnlsolve.solvers.history import Step
from fnlsolve.solvers.nvfem import NewtonNVFEM
from fnlsolve.solvers.stopping import Observer, StoppingRule

METHODS: dict[str, Callable[[LinearSolver], FNFEM | NewtonNVFEM]] = {
    "fnfem": FNFEM,
    "newton-nvfem": NewtonNVFEM,
}
# Intermediate problems of a continuation need only be solved roughly, and must be easy.
ROUGHLY, STEPS_PER_STAGE = 1e-4, 10
SMALLEST_INCREMENT, MOST_STAGES = 1 / 32, 20
PENALTIES, PENALTIES_IF_NEEDED = (0.1, 1.0, 10.0), (0.1, 1.0, 3.0, 10.0, 30.0)


class Newton:
    """One method on one system, with the record of every run on it."""

    def __init__(self, linear: LinearSolver, method: str) -> None:
        self.linear, self.system = linear, linear.system
        self._method = METHODS[method](linear)
        self.history: list[Step] = []
        self.observer: Observer | None = None
        self.failure = ""
        self.ran_out_of_steps = False

    def solve(self, stage: str, full_steps: bool = False) -> bool:
        """Iterate from the current state. True if that ends at the solution."""
        options = self.linear.options.petsc
        tolerance, most_steps = float(options["snes_rtol"]), int(options["snes_max_it"])
        if not self._run(stage, tolerance, most_steps, full_steps):
            return False
        fault = wrong_branch(self.system)
        self.failure = fault or ""
        return fault is None

    def solve_by_continuation(self) -> bool:
        """Move the right side from the one that the current state solves to the true one."""
        system, operator = self.system, self.system.operator
        system.evaluate()
        defect = operator.values.copy()
        reached, increment, growth = 0.0, 0.25, 2
        try:
            for _ in range(MOST_STAGES):
                saved, compatibility = system.get_state(), float(operator.compatibility)
                fraction = min(1.0, reached + increment)
                operator.offset = (1 - fraction) * defect
                if self._run(f"continuation to {fraction:.3g}", ROUGHLY, STEPS_PER_STAGE, False):
                    increment, reached, growth = growth * (fraction - reached), fraction, 2
                else:
                    increment, growth = (fraction - reached) / 4, 1
                    system.set_state(saved)
                    operator.compatibility.assign(compatibility)
                if reached == 1 or increment < SMALLEST_INCREMENT:
                    break
        finally:
            operator.offset = None
        return reached == 1 and self.solve("continuation to 1")

    def _run(self, stage: str, tolerance: float, most_steps: int, full_steps: bool) -> bool:
        options = self.linear.options
        rule = StoppingRule(self.system, options, stage, tolerance, most_steps, self.observer)
        self.system.begin_compatibility()
        with np.errstate(all="ignore"):
            self._method.run(rule, full_steps)
        self.history += rule.steps
        self.failure = rule.failure or ""
        self.ran_out_of_steps = len(rule.steps) > most_steps
        return rule.converged


# A name, the Newton that does the work, and a function that runs it and tells if it succeeded.
Attempt = tuple[str, Newton, Callable[[], bool]]


def remedies(newton: Newton, with_penalty: Callable[[float], Newton]) -> Iterator[Attempt]:
    """What to try after newton has failed. The penalty changes the equations, so it comes last.

    It comes first where there is probably no discrete solution without it: for a degenerate
    equation, and for a concave G(M), with which a poor start is seldom the cause.
    """

    def penalised(values: tuple[float, ...]) -> Iterator[Attempt]:
        for penalty in values:
            if penalty > newton.system.penalty:
                other, stage = with_penalty(penalty), f"penalty {penalty:g}"
                yield stage, other, partial(other.solve, stage)

    system, equation = newton.system, newton.system.operator.equation
    is_concave = equation.reformulated and not equation.has_lower_order
    is_needed = (is_concave and not system.boundary.on_gradient) or is_degenerate(system)
    yield from penalised(PENALTIES_IF_NEEDED if is_needed else ())
    yield "full steps", newton, partial(newton.solve, "full steps", full_steps=True)
    yield "continuation", newton, newton.solve_by_continuation
    yield from penalised(() if is_needed else PENALTIES)
