"""Newton's method on equations whose viscosity and filter follow the solution.

Both are functions of U, but are not differentiated. They are held fixed while Newton's method runs,
and renewed when those that the iterate calls for have come to differ from them.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.assembly import frozen
from fnlsolve.meshes.spaces import Spaces
from fnlsolve.newton.runs import Limits, Newton, Run
from fnlsolve.newton.stopping import Progress, out_of_steps
from fnlsolve.parallel import extent, largest, total
from fnlsolve.progress import report
from fnlsolve.records import Step
from fnlsolve.scheme.state import Evaluation, Lag, State
from fnlsolve.scheme.system import MixedSystem
from fnlsolve.stabilisation.filter import Filter, Smoother
from fnlsolve.stabilisation.inflow import side_weights
from fnlsolve.stabilisation.roughness import Roughness, where_degenerate
from fnlsolve.stabilisation.viscosity import Bounds, Damping, Viscosity, viscosity_at

# A coefficient is renewed when it differs from the wanted one by this share, summed over the cells.
OUTDATED = 0.2
# A filter is costly to make, so its c must also have moved by this much somewhere.
LEAST_CHANGE = 0.1
# Without viscosity, the question is asked only after a step that leaves this share of the residual.
SLOW = 0.35
# Above this relative residual the iterate is far from a solution, and θ does not fall.
NEAR = 1e-2
# Nor does it after this many renewals near one, which ends any cycle.
FREE_RENEWALS = 6


@dataclass(frozen=True, eq=False)
class Treatment:
    """What is added to the user's equations. There is damping if there is viscosity."""

    filter: Filter | None = None
    viscosity: Viscosity | None = None
    damping: Damping | None = None
    # The weights of the conditions on degenerate sides, as in Data.
    sides: np.ndarray | None = None
    # Held from a nearby solution, so that the equations are those that were differentiated there.
    lag: Lag | None = None

    def applied(self, system: MixedSystem) -> MixedSystem:
        system = replace(system, lag=self.lag)
        if self.viscosity and self.damping:
            viscosity = frozen(self.damping.sign * self.viscosity.by_axis)
            data = replace(system.data, viscosity=viscosity, damping=self.damping.weights)
            system = replace(system, data=data)
        if self.sides is not None:
            system = replace(system, data=replace(system.data, sides=self.sides))
        return replace(system, filter=self.filter)


class Stabilised(NamedTuple):
    """A run, the treatment in its equations, and the one that its result calls for."""

    run: Run
    treatment: Treatment
    wanted: Treatment


def _or_spare(last: Stabilised, spare: Stabilised | None) -> Stabilised:
    if spare is None or last.run.failure is None:
        return last
    again = replace(spare.run.steps[-1], iteration=0, krylov_iterations=0)
    return spare._replace(run=replace(spare.run, steps=(*last.run.steps, again)))


