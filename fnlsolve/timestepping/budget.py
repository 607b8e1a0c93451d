"""When to give up a run of the paper's scheme for one of the monotone scheme.

At a moving kink, Newton's method may fail again and again, or need very short steps. The monotone
scheme is then much quicker, and as accurate. Work on smooth solutions is never charged.
"""

from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.solvers.results.failure import TooCostly

# A run is given up when Newton's method has failed so often.
FAILURES = 2
# Rough initial data need short steps at first, so any run may take so many Newton iterates.
AT_FIRST = 50
# It may take so many more, in proportion to the share of the span that it has covered.
FOR_THE_SPAN = 400


class Budget:
    """Counts the work that rough solutions have cost in one run.

    Args:
        span: The first and the last time.
        counts_iterates: Whether the iterates count too. If the user chose the steps, they do not.
    """

    def __init__(self, span: tuple[float, float], counts_iterates: bool) -> None:
        self._span, self._counts_iterates = span, counts_iterates
        self._iterates = self._failures = 0

    def charge(self, near: VerifiedSolution, time: float, iterates: int, has_failed: bool) -> None:
        """Count one solve at this time, if the solution that it is ``near`` is rough.

        Raises:
            TooCostly: The budget is spent.
        """
        if not near.inspection.candidate.is_rough:
            return
        self._iterates += iterates * self._counts_iterates
        self._failures += has_failed
        begin, end = self._span
        allowed = AT_FIRST + FOR_THE_SPAN * (time - begin) / (end - begin)
        if self._failures >= FAILURES or self._iterates > allowed:
            raise TooCostly("A rough solution made the steps too costly.")
