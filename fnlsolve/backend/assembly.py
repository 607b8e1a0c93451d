"""Repeated assembly and interpolation, as functions from arrays to arrays.

Firedrake's kernels read Functions. Each class here fills those Functions itself, from its
arguments, so a result never depends on what was called before.
"""

import inspect
import weakref
from collections.abc import Callable
from functools import cached_property, partial
from typing import Generic, ParamSpec, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import AbstractFormAssembler, get_assembler
from firedrake.petsc import PETSc
from pyop2.global_kernel import compile_global_kernel
from pyop2.parloop import Parloop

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
    run = interpolator._get_callable(tensor=target)
    loops = inspect.getclosurevars(run).nonlocals["loops"] if target.comm.size == 1 else []
    if len(loops) != 1 or not isinstance(loops[0], Parloop):
        return run
    bare = _bare(loops[0])
    # The loop holds the arrays that the kernel points to.
    return lambda: (bare(), loops[0].increment_dat_version())


class Assembly(Generic[Arguments]):
    """Assembles one form again and again. ``load`` puts the arguments into its coefficients."""

    def __init__(self, form: fd.Form, load: Callable[Arguments, object], **options: object) -> None:
        self.form, self._load, self._options = form, load, options
        self._tensor: fd.Cofunction | fd.Matrix = None
        self._loops: list[Callable[[], object]] | None = None

    def vector(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> np.ndarray:
        """The rows that this rank owns; on a mixed space, those of its first part."""
        self._load(*args, **kwargs)
        if self._loops is None:
            result = self._assemble().dat[0].data_ro.copy()
            if self._tensor.comm.size == 1:
                self._loops = [_bare(loop) for loop in self._assembler.parloops(self._tensor)]
            return result
        values = self._tensor.dat[0].data_wo
        values[...] = 0
        for loop in self._loops:
            loop()
        return values.copy()

    def matrix(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> PETSc.Mat:
        self._load(*args, **kwargs)
        matrix = self._assemble().petscmat
        # Under MPI, PETSc frees the earlier copies only when all ranks ask it to.
        PETSc.garbage_cleanup(matrix.comm)
        return matrix.copy()

    def last_matrix(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> PETSc.Mat:
        """The same without a copy, for a form that is not assembled again."""
        self._load(*args, **kwargs)
        return self._assemble().petscmat

    def _assemble(self) -> fd.Cofunction | fd.Matrix:
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        return self._tensor

    @cached_property
    def _assembler(self) -> AbstractFormAssembler:
        return get_assembler(self.form, **self._options)


def _bare(loop: Parloop) -> Callable[[], object]:
    """On one rank a loop is only its kernel. On a small mesh PyOP2's wrapping costs more."""
    return partial(
        compile_global_kernel(loop.global_kernel, loop.comm), 0, loop.iterset.size, *loop.arglist
    )
