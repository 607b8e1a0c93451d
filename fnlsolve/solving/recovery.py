"""The ways to a solution, in the order in which they are tried."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from fnlsolve.newton.runs import Newton
from fnlsolve.records import Step
from fnlsolve.scheme.state import State
from fnlsolve.scheme.system import MixedSystem
from fnlsolve.stabilisation.roughness import STRENGTHS
from fnlsolve.stabilisation.treatment import Stabilised, Stabiliser, Treatment
from fnlsolve.starts.fitted import suits_a_fit
from fnlsolve.starts.obstacles import towards_obstacles
from fnlsolve.starts.pseudo_time import by_pseudo_time
from fnlsolve.starts.start import Starts
from fnlsolve.structure.written import WrittenForm

# It takes the name of the stage.
Way = Callable[[str], Stabilised]


@dataclass(frozen=True, eq=False)
class Ways:
    """Each one runs Newton's method on the system, after an approach of its own."""

    system: MixedSystem
    newton: Newton
    stabiliser: Stabiliser
    written: WrittenForm

    def from_cold(self, start: State, stage: str) -> Stabilised:
        system, steps = self.system, tuple[Step, ...]()
        if system.equation.obstacles:
            first = self.stabiliser.at_start(system, start).applied(system)
            start, steps = towards_obstacles(self.newton, first, start)
        treatment = self.stabiliser.at_start(system, start, is_cold=True)
        result = self.stabiliser.solve(self.newton, system, start, stage, treatment)
        return _after(steps, result)

    def from_warm(
        self, start: State, treatment: Treatment | None, stage: str, tolerance: float = 0.0
    ) -> Stabilised:
        """The start solves a problem much like this one."""
        limits = self.newton.limits._replace(tolerance=max(self.newton.limits.tolerance, tolerance))
        return self.stabiliser.solve(self.newton, self.system, start, stage, treatment, limits)

    def recoveries(self, default: State, given: State | None, is_rough: bool) -> dict[str, Way]:
        """Those that suit the problem, by name. If roughness is to blame, no other start helps."""
        system, ways = self.system, dict[str, Way]()
        if system.equation.has_own_unknowns:
            ways["pseudo-time"] = partial(self.from_given, default)
        elif suits_a_fit(system):
            ways["a fitted start"] = self.from_fit
        if suits_a_fit(system) or system.is_map:
            ways.setdefault("pseudo-time", partial(self.from_given, given))
        if self.stabiliser.smoothing == "auto" and not system.equation.depends_only_on_trace():
            smoothing = {"smoothing everywhere": partial(self.with_smoothing, default)}
            ways = smoothing | ways if is_rough else ways | smoothing
        return ways

    def from_fit(self, stage: str) -> Stabilised:
        return self._in_pseudo_time(Starts(self.system, self.newton).fitted(self.written), stage)

    def from_given(self, given: State | None, stage: str) -> Stabilised:
        return self._in_pseudo_time(given or Starts(self.system, self.newton).flat(), stage)

    def _in_pseudo_time(self, start: State, stage: str) -> Stabilised:
        approach = by_pseudo_time(self.newton, self.stabiliser, self.system, start)
        if approach.failure is not None:
            return Stabilised(approach, Treatment(), Treatment())
        near = Starts(self.system, self.newton).from_state(approach.state)
        return _after(approach.steps, self.from_warm(near, None, stage))

    def with_smoothing(self, start: State, stage: str) -> Stabilised:
        everywhere = Stabiliser(self.system.spaces, 2 * STRENGTHS[self.system.spaces.dimension])
        return replace(self, stabiliser=everywhere).from_cold(start, stage)


def _after(steps: tuple[Step, ...], result: Stabilised) -> Stabilised:
    return result._replace(run=result.run.after(steps))
