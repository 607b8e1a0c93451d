"""The checks that a candidate must pass to be returned."""

import numpy as np

from fnlsolve.verification.branch import wrong_branch
from fnlsolve.verification.inspection import Inspection

CHECKS = (wrong_branch,)


def first_fault(inspection: Inspection) -> str | None:
    """Why the candidate is not a solution, or None if it passes every check."""
    with np.errstate(all="ignore"):
        return next(filter(None, (check(inspection) for check in CHECKS)), None)
