"""One attempt at the solution: Newton's method, with the treatment that its iterates call for."""

from dataclasses import dataclass, replace

import numpy as np

from fnlsolve.newton.iterate import Iterate
from fnlsolve.newton.runs import Limits, Newton, Run
from fnlsolve.progress import report
from fnlsolve.records import Step
from fnlsolve.scheme.state import Evaluation, State
from fnlsolve.scheme.system import MixedSystem
from fnlsolve.stabilisation.filter import Smoother
from fnlsolve.stabilisation.treatment import Stabiliser, Treatment
from fnlsolve.starts.continuation import (
    by_continuation,
    by_contrast,
    towards_obstacles,
    with_vanishing_viscosity,
)
from fnlsolve.starts.start import Starts
from fnlsolve.structure.equation import VISCOSITY

# The treatment is strengthened at most this often in one attempt.
MOST_CHANGES = 5
# It is weakened at most this often: from everywhere to the rough cells, and from there to none.
MOST_RELAXATIONS = 3
# With less treatment Newton's method starts next to the solution, and must not need more steps.
RELAXATION_STEPS = 8
# If the solution is smooth after all, this many steps reach it from the viscous one.
INVISCID_STEPS = 4


@dataclass(frozen=True)
class Attempt:
    """One way to run Newton's method. Its name is the stage in the history."""

    name: str
    # The start solves a problem much like this one, so obstacles need no approach.
    is_warm: bool = False
    # Start from a polynomial fitted to the problem, and not from the default start.
    fitted_start: bool = False
    # Take full steps where a line search is usual, and the other way round.
    other_steps: bool = False
    continuation: bool = False
    contrast: bool = False
    # If not 0, smooth everywhere, with this many times the usual strength.
    everywhere: float = 0.0
    # The treatment to begin with, which a problem much like this one ended with.
    treatment: Treatment | None = None
    # In place of the limits of the options.
    limits: Limits | None = None


def run_attempt(
    attempt: Attempt,
    newton: Newton,
    system: MixedSystem,
    start: State,
    smoother: Smoother,
    smoothing: float | str,
) -> tuple[Run, Treatment]:
    """The run's steps are all those that the attempt took."""
    with np.errstate(all="ignore"):
        if not attempt.continuation:
            start = Starts(system, newton).with_boundary_values(start)
        stabiliser = Stabiliser(system, smoother, smoothing, start)
        treatment, steps = stabiliser.at_least(attempt.treatment), tuple[Step, ...]()
        if attempt.everywhere:
            treatment = stabiliser.everywhere(system.evaluate(start), attempt.everywhere)
        if attempt.continuation or attempt.contrast:
            steady = stabiliser.everywhere(system.evaluate(start), 1)
            if attempt.contrast:
                run = by_contrast(newton, stabiliser.applied(steady))
            else:
                run = by_continuation(newton, stabiliser.applied(steady), start)
            if run.failure is not None:
                return run, treatment
            start, steps = run.state, run.steps
        elif system.equation.obstacles and not attempt.is_warm:
            start, steps = towards_obstacles(newton, stabiliser.applied(treatment), start)
        # A line search would stop at each change of the contact set.
        full_steps = bool(system.equation.obstacles) != attempt.other_steps
        runner = _Runner(
            newton,
            stabiliser,
            attempt.name,
            full_steps,
            attempt.limits or newton.limits,
            attempt.treatment is not None,
        )
        run, treatment = runner.strengthening(treatment, start)
        if run.failure is None:
            run, treatment = runner.relaxing(treatment, run)
            if VISCOSITY in treatment.viscosities and attempt.treatment is None:
                run, treatment = runner.without_viscosity(treatment, run)
        return run.after(steps), treatment


