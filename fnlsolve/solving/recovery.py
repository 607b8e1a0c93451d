"""What to try after Newton's method has failed from the default start."""

from fnlsolve.scheme.system import MixedSystem
from fnlsolve.solving.attempts import Attempt


def remedies(system: MixedSystem, smoothing: float | str) -> list[Attempt]:
    """Smoothing changes the equations, so it comes last unless the start cannot be the cause."""
    equation = system.equation
    other_ways = [
        # A fitted start misses the boundary conditions, which a continuation then approaches.
        Attempt("a fitted start", fitted_start=True, continuation=True),
        Attempt("a line search" if equation.obstacles else "full steps", other_steps=True),
        Attempt("continuation", continuation=True),
    ]
    if system.is_linear:
        other_ways = []
    can_stabilise = smoothing == "auto" and (
        equation.has_drift or not equation.depends_only_on_trace()
    )
    stabilised = [
        Attempt("smoothing everywhere", everywhere=1),
        Attempt("more smoothing", everywhere=2),
    ] * can_stabilise
    first = [Attempt("continuation in the contrast", contrast=True)] * system.is_map
    return first + (stabilised + other_ways if system.is_concave else other_ways + stabilised)
