"""Keep fnlsolve's own work off the tape of firedrake.adjoint."""

import functools
from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

from pyadjoint import annotate_tape, stop_annotating

from fnlsolve.errors import warn

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def off_tape(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that the tape records nothing while it runs.

    Use this where a functional could not depend on the result, and ``not_taped`` where it could.
    """

    @functools.wraps(function)
    def paused(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        with stop_annotating():
            return function(*args, **options)

    return paused


def not_taped(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function so that it runs off the tape, and warns if a tape is recording.

    Use this where a functional could depend on the result, which a gradient treats as constant.
    """

    @functools.wraps(function)
    def with_warning(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        if annotate_tape():
            warn(
                f"{function.__qualname__} is not taped, so a gradient treats its result as "
                "constant. Only the u, hessian, gradient and unknowns of a steady solve are taped. "
                "If that is meant, call it within firedrake.adjoint.stop_annotating()."
            )
        return off_tape(function)(*args, **options)

    return with_warning


class untaped_property(Generic[Result]):
    """A property that is computed once, and that warns whenever it is read while a tape records.

    It can be assigned to, as a ``functools.cached_property`` can.
    """

    def __init__(self, compute: Callable[..., Result]) -> None:
        self._name, self.__doc__ = compute.__name__, compute.__doc__

        @functools.wraps(compute)
        def cached(owner: object) -> Result:
            if self._name not in vars(owner):
                vars(owner)[self._name] = compute(owner)
            return vars(owner)[self._name]

        self._read = not_taped(cached)

    def __get__(self, owner: object, kind: type | None = None) -> Result:
        if owner is None:
            return self  # type: ignore[return-value]
        # None is no number for a functional to depend on.
        return None if vars(owner).get(self._name, 0) is None else self._read(owner)  # type: ignore[return-value]

    def __set__(self, owner: object, value: Result) -> None:
        vars(owner)[self._name] = value
