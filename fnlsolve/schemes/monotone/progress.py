"""Judge the corrections of policy iteration: when it has converged, and when it must take care.

With one player, U moves one way from the second iterate on, and the iteration cannot cycle. With
two it can, and so can the Lax–Friedrichs scheme at saddles. So once it stops making progress it
becomes cautious:

- the maximiser's policy changes only after the minimiser's problem is solved, which ends the
  cycles of a game (Hoffman and Karp, 1966);
- a node that has become a saddle stays one, and its viscosity may only grow;
- corrections that oscillate are damped, by Aitken's rule.

If it stalls again near the root, the saddles keep their weights.
"""

import numpy as np

from fnlsolve.backend.parallel import Comm, largest, smallest, total
from fnlsolve.schemes.monotone.members import MAXIMUM
from fnlsolve.schemes.monotone.policy import Restraint

# So many corrections without progress are a stall.
PATIENCE = 4
# After so many, an iteration that can take no more care gives up.
LAST_PATIENCE = 60
# An iterate is near the root if its correction is below this share of the range of U.
NEAR = 0.01
# Where there are saddles, U moves by at most this share of its range in one iteration.
LONGEST_CORRECTION = 0.5
# No correction is damped to less than this share.
LEAST_DAMPING = 0.05


def safe_share(size: float, scale: float) -> float:
    """The share of a correction of this size to take at saddles, if U has the range ``scale``."""
    return min(1.0, LONGEST_CORRECTION * scale / size) if scale and size else 1.0


class Progress:
    """What the corrections so far show.

    Attributes:
        restraint: What the next choice of policies may not change.
        damping: The share of the next correction to take.
        gain: max |correction| / max |update| in the last iteration. It estimates the norm of the
            inverse Jacobian, and so predicts the next correction.
        most_gain: The largest gain so far.
    """

    def __init__(self, comm: Comm, restraint: Restraint) -> None:
        self._comm, self.restraint = comm, restraint
        self.restart()

    def restart(self) -> None:
        """Forget the corrections so far."""
        self.damping, self.gain, self.most_gain = 1.0, np.inf, 0.0
        self._least, self._last = np.inf, np.zeros(1)
        self._idle = self._streak = 0

    def drop_caution(self) -> None:
        """Go on as if the iteration had never stalled."""
        self.restraint = self.restraint._replace(player=None, saddles=False, weights=False)
        self.restart()

    @property
    def is_cautious(self) -> bool:
        """Whether the iteration has stalled before."""
        return self.restraint.saddles

    @property
    def is_hopeless(self) -> bool:
        """Whether it has long made no progress."""
        return self._idle >= LAST_PATIENCE

    def add(self, correction: np.ndarray, residual: float, scale: float) -> None:
        """Judge a correction. It is progress if it is the least so far, or keeps U on its way.

        Args:
            correction: The change in U that the linearised equations ask for.
            residual: The largest of the updates that it undoes.
            scale: The range of U.
        """
        comm = self._comm
        up, down = largest(comm, correction), -smallest(comm, correction)
        size, turn = max(up, down), total(comm, self._last * correction)
        self.gain = max(size / residual, 1.0) if residual else 1.0
        self.most_gain = max(self.most_gain, self.gain)

        is_one_way = min(up, down) <= 1e-6 * size and turn >= 0
        # A cycle may go one way for a few steps too, so only a longer streak is progress.
        self._streak = self._streak + 1 if is_one_way else 0
        is_progress = size < 0.9 * self._least or self._streak >= PATIENCE
        self._idle = 0 if is_progress else self._idle + (not is_one_way)
        self._least = min(self._least, size)
        may_freeze = self.is_cautious and not self.restraint.weights and size < NEAR * scale
        if self._idle >= PATIENCE and (may_freeze or not self.is_cautious):
            self.restraint = self.restraint._replace(
                player=MAXIMUM, saddles=True, weights=may_freeze
            )
            self._idle, self._least = 0, size

        if self.is_cautious and turn < 0:
            change = correction - self._last
            aitken = -total(comm, self._last * change) / total(comm, change**2)
            self.damping = float(np.clip(self.damping * aitken, LEAST_DAMPING, 1))
        else:
            self.damping = min(2 * self.damping, 1)
        self._last = correction
