"""Keep fnlsolve's own work off the tape of firedrake.adjoint."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from pyadjoint import annotate_tape, stop_annotating

from fnlsolve.errors import warn

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def off_tape(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For what gives nothing that a functional could use."""

    @functools.wraps(function)
    def paused(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        with stop_annotating():
            return function(*args, **options)

    return paused


def not_taped(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For results that a functional could use. They count as constant, so the user is told."""

    @functools.wraps(function)
    def told(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        if annotate_tape():
            warn(
                f"{function.__qualname__} is not taped, so a gradient treats its result as "
                "constant. Only the u, hessian, gradient and unknowns of a steady solve are taped. "
                "If that is meant, call it within firedrake.adjoint.stop_annotating()."
            )
        return off_tape(function)(*args, **options)

    return told
