"""Repeated assembly and interpolation, as functions from arrays to arrays.

Firedrake's kernels read Functions. Each class here fills those Functions itself, from its
arguments, so a result never depends on what was called before.
"""

import inspect
import weakref
from collections.abc import Callable
from functools import cached_property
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
    """A Function through which arrays reach kernels.

    It shares the memory of a frozen array where it can, so that no table is stored twice.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        self.function = fd.Function(space)
        self._held: Callable[[], np.ndarray | None] = lambda: None
        # PyOP2 keeps its first buffer for good. It takes no memory until a copy is made into it.
        self._blank = self.function.dat.data_wo_with_halos

    def hold(self, values: np.ndarray) -> None:
        if values is self._held() and not values.flags.writeable:
            return
        is_plain = values.dtype == float and values.flags.c_contiguous
        if is_plain and not values.flags.writeable and self.function.comm.size == 1:
            self._point_to(values.reshape(self._blank.shape))
        else:
            self.release()
            target = self.function.dat.data_wo
            target[:] = values.reshape(target.shape)
        self._held = weakref.ref(values)

    def written_by(self, write: Callable[[], object]) -> np.ndarray:
        """Let a kernel write into the Function, and return what it wrote."""
        self.release()  # The old buffer goes first, as it may be large.
        self._point_to(np.empty(self._blank.shape))
        values = self.function.dat.data_wo
        write()
        self._held = weakref.ref(values)
        return frozen(values)

    def release(self) -> None:
        self._point_to(self._blank)

    def _point_to(self, buffer: np.ndarray) -> None:
        self._held, address = lambda: None, (buffer.ctypes.data,)
        vars(self.function.dat).update(_data=buffer, _numpy_data=buffer, _kernel_args_=address)


def interpolation(expression: UFLExpression, target: fd.Function) -> Callable[[], object]:
    """A function that interpolates the expression's current values into the target."""
    # The public assemble() prepares its loop anew and copies the result: ten times the cost.
    interpolator = fd.get_interpolator(fd.interpolate(expression, target.function_space()))
    return _prepared(interpolator, target)


def _prepared(interpolator: object, target: fd.Function) -> Callable[[], object]:
    run = interpolator._get_callable(tensor=target)
    loops = inspect.getclosurevars(run).nonlocals["loops"] if _is_serial(target.comm) else []
    if len(loops) != 1 or not isinstance(loops[0], Parloop):
        return run
    return _bare(loops[0])


def _is_serial(comm):
    return comm.size == 1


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
            return self._assemble().dat[0].data_ro.copy()
        values = self._tensor.dat[0].data_wo
        values[...] = 0
        for loop in self._loops:
            loop()
        return values.copy()

    def matrix(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> PETSc.Mat:
        return self.own_matrix(*args, **kwargs).copy()

    def own_matrix(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> PETSc.Mat:
        """The same without a copy. The next call overwrites it."""
        self._load(*args, **kwargs)
        if self._loops is not None:
            matrix = self._tensor.petscmat
            matrix.zeroEntries()
            for loop in self._loops:
                loop()
            matrix.assemble()
            return matrix
        matrix = self._assemble().petscmat
        # Under MPI, PETSc frees the earlier copies only when all ranks ask it to.
        PETSc.garbage_cleanup(matrix.comm)
        return matrix

    def _assemble(self) -> fd.Cofunction | fd.Matrix:
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        spaces = [argument.function_space() for argument in self.form.arguments()]
        # A mixed matrix lends its blocks to the loops only while Firedrake assembles it.
        if _is_serial(self._tensor.comm) and (len(spaces) == 1 or len(spaces[0]) == 1):
            self._loops = [_bare(loop) for loop in self._assembler.parloops(self._tensor)]
        return self._tensor

    @cached_property
    def _assembler(self) -> AbstractFormAssembler:
        # No form here has a derivative to expand, and looking for one is slow.
        return get_assembler(self.form, is_base_form_preprocessed=True, **self._options)


def _bare(loop: Parloop) -> Callable[[], object]:
    """On one rank a loop is only its kernel. On a small mesh PyOP2's wrapping costs more."""
    kernel, size = compile_global_kernel(loop.global_kernel, loop.comm), loop.iterset.size
    # An Input's address changes. Firedrake may give the loop another result, but that stays.
    data, first = [argument.data for argument in loop.arguments], loop.iterset._kernel_args_
    maps = loop.arglist[len(first) + sum(len(each._kernel_args_) for each in data) :]
    return lambda: kernel(0, size, *first, *[a for each in data for a in each._kernel_args_], *maps)
