"""An evolution as the user asked for it."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.progress import silenced
from fnlsolve.equations.coupling import Equations
from fnlsolve.equations.problem import Problem
from fnlsolve.schemes.interface import Candidate, State
from fnlsolve.solvers.coupled.steady import refuse_derivative
from fnlsolve.solvers.derivatives import scalar_parameter
from fnlsolve.solvers.estimation import Again
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.failure import ConvergenceError
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.timestepping.controlled_steps import to_tolerance
from fnlsolve.timestepping.coupled_stepper import CoupledStepper
from fnlsolve.timestepping.equal_steps import in_equal_steps
from fnlsolve.timestepping.error_norm import LEAST_SCALE
from fnlsolve.timestepping.intervals import Reached
from fnlsolve.timestepping.scalar_stepper import ScalarStepper
from fnlsolve.timestepping.stepper import Stepper

# The least tolerance in time. Below it, rounding errors would decide the steps.
LEAST_TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Plan:
    """All that defines an evolution, but for the mesh and the options of the solver.

    Attributes:
        problem: The equation, with u_t, or several that are coupled.
        span: The first and the last time.
        initial: u at the first time. For coupled equations, a list with each unknown.
        times: The times at which a Solution is kept, in the order of the run.
        steps: The number of equal steps, or None if the steps follow the tolerance.
        tolerance: The error in time that is allowed, relative to the largest |u|.
        glances: Those of the times at which the tolerance need not hold.
        least_scale: The tolerance is relative to at least this share of the greatest |u| so far.
    """

    problem: Problem | Equations
    span: tuple[float, float]
    initial: Coefficient
    times: list[float]
    steps: int | None
    tolerance: float
    glances: frozenset[float] = frozenset()
    least_scale: float = LEAST_SCALE
    _derivatives: dict[tuple[sp.Symbol, float], State] = field(default_factory=dict, init=False)

    @cached_property
    def marks(self) -> np.ndarray:
        """The kept times and the ends of the span, in ascending order."""
        return np.unique([*self.span, *self.times])

    def stepper(
        self, mesh: fd.MeshGeometry, settings: Settings, symbol: sp.Symbol | None = None
    ) -> Stepper:
        """A new stepper for one run on this mesh. With a symbol, it differentiates by that."""
        if isinstance(self.problem, Equations):
            return CoupledStepper(self.problem, mesh, settings, self.span, self.initial)
        return ScalarStepper(self.problem, mesh, settings, self.span, self.initial, symbol)

    def integrate(self, stepper: Stepper) -> Iterator[Reached]:
        """Yield the initial data, and then the solution at each time that the run reaches."""
        yield Reached(self.span[0], stepper.first, is_step=False)
        if self.steps is None:
            goals = [time for time in self.times if time not in self.glances]
            yield from to_tolerance(stepper, self.times, self.tolerance, goals, self.least_scale)
        else:
            yield from in_equal_steps(stepper, self.times, self.steps)

    def derivative(
        self, time: float, mesh: fd.MeshGeometry, settings: Settings, key: sp.Symbol | str
    ) -> State:
        """The derivative of the state at this time by a scalar parameter.

        The first call for a parameter repeats the run, and stores the result at every kept time.
        """
        if isinstance(self.problem, Equations):
            refuse_derivative(key)
        symbol = scalar_parameter(self.problem, key)
        if (symbol, time) not in self._derivatives:
            stepper, wanted = self.stepper(mesh, settings, symbol), {time, *self.times}
            assert stepper.tangents is not None
            # A run that failed fails again, after the times that it reached.
            with silenced(), contextlib.suppress(ConvergenceError):
                for reached in self.integrate(stepper):
                    if reached.time in wanted:
                        tangent = stepper.tangents.of[reached.solution.state]
                        self._derivatives[symbol, reached.time] = tangent
        return self._derivatives[symbol, time]

    def rerun_to(self, time: float, original: Candidate, refine_steps: bool, number: int) -> Again:
        """A function that repeats the run up to this time on a finer mesh, to estimate the error.

        Args:
            time: The time at which the repeated run ends.
            original: The result of the first run at that time.
            refine_steps: Whether to shorten the steps too. They are then halved in the run that
                refines ``original``, and quartered in one that refines that run's result.
            number: The number of the unknown whose solution is wanted.
        """

        def rerun(
            candidate: Candidate, mesh: fd.MeshGeometry, settings: Settings
        ) -> VerifiedSolution:
            factor = 1
            if refine_steps:
                factor = 2 if candidate is original else 4
            steps = None if self.steps is None else self.steps * factor
            finer = replace(self, steps=steps, tolerance=self.tolerance / factor**2)
            for reached in finer.integrate(self.stepper(mesh, settings)):
                if reached.time == time:
                    break
            return reached.solution.each[number]

        return rerun
