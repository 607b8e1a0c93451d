"""Repeated assembly and interpolation, as functions from arrays to arrays.

Firedrake's kernels read Functions. Each class here fills those Functions itself, from its
arguments, so a result never depends on what was called before.
"""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import Generic, ParamSpec, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import AbstractFormAssembler, get_assembler
from firedrake.petsc import PETSc

UFLExpression: TypeAlias = ufl.core.expr.Expr
Arguments = ParamSpec("Arguments")


def frozen(values: np.ndarray) -> np.ndarray:
    """Forbid changes to an array, which lets an Input see that it already holds it."""
    values.flags.writeable = False
    return values


class Input:
    """A Function through which arrays reach kernels."""

    def __init__(self, space: fd.FunctionSpace) -> None:
        self.function = fd.Function(space)
        self._held: Callable[[], np.ndarray | None] = lambda: None

    def hold(self, values: np.ndarray) -> None:
        if values is not self._held() or values.flags.writeable:
            target = self.function.dat.data_wo
            target[:] = values.reshape(target.shape)
            self._held = weakref.ref(values)

    def written_by(self, write: Callable[[], object]) -> np.ndarray:
        """Let a kernel write into the Function, and return a copy of what it wrote."""
        self._held = lambda: None
        write()
        values = frozen(self.function.dat.data_ro.copy())
        self._held = weakref.ref(values)
        return values


def interpolation(expression: UFLExpression, target: fd.Function) -> Callable[[], object]:
    """A function that interpolates the expression's current values into the target."""
    # The public assemble() prepares its loop anew and copies the result: ten times the cost.
    interpolator = fd.get_interpolator(fd.interpolate(expression, target.function_space()))
    return interpolator._get_callable(tensor=target)


class Assembly(Generic[Arguments]):
    """Assembles one form again and again. ``load`` puts the arguments into its coefficients."""

    def __init__(self, form: fd.Form, load: Callable[Arguments, object], **options: object) -> None:
        self.form, self._load, self._options = form, load, options
        self._tensor = None

    def vector(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> np.ndarray:
        """The rows that this rank owns; on a mixed space, those of its first part."""
        self._load(*args, **kwargs)
        return self._assemble().dat[0].data_ro.copy()

    def matrix(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> PETSc.Mat:
        self._load(*args, **kwargs)
        matrix = self._assemble().petscmat
        # Under MPI, PETSc frees the earlier copies only when all ranks ask it to.
        PETSc.garbage_cleanup(matrix.comm)
        return matrix.copy()

    def _assemble(self) -> fd.Cofunction | fd.Matrix:
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        return self._tensor

    @cached_property
    def _assembler(self) -> AbstractFormAssembler:
        return get_assembler(self.form, **self._options)
