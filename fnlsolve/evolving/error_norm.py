"""The error of a time step, as a multiple of what the tolerance allows."""

import math
from functools import cached_property

import numpy as np

from fnlsolve.evolving.stepper import Stepper
from fnlsolve.parallel import largest, total

# A step may spend its share of the span of the tolerance, and never less than this share.
LEAST_SHARE = 0.05
# While u comes to rest, an early step may err more, but only so much more if F is nonlinear.
FORGIVEN = 10.0
# u is measured against no less than this share of its greatest size so far.
LEAST_SCALE = 0.05


class ErrorNorm:
    def __init__(self, stepper: Stepper, tolerance: float) -> None:
        self._stepper, self._tolerance, self._first = stepper, tolerance, stepper.first.state.u
        self._peak = self._first_size = largest(stepper.comm, np.abs(self._first))

    def excess(
        self,
        errors: dict[int, np.ndarray],
        u: np.ndarray,
        step: float,
        earliness: float,
        time: float,
        fading: float,
    ) -> dict[int, float]:
        """``earliness`` is the age of the next kept time over that of this step.

        u_t falls as the age to the power −``fading``.
        """
        comm, (begin, end), volumes = self._stepper.comm, self._stepper.span, self._stepper.volumes
        size = largest(comm, np.abs(u))
        scale = max(size, LEAST_SCALE * self._peak)
        # A u that hardly changes is measured against the change that the whole span would bring.
        change = largest(comm, np.abs(u - self._first)) * abs(
            (end - begin) / (time - begin or 1e-300)
        )
        scale = max(min(scale, change), LEAST_SCALE * scale)
        if size > 100 * self._first_size:
            scale = max(scale, self._tolerance * self._driven_size)
        allowed = self._tolerance * scale * max(step / abs(end - begin), LEAST_SHARE) + 1e-300
        # The error is a high derivative of u in time, which fades at least as fast as u_t does.
        allowed *= min(earliness**fading, np.inf if self._stepper.is_linear else FORGIVEN)
        # Rough data force short steps at first. Diffusion then flattens a narrow error as the root
        # of the time, and only its mean stays.
        excess = {
            order: max(
                largest(comm, np.abs(error)) / math.sqrt(earliness),
                total(comm, volumes * np.abs(error)) / total(comm, volumes),
            )
            / allowed
            for order, error in errors.items()
        }
        if min(excess.values()) <= 1:
            self._peak = max(self._peak, size)
        return excess

    @cached_property
    def _driven_size(self) -> float:
        """Far below the size that the data will give it, u need not be followed digit by digit."""
        return max(map(self._stepper.size_driven_at, self._stepper.timetable.peaks()), default=0.0)
