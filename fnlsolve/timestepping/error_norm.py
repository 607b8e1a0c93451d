"""The error of a time step, as a multiple of what the tolerance allows."""

import math
from functools import cached_property

import numpy as np

from fnlsolve.backend.parallel import largest, total
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.timestepping.stepper import Stepper

# A step may spend its share of the span of the tolerance, and never less than this share.
LEAST_SHARE = 0.05
# While u comes to rest, an early step may err more, but only so much more if F is nonlinear.
FORGIVEN = 10.0
# u is measured against no less than this share of its greatest size so far.
LEAST_SCALE = 0.05
# Where viscosity smears a kink, a step may also err by this share of the error in space.
BLURRED = 0.25


class ErrorNorm:
    def __init__(self, stepper: Stepper, tolerance: float) -> None:
        self._stepper, self._tolerance, self._first = stepper, tolerance, stepper.first.state.u
        self._peak = self._first_size = largest(stepper.comm, np.abs(self._first))
        self._volumes = stepper.first.inspection.spaces.in_cells(stepper.volumes)
        # Unverified steps share the inspection of the last verified one.
        self._blurred: tuple[object, np.ndarray | float] = None, 0.0

    def excess(
        self,
        errors: dict[int, np.ndarray],
        found: VerifiedSolution,
        step: float,
        earliness: float,
        time: float,
        fading: float,
    ) -> dict[int, float]:
        """``earliness`` is the age of the next kept time over that of this step.

        u_t falls as the age to the power −``fading``.
        """
        comm, (begin, end), u = self._stepper.comm, self._stepper.span, found.state.u
        size = largest(comm, np.abs(u))
        scale = max(size, LEAST_SCALE * self._peak)
        # A u that hardly changes is measured against the change that the whole span would bring.
        change = largest(comm, np.abs(u - self._first)) * abs(
            (end - begin) / (time - begin or 1e-300)
        )
        scale = max(min(scale, change), LEAST_SCALE * scale)
        if size > 100 * self._first_size:
            foreseen = LEAST_SCALE * min(size * earliness, self._driven_size)
            scale = max(scale, foreseen, self._tolerance * self._driven_size)
        allowed = self._tolerance * scale * max(step / abs(end - begin), LEAST_SHARE) + 1e-300
        # The error is a high derivative of u in time, which fades at least as fast as u_t does.
        allowed *= min(earliness**fading, np.inf if self._stepper.is_linear else FORGIVEN)
        # Rough data force short steps at first. Diffusion then flattens a narrow error as the root
        # of the time, and only its mean stays.
        if self._blurred[0] is not found.inspection:
            self._blurred = found.inspection, BLURRED * _blur(found)
        spaces, blur, volumes, excess = found.inspection.spaces, self._blurred[1], self._volumes, {}
        for order, error in errors.items():
            shares = spaces.in_cells(np.abs(error) * ~self._stepper.fixed) / (allowed + blur)
            excess[order] = max(
                largest(comm, shares) / math.sqrt(earliness),
                total(comm, volumes * shares) / total(comm, volumes),
            )
        if min(excess.values()) <= 1:
            self._peak = max(self._peak, size)
        return excess

    @cached_property
    def _driven_size(self) -> float:
        """Far below the size that the data will give it, u need not be followed digit by digit."""
        times = self._stepper.timetable.peaks() or self._stepper.span[1:]
        return max(map(self._stepper.size_driven_at, times))


def _blur(found: VerifiedSolution) -> np.ndarray | float:
    """What the last verified step misses the equation by where U is rough, as a column by cell."""
    smearing, inspection = found.inspection.candidate.smearing, found.inspection
    if smearing is None:
        return 0.0
    (inertia,) = inspection.evaluate([inspection.written.by_past])
    with np.errstate(all="ignore"):
        missed = inspection.rule.by_cell(np.abs(inspection.terms.residual / inertia)).mean(axis=1)
        if inspection.written.obstacles:
            missed *= ~inspection.rule.by_cell(inspection.is_held).any(axis=1)
        missed = np.nan_to_num(missed * smearing, posinf=0)
    return inspection.geometry.spread(missed, 2 * inspection.dimension)[:, None]
