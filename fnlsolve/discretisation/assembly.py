"""Repeated assembly and interpolation, without Firedrake's set-up cost each time."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
from firedrake.assemble import get_assembler


def interpolation(expression: Any, target: fd.Function) -> Callable[[], Any]:
    """A function that interpolates the expression's current values into the target."""
    # The public assemble() prepares its loop anew and copies the result: ten times the cost.
    interpolator = fd.get_interpolator(fd.interpolate(expression, target.function_space()))
    return interpolator._get_callable(tensor=target)


class Assembly:
    """Assembles one form again and again into the same tensor."""

    def __init__(self, form: fd.Form, **options: Any) -> None:
        self._form, self._options = form, options
        self._tensor = None

    @cached_property
    def _assembler(self) -> Any:
        return get_assembler(self._form, **self._options)

    def __call__(self) -> Any:
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        return self._tensor