class Stabiliser:
    """``smoothing`` is the user's option."""

    def __init__(self, spaces: Spaces, smoothing: float | str) -> None:
        self._spaces, self.smoothing, self._comm = spaces, smoothing, spaces.comm
        self._smoother, self._roughness = Smoother(spaces), Roughness(spaces)

    def solve(
        self,
        newton: Newton,
        system: MixedSystem,
        start: State,
        stage: str,
        treatment: Treatment | None = None,
        limits: Limits | None = None,
    ) -> Stabilised:
        """The treatment to begin with is by default the one that the start calls for."""
        current, limits = treatment or self.at_start(system, start), limits or newton.limits
        steps, left, renewals, roots = tuple[Step, ...](), limits.most_steps, 0, 0
        # A root that lacks nothing, and was left only to try a weaker filter.
        spare: Stabilised | None = None

        def called_for(at: Run | Progress, is_slow: bool, may_weaken: bool = False) -> Treatment:
            filter, old = current.filter, current.viscosity
            if self._filters(system):
                filter = self._filter(system, at.evaluation, filter, is_slow, may_weaken)
            sides = self._sides(system, at.evaluation)
            if sides is not None and current.sides is not None and renewals >= FREE_RENEWALS:
                sides = np.where(np.abs(sides) > np.abs(current.sides), sides, current.sides)
            least = old.shares if old and at.steps[-1].residual > NEAR else 0.0
            new = self._viscosity(system, at.evaluation, at.touching, (least, 1), sides)
            if old and renewals >= FREE_RENEWALS:
                new = Viscosity(*map(np.maximum, old, new or old))
            damping = self._damping(system, at.evaluation, new, current.damping)
            return Treatment(
                filter, new, damping, sides, self._lag(system, at.evaluation, current.lag)
            )

        def is_outdated(progress: Progress) -> bool:
            is_slow = len(progress.norms) > 2 and progress.norms[-1] > SLOW * progress.norms[-2]
            return bool(is_slow or current.viscosity) and self._differ(
                current, called_for(progress, is_slow)
            )

        while True:
            if current.filter or current.viscosity:
                report(self._comm, "Stabilising where the iterate calls for it.")
            # A line search would stop at each change of the contact set, or of the upwind side.
            is_full = bool(system.equation.obstacles or current.viscosity)
            rest = Limits(limits.tolerance, left)
            run = newton.solve(current.applied(system), start, stage, is_full, is_outdated, rest)
            taken, run = len(run.steps) - 1, run.after(steps)
            if run.ran_out_of_steps and run.failure == out_of_steps(left):
                run = replace(run, failure=out_of_steps(limits.most_steps))
            if run.ran_out_of_steps or not np.isfinite(run.steps[-1].residual):
                return _or_spare(Stabilised(run, current, current), spare)
            is_first_root = run.failure is None and not roots
            wanted = called_for(run, run.failure is not None, is_first_root)
            if not self._differ(current, wanted):
                return _or_spare(Stabilised(run, current, wanted), spare)
            if is_first_root and not self._differ(current, called_for(run, False)):
                spare = Stabilised(run, current, current)
            start, steps, current, left = run.state, run.steps, wanted, left - max(taken, 1)
            roots += run.failure is None
            renewals += run.steps[-1].residual < NEAR or not taken

    def at_start(self, system: MixedSystem, start: State, is_cold: bool = False) -> Treatment:
        """A cold start says nothing of where u is smooth.

        So it gets θ = 1, which leads to the viscosity solution. A linear equation has no other, and
        gets θ = 0: viscosity could make a false layer at the boundary, which would then keep it.
        """
        if not (self._filters(system) or self._is_viscous(system) or system.boundary.on_gradient):
            return Treatment()
        evaluation, filter = system.evaluate(start), None
        if self._filters(system):
            filter = self._filter(system, evaluation, None, is_start=True)
        share = float(not system.is_linear)
        sides = self._sides(system, evaluation, is_cold and not system.is_linear)
        bounds = (share, share) if is_cold else (0, 1)
        viscosity = self._viscosity(system, evaluation, None, bounds, sides)
        return Treatment(
            filter, viscosity, self._damping(system, evaluation, viscosity, None), sides
        )

    def _sides(
        self, system: MixedSystem, at: Evaluation, is_cold: bool = False
    ) -> np.ndarray | None:
        return side_weights(system, at, is_cold) if self.smoothing != 0 else None

    def _lag(self, system: MixedSystem, at: Evaluation, held: Lag | None) -> Lag | None:
        own = held and system.forms.lag(at.state.u, at.table)
        if held is None or own is None:
            return None
        is_far = largest(self._comm, np.abs(own.u - held.u)) > OUTDATED * extent(self._comm, own.u)
        has_moved = self._has_moved(np.abs(held.coefficients), np.abs(own.coefficients))
        return None if is_far or has_moved else held

    def _filters(self, system: MixedSystem) -> bool:
        return self.smoothing != 0 and not system.equation.depends_only_on_trace()

    def _is_viscous(self, system: MixedSystem) -> bool:
        """The drift of a map between densities makes no layers, and viscosity would move mass."""
        return self.smoothing != 0 and system.equation.has_drift and not system.is_map

    def _filter(
        self,
        system: MixedSystem,
        evaluation: Evaluation,
        old: Filter | None,
        is_slow: bool = False,
        may_weaken: bool = False,
        is_start: bool = False,
    ) -> Filter | None:
        before = old.strengths if old else np.zeros(self._spaces.mesh.cell_set.size)
        if not isinstance(self.smoothing, str):
            return old or Filter(self._smoother, before + self.smoothing)
        strengths = where_degenerate(system, evaluation)
        if not is_start:
            rough = self._roughness.strengths(system, evaluation.state, is_slow)
            strengths = np.maximum(strengths, rough)
        if not may_weaken:
            strengths = np.maximum(strengths, before)
        is_slight = largest(self._comm, np.abs(strengths - before)) <= LEAST_CHANGE
        if is_slight or not self._has_moved(before, strengths):
            return old
        return Filter(self._smoother, strengths) if largest(self._comm, strengths) else None

    def _viscosity(
        self,
        system: MixedSystem,
        evaluation: Evaluation,
        touching: np.ndarray | None,
        bounds: Bounds,
        sides: np.ndarray | None,
    ) -> Viscosity | None:
        if not self._is_viscous(system):
            return None
        if evaluation.data.viscosity is not None:
            evaluation = system.evaluate(replace(evaluation.state, hessian=evaluation.hessian))
        return viscosity_at(
            system, evaluation, touching, bounds, system.data.sides if sides is None else sides
        )

    def _damping(
        self,
        system: MixedSystem,
        evaluation: Evaluation,
        viscosity: Viscosity | None,
        old: Damping | None,
    ) -> Damping | None:
        if viscosity is None:
            return None
        if old and not self._has_moved(old.greatest, viscosity.greatest):
            return old
        sign = system.orientation(evaluation)
        return Damping(viscosity.greatest, sign, self._spaces.node_spacing)

    def _differ(self, old: Treatment, new: Treatment) -> bool:
        if old.filter is not new.filter or old.damping is not new.damping or old.lag is not new.lag:
            return True
        if old.sides is not None and new.sides is not None:
            if self._has_moved(np.abs(old.sides[:, 1]), np.abs(new.sides[:, 1])):
                return True
        elif old.sides is not new.sides:
            return True
        before, after = old.viscosity, new.viscosity
        return bool(before and after and self._has_moved(before.felt, after.felt))

    def _has_moved(self, old: np.ndarray, new: np.ndarray) -> bool:
        change, size = (total(self._comm, v) for v in (np.abs(new - old), np.maximum(old, new)))
        return change > OUTDATED * size
