"""The greatest sizes that a user can give. Beyond them the work would not end, or not fit."""

from fnlsolve.errors import ProblemError

# Equal time steps.
MOST_STEPS = 10_000_000
# Kept times of an evolution, and times at which its data switch.
MOST_TIMES = 100_000
# Levels of a convergence study by uniform refinement.
MOST_LEVELS = 25
# Operations that are nested in one another in an expression.
MOST_DEPTH = 400
# The accuracy of an evolution. Less would be below the rounding error of a single number.
LEAST_ACCURACY = 1e-16


def require_at_most(what: str, count: int, limit: int, advice: str) -> None:
    """Raise ProblemError if a count of these things is above its limit."""
    if count > limit:
        raise ProblemError(f"There can be at most {limit:,} {what}, not {count:,}. {advice}")
