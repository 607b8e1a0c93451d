"""Screen a whole run, since an error from a rough beginning can outlast its roughness."""

import numpy as np

from fnlsolve.parallel import extent, largest
from fnlsolve.solving.delivery import SUSPICIOUS, History
from fnlsolve.solving.search import Found
from fnlsolve.verification.screen import suspicion

# Roughness lasts for many steps, so beyond the first few only every so many is looked at.
EVERY = 4
# Once u has flattened, its errors are measured against this share of its greatest range.
FLATTENED = 0.02


class Watch:
    """``doubtful`` is the roughest kept solution, or else the last."""

    doubtful: Found

    def __init__(self) -> None:
        self.history, self._score, self._steps = History(np.zeros(1), 0.0), 0.0, 0

    def see(self, found: Found, is_kept: bool) -> None:
        self._steps += 1
        if not is_kept and self._steps > EVERY and self._steps % EVERY:
            return
        comm, scores = found.inspection.comm, suspicion(found.inspection)
        size = max(self.history.least_extent, FLATTENED * extent(comm, found.state.u))
        self.history = History(np.maximum(self.history.scores, scores), size)
        if is_kept and (largest(comm, scores) >= self._score or self._score <= SUSPICIOUS):
            self.doubtful, self._score = found, largest(comm, scores)
