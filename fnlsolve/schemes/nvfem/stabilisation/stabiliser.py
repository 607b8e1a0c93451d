"""Choose the filter, the viscosity and the weights of conditions that an iterate calls for."""

from dataclasses import dataclass, replace

import numpy as np

from fnlsolve.backend.assembly import frozen
from fnlsolve.backend.parallel import extent, largest, total
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.nvfem.newton.solver import Run
from fnlsolve.schemes.nvfem.newton.stopping import Progress
from fnlsolve.schemes.nvfem.stabilisation.filter import Filter, Smoother
from fnlsolve.schemes.nvfem.stabilisation.inflow import side_weights
from fnlsolve.schemes.nvfem.stabilisation.roughness import Roughness, where_degenerate
from fnlsolve.schemes.nvfem.stabilisation.viscosity import Bounds, Damping, Viscosity, viscosity_at
from fnlsolve.schemes.nvfem.state import Evaluation, Lag, MixedState, SideWeights
from fnlsolve.schemes.nvfem.system import MixedSystem

# A coefficient is renewed when it differs from the wanted one by this share, summed over the cells.
OUTDATED = 0.2
# A filter is costly to make, so it is renewed only if its c has moved by this much somewhere.
LEAST_CHANGE = 0.1
# Above this relative residual the iterate is far from a solution, and the viscosity's θ must not
# fall.
NEAR = 1e-2
# A viscosity has made its own layer if a step without it calls for less than this share of it.
SELF_MADE = 0.1


@dataclass(frozen=True, eq=False)
class Stabilisation:
    """What is added to the user's equations, and held fixed while Newton's method runs.

    Attributes:
        filter: The Hessian's filter.
        viscosity: The artificial viscosity.
        damping: The damping of gradient jumps. There is damping exactly if there is viscosity.
        sides: The weights of the conditions, if any side is degenerate.
        lag: The iterate at which the weights of the boundary and penalty terms are frozen, or
            None. Taken from a nearby solution, it makes the equations those that were solved and
            differentiated there.
    """

    filter: Filter | None = None
    viscosity: Viscosity | None = None
    damping: Damping | None = None
    sides: SideWeights | None = None
    lag: Lag | None = None

    def applied(self, system: MixedSystem) -> MixedSystem:
        """The system with this stabilisation."""
        system = replace(system, lag=self.lag)
        if self.viscosity and self.damping:
            viscosity = frozen(self.damping.sign * self.viscosity.by_axis)
            data = replace(system.data, viscosity=viscosity, damping=self.damping.weights)
            system = replace(system, data=data)
        if self.sides is not None:
            system = replace(system, data=replace(system.data, sides=self.sides))
        return replace(system, filter=self.filter)


