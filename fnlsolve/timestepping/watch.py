"""Screen a whole run, since an error from a rough beginning can outlast its roughness."""

import numpy as np

from fnlsolve.backend.parallel import extent, largest
from fnlsolve.checks.indicators import error_indicators
from fnlsolve.checks.warnings import shock
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.screen import SUSPICIOUS, History

# Roughness lasts for many steps, so beyond the first few only every so many is looked at.
EVERY = 4
# Once u has flattened, its errors are measured against this share of its greatest range.
FLATTENED = 0.02


class Watch:
    """``doubtful`` is the roughest kept solution, or else the last."""

    doubtful: VerifiedSolution

    def __init__(self) -> None:
        self.history, self._score, self._seen = History(np.zeros(1), 0.0), 0.0, 0
        self._extent = 0.0

    def see(self, found: VerifiedSolution, step: int, is_kept: bool) -> None:
        if not is_kept and EVERY < step < self._seen + EVERY:
            return
        self._seen = step
        comm, scores = found.inspection.comm, error_indicators(found.inspection)
        now = extent(comm, found.state.u)
        size, earlier = max(self.history.least_extent, FLATTENED * now), self.history.scores
        # An error does not grow with the range. Only linear diffusion makes it shrink with it.
        before, self._extent, written = self._extent, max(now, size), found.inspection.written
        if before < self._extent or (before and (written.is_first_order or written.is_curved)):
            earlier = earlier * before / self._extent
        front = shock(found.inspection) or self.history.shock
        self.history = History(np.maximum(earlier, scores), size, front)
        if is_kept and (largest(comm, scores) >= self._score or self._score <= SUSPICIOUS):
            self.doubtful, self._score = found, largest(comm, scores)
