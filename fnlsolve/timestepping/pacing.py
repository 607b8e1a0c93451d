"""Which time steps get a whole, verified solve.

The others are corrected with a kept Jacobian, on equations whose viscosity and filter stay as they
were. That goes on for as long as the next whole solve finds nothing to change.
"""

# At least every so many steps is verified, and the interval grows by this factor. A linear equation
# forms no kinks, and there both are twice as large.
LONGEST, GROWTH = 16, 2
# A whole solve may move the corrected U by this share of what the correction did.
AGREES = 0.05


class Pacing:
    def __init__(self, is_linear: bool) -> None:
        self._longest, self._growth = LONGEST * (1 + is_linear), GROWTH * (1 + is_linear)
        # The steps from one verified step to the next, and those for which no correction is tried.
        self.interval, self._rest, self._patience = 1, 0, 1

    def may_correct(self) -> bool:
        self._rest = max(self._rest - 1, 0)
        return not self._rest

    def judge(self, correction: float, remainder: float) -> None:
        """After a whole solve. The remainder is infinite if the correction failed."""
        if remainder <= AGREES * correction:
            self.interval, self._patience = min(self._growth * self.interval, self._longest), 1
        else:
            self.interval, self._rest = 1, self._patience
            self._patience = min(2 * self._patience, LONGEST)