class Stabiliser:
    """Chooses the stabilisation on one mesh.

    Args:
        spaces: The spaces.
        smoothing: The user's option: "auto", the filter's c in every cell, or 0 for the paper's
            method, which has no stabilisation.
    """

    def __init__(self, spaces: Spaces, smoothing: float | str) -> None:
        self._spaces, self.smoothing, self._comm = spaces, smoothing, spaces.comm
        self._smoother, self._roughness = Smoother(spaces), Roughness(spaces)

    def renewed(
        self,
        system: MixedSystem,
        used: Stabilisation,
        at: Run | Progress,
        *,
        only_grows: bool,
        is_slow: bool,
        may_weaken: bool,
    ) -> Stabilisation:
        """The stabilisation that an iterate calls for. A part that would hardly change is kept.

        Args:
            system: The equations, without stabilisation.
            used: The stabilisation with which the iterate was reached.
            at: The run up to the iterate.
            only_grows: Whether the viscosity and the weights must not fall.
            is_slow: Whether Newton's method converges slowly, which hints at roughness.
            may_weaken: Whether the filter may become weaker.
        """
        evaluation, filter, old = at.evaluation, used.filter, used.viscosity
        if self._filters(system):
            filter = self._filter(system, evaluation, filter, is_slow, may_weaken)
        sides = self._sides(system, evaluation)
        if only_grows and sides is not None and used.sides is not None:
            sides = sides.at_least(used.sides)
        least = old.shares if old and at.steps[-1].residual > NEAR else 0.0
        viscosity = self._viscosity(system, evaluation, at.touching, Bounds(least), sides)
        if only_grows and old:
            viscosity = (viscosity or old).at_least(old)
        damping = self._damping(system, evaluation, viscosity, used.damping)
        lag = self._lag(system, evaluation, used.lag)
        return Stabilisation(filter, viscosity, damping, sides, lag)

    def at_start(
        self, system: MixedSystem, start: MixedState, is_cold: bool = False
    ) -> Stabilisation:
        """The stabilisation that a first iterate calls for.

        A start that ``is_cold`` says nothing of where u is smooth. So it gets θ = 1, which leads to
        the viscosity solution. A linear equation has no other solution, and gets θ = 0: viscosity
        could make a false layer at the boundary, which would then keep the viscosity.
        """
        if not (self._filters(system) or self._is_viscous(system) or system.boundary.on_gradient):
            return Stabilisation()
        evaluation, filter = system.evaluate(start), None
        if self._filters(system):
            filter = self._filter(system, evaluation, None, is_start=True)
        theta = 0.0 if system.is_linear else 1.0
        sides = self._sides(system, evaluation, is_cold and not system.is_linear)
        bounds = Bounds(theta, theta) if is_cold else Bounds()
        viscosity = self._viscosity(system, evaluation, None, bounds, sides)
        return Stabilisation(
            filter, viscosity, self._damping(system, evaluation, viscosity, None), sides
        )

    def as_if_smooth(
        self, system: MixedSystem, used: Stabilisation, at: Evaluation
    ) -> Stabilisation:
        """The stabilisation in use, without the parts that depend on how rough U is."""
        filter = self._filter(system, at, None, is_start=True) if used.filter else None
        viscosity = used.viscosity and used.viscosity._replace(by_axis=0 * used.viscosity.by_axis)
        return replace(used, filter=filter, viscosity=viscosity)

    def confirmed(
        self, system: MixedSystem, used: Stabilisation, wanted: Stabilisation, trial: Run
    ) -> Stabilisation:
        """What a root calls for, corrected by a ``trial`` step from it, taken ``as_if_smooth``.

        The filter weakens only as far as the trial's roughness allows. The viscosity is the trial's
        if that is clearly less.
        """
        if not np.isfinite(trial.steps[-1].residual):
            return replace(wanted, filter=used.filter)
        filter, viscosity = wanted.filter, wanted.viscosity
        if used.filter is not None and filter is not used.filter:
            rough = self._strengths(system, trial.evaluation)
            kept = np.minimum(rough, used.filter.strengths)
            filter = self._with_strengths(used.filter, np.maximum(kept, _strengths_of(filter)))
        own = self._viscosity(system, trial.evaluation, trial.touching, Bounds(), wanted.sides)
        if viscosity and own:
            less, more = (total(self._comm, each.by_axis) for each in (own, viscosity))
            viscosity = own if less < SELF_MADE * more else viscosity
        return replace(wanted, filter=filter, viscosity=viscosity)

    def _sides(
        self, system: MixedSystem, at: Evaluation, is_cold: bool = False
    ) -> SideWeights | None:
        return side_weights(system, at, is_cold) if self.smoothing != 0 else None

    def _lag(self, system: MixedSystem, at: Evaluation, held: Lag | None) -> Lag | None:
        """The lag that was held, while the iterate stays close to it. After that, None."""
        own = held and system.forms.lag(at.state.u, at.table)
        if held is None or own is None:
            return None
        is_far = largest(self._comm, np.abs(own.u - held.u)) > OUTDATED * extent(self._comm, own.u)
        has_moved = self._has_moved(np.abs(held.coefficients), np.abs(own.coefficients))
        return None if is_far or has_moved else held

    def _filters(self, system: MixedSystem) -> bool:
        """Whether a filter is allowed, and could change the equation."""
        return self.smoothing != 0 and not system.equation.depends_only_on_trace()

    def _is_viscous(self, system: MixedSystem) -> bool:
        """Whether viscosity is allowed, and the equation has a drift that may need it.

        The drift of a map between densities makes no layers, and viscosity would move mass.
        """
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
        """The filter that the iterate calls for, or the old one if that is close enough."""
        if not isinstance(self.smoothing, str):
            everywhere = np.full(self._spaces.mesh.cell_set.size, float(self.smoothing))
            return old or Filter(self._smoother, everywhere)
        if is_start:
            strengths = where_degenerate(system, evaluation)
        else:
            strengths = self._strengths(system, evaluation, is_slow)
        return self._with_strengths(
            old, strengths if may_weaken else np.maximum(strengths, _strengths_of(old))
        )

    def _strengths(
        self, system: MixedSystem, evaluation: Evaluation, is_slow: bool = False
    ) -> np.ndarray:
        """The filter's c in each cell that an iterate calls for."""
        rough = self._roughness.strengths(system, evaluation.state, is_slow)
        return np.maximum(where_degenerate(system, evaluation), rough)

    def _with_strengths(self, old: Filter | None, strengths: np.ndarray) -> Filter | None:
        """A filter of these strengths, or the old one if that is close enough."""
        before = _strengths_of(old) + 0 * strengths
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
        sides: SideWeights | None,
    ) -> Viscosity | None:
        """The viscosity that the iterate calls for, judged by its residual without any."""
        if not self._is_viscous(system):
            return None
        if evaluation.data.viscosity is not None:
            evaluation = system.evaluate(evaluation.filtered_state)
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
        """The damping that goes with the viscosity, or the old one if that is close enough."""
        if viscosity is None:
            return None
        if old and not self._has_moved(old.greatest, viscosity.greatest):
            return old
        sign = system.orientation(evaluation)
        return Damping(viscosity.greatest, sign, self._spaces.node_spacing)

    def differ(self, old: Stabilisation, new: Stabilisation) -> bool:
        """Whether the new stabilisation is far enough from the old to be worth changing to."""
        if old.filter is not new.filter or old.damping is not new.damping or old.lag is not new.lag:
            return True
        if old.sides is not None and new.sides is not None:
            if self._has_moved(np.abs(old.sides.added), np.abs(new.sides.added)):
                return True
        elif old.sides is not new.sides:
            return True
        before, after = old.viscosity, new.viscosity
        return bool(before and after and self._has_moved(before.with_floor, after.with_floor))

    def _has_moved(self, old: np.ndarray, new: np.ndarray) -> bool:
        """Whether two non-negative coefficients differ, in sum, by more than OUTDATED."""
        change, size = (total(self._comm, v) for v in (np.abs(new - old), np.maximum(old, new)))
        return change > OUTDATED * size


def _strengths_of(filter: Filter | None) -> np.ndarray | float:
    return 0.0 if filter is None else filter.strengths
