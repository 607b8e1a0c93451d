"""Decide where the equations need smoothing or viscosity.

Both cost accuracy, so they go only where the data or the iterates are rough. A cell's roughness is
how far H is there from the second derivatives of U, as a share of the size of H. It falls with h
where the solution is smooth, and stays near 1 at a singularity.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import frozen
from fnlsolve.expressions.variables import variables
from fnlsolve.measuring.measures import eigenvalue_range
from fnlsolve.parallel import largest, total
from fnlsolve.scheme.state import Evaluation, State
from fnlsolve.scheme.system import MixedSystem
from fnlsolve.stabilisation.filter import Filter, Smoother
from fnlsolve.stabilisation.viscosity import member_viscosities, orientation, upwind_viscosity
from fnlsolve.structure.equation import VISCOSITY

# The smoothing length in cells, by dimension. Much less leaves the edges of a cube unstable.
STRENGTHS = {1: 0.0, 2: 0.35, 3: 0.5}
# Where F′ is singular but H is not rough, this much is enough to make the equations regular.
DEGENERATE_STRENGTH = 0.12
# F′ is singular where its least eigenvalue is below this share of its greatest.
DEGENERATE = 1e-6
# That matters only on more than this share of the domain, and not along a curve.
REGION = 0.01
# Roughness above this is worth treating if Newton's method is struggling.
ROUGH = 0.3
# Above this it marks a singular point, which spoils the solution even if Newton's method converges.
SINGULAR = 0.7
# At such a point H is at least this many times its mean.
PEAK = 15
# A converged solution that is nowhere rougher than this is smooth, if poorly resolved.
SMOOTH = 0.45
# Treatment covers the cells around a rough one, as far as their roughness is above this.
FRINGE = 0.1
# It reaches at most this many layers of cells along that fringe.
FRINGE_LAYERS = 8
# It then reaches this many layers further, so that it ends where H is smooth.
MARGIN = 2
# With degree 1, H is noise on an irregular mesh. Smoothing then removes more than this share of it.
NOISY = 0.05
# On a regular mesh that is so only near the boundary, at less than this share of the nodes.
NOISY_SHARE = 0.4
# The length is then this multiple of a power of the number of nodes along a side.
DEGREE_ONE_STRENGTH = 0.4
# With this power, the noise that is left falls as fast as the error that smoothing makes.
DEGREE_ONE_GROWTH = 0.25
# Viscosity is added only if some cell needs more than this many times what it has.
SLACK = 1.5
# A viscosity is renewed when the one that is wanted differs by more than this share.
OUTDATED = 0.5
# Its region is cut back only if less than this share of it would be left.
WORTH_SHRINKING = 0.7


@dataclass(frozen=True, eq=False)
class Treatment:
    """For each cell, the c of the smoothing and the size of each of the viscosities."""

    strengths: np.ndarray
    viscosities: Mapping[sp.Symbol, np.ndarray]


class Stabiliser:
    """Proposes treatments for one solve. ``smoothing`` is the user's option."""

    def __init__(
        self, system: MixedSystem, smoother: Smoother, smoothing: float | str, start: State
    ) -> None:
        self.system, self._smoother, self._comm = system, smoother, system.comm
        equation, spaces = system.equation, system.spaces
        self._volumes = spaces.cell_size.dat.data_ro**spaces.dimension
        self._strength = STRENGTHS[spaces.dimension]
        self._none = np.zeros(len(self._volumes))
        has_traceless_part = not equation.depends_only_on_trace()
        self._may_smooth = smoothing == "auto" and has_traceless_part
        # A linear function of the oscillations in H has the mean zero, and does no harm.
        self._smooths_roughness = self._may_smooth and not equation.is_semilinear
        # The drift of a map between densities makes no layers, and viscosity would move mass.
        self._may_diffuse = smoothing != 0 and equation.has_drift and not system.is_map
        evaluation = system.evaluate(start)
        self._sign = orientation(system, evaluation) if self._may_diffuse else 1.0

        strengths = self._none + (
            0 if isinstance(smoothing, str) else smoothing * has_traceless_part
        )
        if self._may_smooth:
            strengths = np.maximum(self._for_degeneracy(evaluation), self._for_degree_one(start))
        members = member_viscosities(system, evaluation) if self._may_diffuse else {}
        # What the equation needs whatever its solution is like.
        self.least = Treatment(strengths, members)

    def at_least(self, treatment: Treatment | None) -> Treatment:
        if treatment is None:
            return self.least
        strengths = np.maximum(self.least.strengths, treatment.strengths)
        return Treatment(strengths, {**self.least.viscosities, **treatment.viscosities})

    def applied(self, treatment: Treatment) -> MixedSystem:
        system, points = self.system, self.system.spaces.quadrature.points_per_cell
        if largest(self._comm, treatment.strengths) > 0:
            system = replace(system, filter=Filter(self._smoother, treatment.strengths))
        viscosities = {
            symbol: frozen(np.repeat(self._sign * values, points))
            for symbol, values in treatment.viscosities.items()
        }
        if not viscosities:
            return system
        return replace(
            system, data=replace(system.data, interior={**system.data.interior, **viscosities})
        )

    def everywhere(self, evaluation: Evaluation, factor: float) -> Treatment:
        """Smoothing of this many times the usual strength on every cell, and all the viscosity."""
        strengths = np.maximum(self.least.strengths, factor * self._strength * self._may_smooth)
        return Treatment(strengths, self._viscosities(evaluation, 1.0))

    def with_viscosity(
        self, treatment: Treatment, evaluation: Evaluation, thickness: float = 0.0
    ) -> Treatment:
        """The same, with all the viscosity that this iterate needs, or more for thicker layers."""
        viscosity = upwind_viscosity(self.system, evaluation, thickness)
        return replace(
            treatment, viscosities=self._viscosities(evaluation, None) | {VISCOSITY: viscosity}
        )

    def stronger(
        self, treatment: Treatment, evaluation: Evaluation, struggling: bool
    ) -> Treatment | None:
        """More than the treatment gives, if this iterate needs it."""
        if not (self._may_smooth or self._may_diffuse):
            return None
        strengths, viscosities = treatment.strengths, treatment.viscosities
        lacking = (
            upwind_viscosity(self.system, evaluation, slack=SLACK)
            if self._may_diffuse
            else self._none
        )
        is_convective = largest(self._comm, lacking) > 0
        if self._smooths_roughness or is_convective:
            roughness, peaks = self._roughness(evaluation.state)
        if self._smooths_roughness:
            seeds = roughness > ROUGH if struggling else (roughness > SINGULAR) & (peaks > PEAK)
            if total(self._comm, seeds & (strengths < self._strength)):
                strengths = np.maximum(strengths, self._strength * self._around(seeds, roughness))
        if self._may_smooth and struggling:
            wanted = self._for_degeneracy(evaluation)
            if self._share(wanted > strengths) > REGION:
                strengths = np.maximum(strengths, wanted)
        is_viscous = VISCOSITY in viscosities or (
            is_convective
            and (struggling or total(self._comm, (roughness > ROUGH) & (lacking > 0)) > 0)
        )
        if self._may_diffuse:
            wanted_now = self._viscosities(evaluation, 1.0 if is_viscous else None)
            if any(self._differ(viscosities.get(s, self._none), v) for s, v in wanted_now.items()):
                viscosities = wanted_now
        unchanged = strengths is treatment.strengths and viscosities is treatment.viscosities
        return None if unchanged else Treatment(strengths, viscosities)

    def weaker(
        self, treatment: Treatment, evaluation: Evaluation, steadily: bool
    ) -> Treatment | None:
        """Less than the treatment gives, if this converged solution can do with less.

        ``steadily`` keeps the viscosity until U is smooth: from step to step a change is an error.
        """
        strengths, viscosities = treatment.strengths, treatment.viscosities
        is_smoothed = total(self._comm, strengths > self.least.strengths) > 0
        if not is_smoothed and VISCOSITY not in viscosities:
            return None
        roughness, _ = self._roughness(evaluation.state)
        if is_smoothed and largest(self._comm, roughness) < SMOOTH:
            strengths = self.least.strengths
        if VISCOSITY in viscosities and not (
            steadily and largest(self._comm, roughness) > FRINGE / 3
        ):
            zone = self._around(roughness > ROUGH, roughness)
            if not total(self._comm, zone):
                viscosities = self._viscosities(evaluation, None)
            elif self._share(zone) < WORTH_SHRINKING * self._share(viscosities[VISCOSITY] > 0):
                viscosities = self._viscosities(evaluation, zone)
        unchanged = strengths is treatment.strengths and viscosities is treatment.viscosities
        return None if unchanged else Treatment(strengths, viscosities)

    def _viscosities(
        self, evaluation: Evaluation, where: np.ndarray | float | None
    ) -> dict[sp.Symbol, np.ndarray]:
        if not self._may_diffuse:
            return {}
        members = member_viscosities(self.system, evaluation)
        if where is None:
            return members
        return members | {VISCOSITY: where * upwind_viscosity(self.system, evaluation)}

    def _differ(self, old: np.ndarray, new: np.ndarray) -> bool:
        return total(self._comm, np.abs(new - old)) > OUTDATED * total(
            self._comm, np.minimum(old, new)
        )

    def _roughness(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's roughness, and the size of H there over its mean."""
        system = self.system
        gaps, sizes = self._smoother.roughness(state.u, state.hessian)
        mean = total(self._comm, sizes * self._volumes) / total(self._comm, self._volumes)
        structure, M = system.equation.structure, variables(system.spaces.dimension).M
        if structure is not None and structure.matrix != M and structure.excess is None:
            # F acts on M + A, beside which the oscillations of a small M are slight.
            shifted = system.forms.operator.evaluate(
                system.equation.shifted_hessian, state, system.data
            )
            mean = max(mean, system.spaces.quadrature.mean(np.linalg.norm(shifted, axis=0)))
        rounding = (
            1e-9 * largest(self._comm, np.abs(state.u)) / system.spaces.cell_size.dat.data_ro**2
        )
        is_measurable = system.spaces.degree > 1
        return np.nan_to_num(is_measurable * gaps / (sizes + mean + rounding)), np.nan_to_num(
            sizes / mean
        )

    def _around(self, seeds: np.ndarray, roughness: np.ndarray) -> np.ndarray:
        geometry = self.system.boundary.geometry
        return geometry.grown(geometry.grown(seeds, FRINGE_LAYERS, roughness > FRINGE), MARGIN)

    def _for_degeneracy(self, evaluation: Evaluation) -> np.ndarray:
        # One point a cell is enough, as only whole regions matter.
        step = self.system.spaces.quadrature.points_per_cell
        low, high = np.abs(eigenvalue_range(evaluation.coefficients[::step]))
        singular = np.minimum(low, high) < DEGENERATE * np.maximum(low, high)
        return DEGENERATE_STRENGTH * singular * (self._share(singular) > REGION)

    def _for_degree_one(self, start: State) -> float:
        """The noise does not fall with h, so the smoothing must grow as the mesh is refined."""
        spaces = self.system.spaces
        if spaces.degree > 1:
            return 0.0
        removed = start.hessian - Filter(self._smoother, self._none + self._strength)(start.hessian)
        sizes = np.abs(start.hessian).max(axis=1)
        noisy = np.abs(removed).max(axis=1) > NOISY * (sizes + self.system.hessian.mean(sizes))
        if total(self._comm, noisy) < NOISY_SHARE * spaces.scalar.dim():
            return 0.0
        return DEGREE_ONE_STRENGTH * spaces.scalar.dim() ** (DEGREE_ONE_GROWTH / spaces.dimension)

    def _share(self, cells: np.ndarray) -> float:
        return total(self._comm, self._volumes[cells]) / total(self._comm, self._volumes)
