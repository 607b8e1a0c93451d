"""The reasons for which a run of Newton's method ends."""

from enum import Enum
from typing import NamedTuple


class Reason(Enum):
    """Each value is the clause that a message uses. Braces stand for the Ending's detail."""

    TOLERANCE = "the residual is below the tolerance"
    ROUNDING = "the residual is no more than rounding errors"
    STAGNATION = "the residual is tiny, and no step lowers it much"

    NOT_FINITE = "F is not finite at the iterate"
    STEP_LIMIT = "the limit of {} Newton steps (snes_max_it) was reached"
    START_TOO_LARGE = "the start was far larger than the solution"
    INTERRUPTED = "the equations were still being stabilised"
    STALLED = "the residual stopped falling"
    LINEAR_SOLVE = "the linear solve failed ({})"
    LINE_SEARCH = "the line search found no better iterate"
    PETSC = "PETSc stopped ({})"
    NO_STEADY_STATE = "pseudo-time reached no steady state"


class Ending(NamedTuple):
    """Why a run ended. The detail is a limit, or PETSc's own name for the reason."""

    reason: Reason
    detail: object = None

    @property
    def converged(self) -> bool:
        """Whether the run ended at a root."""
        return self.reason in (Reason.TOLERANCE, Reason.ROUNDING, Reason.STAGNATION)

    def __str__(self) -> str:
        return self.reason.value.format(self.detail)
