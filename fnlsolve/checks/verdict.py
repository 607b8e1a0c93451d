"""The checks that a candidate must pass to be returned."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from fnlsolve.checks.branch import against_time, negative_rhs, not_convex, wrong_branch
from fnlsolve.checks.chords import concave_data, creased_at_boundary
from fnlsolve.checks.conditions import broken_condition, tangential_condition
from fnlsolve.checks.constants import free_constant
from fnlsolve.checks.equation import crossed_obstacle, not_finite, unbalanced
from fnlsolve.checks.inspection import Inspection
from fnlsolve.checks.sides import diffusing_at_free, inflow_at_free
from fnlsolve.checks.transport import lost_mass
from fnlsolve.checks.unknowns import unmet_condition

# A check gives the fault that it finds, or None.
Check: TypeAlias = Callable[[Inspection], str | None]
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


def _monotone_checks(inspection: Inspection) -> list[Check]:
    """The checks of what a monotone scheme does not ensure by itself."""
    return [
        *([negative_rhs] if inspection.written.structure else []),
        *([inflow_at_free] if inspection.candidate.is_leaving else []),
        free_constant,
        unmet_condition,
        *([not_convex] if inspection.written.structure is None else []),
    ]


def first_fault(inspection: Inspection) -> str | None:
    """Why the candidate is not a solution, or None if it passes every check."""
    checks = _monotone_checks(inspection) if inspection.candidate.is_monotone else CHECKS
    with np.errstate(all="ignore"):
        return next(filter(None, (check(inspection) for check in checks)), None)


def ill_posed(inspection: Inspection) -> str | None:
    """Why the problem is not well posed, or None. These faults show at any U, even at a start."""
    with np.errstate(all="ignore"):
        return (
            diffusing_at_free(inspection)
            or free_constant(inspection, is_start=True)
            or tangential_condition(inspection)
            or (None if inspection.candidate.is_monotone else concave_data(inspection))
        )
