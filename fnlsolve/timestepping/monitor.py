"""Collect error indicators over a whole run, for the screen that warns of a large error.

The last solution alone would not do: an error from a rough beginning can outlast its roughness.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fnlsolve.backend.parallel import extent, largest
from fnlsolve.checks.indicators import error_indicators
from fnlsolve.checks.warnings import shock
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.opinion import Opinion
from fnlsolve.solvers.screen import LARGE_INDICATOR, History

# Roughness lasts for many steps, so beyond the first few only one step in this many is observed.
STRIDE = 4
# Once u has flattened, its errors are measured against this share of its greatest range.
FLATTENED = 0.02


class Monitor:
    """The error indicators of the verified steps of one run.

    Attributes:
        history: Each cell's greatest indicator so far, a floor for the range of u, and any shock.
        is_rough: Whether a kept solution is rough, or an earlier one that may have a large error.
        to_screen: The kept solution with the greatest indicator, or the last if none is large.
    """

    to_screen: VerifiedSolution

    def __init__(self) -> None:
        self.history = History(np.zeros(1), 0.0)
        self.is_rough = False
        self._last_observed = 0
        # The greatest indicator of ``to_screen``.
        self._worst = 0.0
        # The range of u to which the indicators in the history are relative.
        self._extent = 0.0
        # The greatest range of u so far, and the least and the greatest of its maxima.
        self._greatest_extent, self._levels = 0.0, (np.inf, -np.inf)

    def observe(self, verified: VerifiedSolution, step: int, is_kept: bool) -> None:
        """Add the indicators of a step to the history, if the step is kept or its turn has come.

        Args:
            verified: The solution after the step.
            step: The number of steps so far.
            is_kept: Whether the user gets this solution.
        """
        if not is_kept and STRIDE < step < self._last_observed + STRIDE:
            return
        self._last_observed = step
        inspection = verified.inspection
        comm, written = inspection.comm, inspection.written
        if inspection.candidate.is_monotone:
            # Its screen repeats the run on fewer nodes, and needs no indicators.
            indicators = np.ones(1)
        else:
            indicators = error_indicators(inspection)
        current_extent = extent(comm, verified.state.u)
        # If u varies more in time than in space, its errors are measured against that.
        self._greatest_extent = max(self._greatest_extent, current_extent)
        level = largest(comm, verified.state.u)
        self._levels = min(self._levels[0], level), max(self._levels[1], level)
        in_time = self._levels[1] - self._levels[0]
        least_extent = max(
            self.history.least_extent,
            FLATTENED * current_extent,
            in_time * (self._greatest_extent < in_time),
        )
        former_extent, self._extent = self._extent, max(current_extent, least_extent)

        # An error does not grow with the range. Only linear diffusion makes it shrink with it.
        earlier = self.history.scores
        has_grown = former_extent < self._extent
        if has_grown or (former_extent and (written.is_first_order or written.is_fully_nonlinear)):
            earlier = earlier * former_extent / self._extent
        front = shock(inspection) or self.history.shock
        self.history = History(np.maximum(earlier, indicators), least_extent, front)

        worst = largest(comm, indicators)
        self.is_rough |= inspection.candidate.is_rough and (is_kept or worst > LARGE_INDICATOR)
        if is_kept and (worst >= self._worst or self._worst <= LARGE_INDICATOR):
            self.to_screen, self._worst = verified, worst

    def attach(self, opinions: Mapping[float | None, Opinion]) -> None:
        """Give the solution that is to be screened the second opinion of its time."""
        self.to_screen = replace(self.to_screen, opinion=opinions[self.to_screen.record.time])
