"""Turn what a search found into what the user gets: a Solution, and any warnings."""

from fnlsolve.errors import warn
from fnlsolve.results.solution import Solution
from fnlsolve.solving.search import Found
from fnlsolve.solving.settings import Settings
from fnlsolve.verification.surprises import incompatibility, other_branch, overshoot


def solution_of(found: Found) -> Solution:
    candidate = found.inspection.candidate
    return Solution(candidate.u, candidate.hessian, found.record, candidate.problem)


def warn_of_doubts(found: Found, settings: Settings) -> None:
    texts = [notice(found.inspection) for notice in (other_branch, incompatibility, overshoot)]
    for text in filter(None, [*texts, _large_penalty(found.record.penalty, settings.penalty)]):
        warn(text)


def _large_penalty(used: float, given: float) -> str | None:
    if used <= max(given, 1):
        return None
    return (
        f"Newton's method converged only with penalty={used:g}, which stiffens U and can cost much "
        "accuracy on a coarse mesh. Pass that penalty to fnlsolve.convergence to see the error."
    )