@dataclass(frozen=True, eq=False)
class _Runner:
    newton: Newton
    stabiliser: Stabiliser
    stage: str
    full_steps: bool
    limits: Limits
    # The start and the treatment come from a problem much like this one, as in time steps.
    goes_on: bool

    def strengthening(self, treatment: Treatment, start: State) -> tuple[Run, Treatment]:
        """Iterate, and add to the treatment as soon as an iterate needs more."""
        state, steps, limits = start, tuple[Step, ...](), self.limits
        for changes in range(MOST_CHANGES + 1):
            left = limits.most_steps - sum(s.iteration > 0 and s.stage == self.stage for s in steps)
            run = self._run(
                treatment, state, Limits(limits.tolerance, left), changes < MOST_CHANGES
            )
            run = run.after(steps)
            if run.ran_out_of_steps or not np.isfinite(run.steps[-1].residual):
                break
            stronger = self.stabiliser.stronger(treatment, run.evaluation, run.failure is not None)
            if stronger is None or changes == MOST_CHANGES:
                if (
                    stronger
                    and stronger.viscosities is not treatment.viscosities
                    and not self.goes_on
                ):
                    run = replace(run, failure=run.failure or "the viscosity did not settle")
                break
            state, steps = run.state, run.steps
            if (
                VISCOSITY in stronger.viscosities.keys() - treatment.viscosities.keys()
                and not self.goes_on
            ):
                # Without viscosity the iterates may have made for a solution with the wrong kinks.
                stronger, state, approach = self._viscous(treatment, start)
                steps += approach
            treatment = stronger
            report(run.system.comm, "The iterate is rough in places. Stabilising there.")
        return run, treatment

    def relaxing(self, treatment: Treatment, run: Run) -> tuple[Run, Treatment]:
        """Take away what the solution proves not to need, as long as Newton's method converges."""
        for _ in range(MOST_RELAXATIONS):
            weaker = self.stabiliser.weaker(treatment, run.evaluation, self.goes_on)
            if weaker is None:
                break
            report(run.system.comm, "The solution is smooth in places. Stabilising less there.")
            limits = Limits(self.limits.tolerance, RELAXATION_STEPS)
            trial = self._run(weaker, run.state, limits, False).after(run.steps)
            if trial.failure is not None:
                return _resumed(run, trial), treatment
            run, treatment = trial, weaker
        return run, treatment

    def without_viscosity(self, treatment: Treatment, run: Run) -> tuple[Run, Treatment]:
        """Viscosity makes a layer of its own at an outflow, which then seems to need it."""
        kept = {
            symbol: size for symbol, size in treatment.viscosities.items() if symbol != VISCOSITY
        }
        inviscid, limits = (
            replace(treatment, viscosities=kept),
            Limits(self.limits.tolerance, INVISCID_STEPS),
        )
        trial = self._run(inviscid, run.state, limits, False).after(run.steps)
        if trial.failure or self.stabiliser.stronger(inviscid, trial.evaluation, False):
            return _resumed(run, trial), treatment
        return trial, inviscid

    def _viscous(
        self, treatment: Treatment, start: State
    ) -> tuple[Treatment, State, tuple[Step, ...]]:
        stabiliser, system = self.stabiliser, self.stabiliser.system

        def equations(evaluation: Evaluation, thickness: float) -> MixedSystem:
            return stabiliser.applied(stabiliser.with_viscosity(treatment, evaluation, thickness))

        state, steps = with_vanishing_viscosity(self.newton, equations, system, start)
        return stabiliser.with_viscosity(treatment, system.evaluate(state)), state, steps

    def _run(self, treatment: Treatment, start: State, limits: Limits, watched: bool) -> Run:
        def needs_more(iterate: Iterate) -> bool:
            return self.stabiliser.stronger(treatment, iterate.evaluation, True) is not None

        system = self.stabiliser.applied(treatment)
        interrupts = needs_more if watched else None
        return self.newton.solve(system, start, self.stage, self.full_steps, interrupts, limits)


def _resumed(run: Run, abandoned: Run) -> Run:
    """The history keeps the abandoned steps, and ends with the iterate that is returned."""
    last = replace(run.steps[-1], iteration=0, krylov_iterations=0)
    return replace(run, steps=(*abandoned.steps, last))
