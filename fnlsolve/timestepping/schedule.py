"""The schedule of verified steps: which time steps get a full solve, with all the checks.

The other steps are only corrected, with a kept Jacobian, on equations whose viscosity and filter
stay as they were. Verified steps become rarer for as long as they agree with the corrector.
"""

# At least one step in this many is verified.
LONGEST_PERIOD = 16
# After a full solve that agrees with the corrector, the period grows by this factor.
PERIOD_GROWTH = 2
# A full solve agrees if it moves the corrected U by at most this share of the predictor–corrector
# distance.
AGREEMENT = 0.05


class VerificationSchedule:
    """How often steps are verified, and when the corrector is not worth trying.

    Args:
        is_linear: Whether the equations are linear. They then form no kinks, so the period grows
            by twice the factor, to twice the length.

    Attributes:
        period: The number of steps from one verified step to the next.
    """

    def __init__(self, is_linear: bool) -> None:
        factor = 2 if is_linear else 1
        self._longest_period, self._growth = factor * LONGEST_PERIOD, factor * PERIOD_GROWTH
        self.period = 1
        # The steps until the corrector is tried again, and that number after its next failure.
        self._pause, self._next_pause = 0, 1

    def count_step(self) -> None:
        """Count one step towards the end of a pause of the corrector."""
        self._pause = max(self._pause - 1, 0)

    @property
    def is_paused(self) -> bool:
        """Whether the corrector is left out, because it disagreed with a recent full solve."""
        return self._pause > 0

    def update(self, correction: float, remainder: float) -> None:
        """Lengthen the period if a full solve agreed with the corrector, and otherwise pause that.

        Args:
            correction: The distance from the predictor to the result of the full solve.
            remainder: The distance from the corrector's result to the full solve's. It is infinite
                if the corrector failed.
        """
        if remainder <= AGREEMENT * correction:
            self.period = min(self._growth * self.period, self._longest_period)
            self._next_pause = 1
        else:
            self.period = 1
            self._pause = self._next_pause
            self._next_pause = min(2 * self._next_pause, LONGEST_PERIOD)
