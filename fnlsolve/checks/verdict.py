"""The checks that a candidate must pass to be returned."""

import numpy as np

from fnlsolve.checks.branch import against_time, negative_rhs, wrong_branch
from fnlsolve.checks.chords import concave_data, creased_at_boundary
from fnlsolve.checks.conditions import broken_condition, tangential_condition
from fnlsolve.checks.constants import free_constant
from fnlsolve.checks.equation import crossed_obstacle, not_finite, unbalanced
from fnlsolve.checks.inspection import Inspection
from fnlsolve.checks.sides import diffusing_at_free, inflow_at_free
from fnlsolve.checks.transport import lost_mass
from fnlsolve.checks.unknowns import unmet_condition

# The checks in the order in which they run. Causes come before their effects, so that the first
# fault is the one to report.
CHECKS = (
    not_finite,
    negative_rhs,
    against_time,
    free_constant,
    concave_data,
    inflow_at_free,
    unmet_condition,
    broken_condition,
    crossed_obstacle,
    unbalanced,
    wrong_branch,
    lost_mass,
    creased_at_boundary,
)


def first_fault(inspection: Inspection) -> str | None:
    """Why the candidate is not a solution, or None if it passes every check."""
    with np.errstate(all="ignore"):
        return next(filter(None, (check(inspection) for check in CHECKS)), None)


def ill_posed(inspection: Inspection) -> str | None:
    """Why the problem is not well posed, or None. These faults show at any U, even at a start."""
    with np.errstate(all="ignore"):
        return (
            diffusing_at_free(inspection)
            or free_constant(inspection)
            or tangential_condition(inspection)
            or concave_data(inspection)
        )
