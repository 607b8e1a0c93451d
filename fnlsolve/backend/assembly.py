"""Repeated assembly and interpolation, as functions from arrays to arrays.

Firedrake's kernels read Functions. Each class here fills those Functions itself, from its
arguments, so a result never depends on what was called before.

On a small mesh, Firedrake's preparations for a kernel take longer than the kernel. So they are made
once, through these private parts:
- ``Interpolator._get_callable``, and the loops in the closure that it returns;
- ``get_assembler``, which Firedrake does not export, and the assembler's ``parloops``;
- PyOP2's ``compile_global_kernel``, and the ``_kernel_args_`` of a loop's arguments.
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

from fnlsolve.backend.buffers import use_buffer
from fnlsolve.backend.parallel import Comm

UFLExpression: TypeAlias = ufl.core.expr.Expr
Arguments = ParamSpec("Arguments")


def frozen(values: np.ndarray) -> np.ndarray:
    """Forbid changes to an array, and return it. An Input need then copy it at most once."""
    values.flags.writeable = False
    return values


class Input:
    """A Function through which arrays reach kernels.

    On one rank it shares the memory of a frozen array, so that no table is stored twice.

    Args:
        space: The space of the Function. It must not be mixed.

    Attributes:
        function: The Function, for use in forms and expressions. Only this object may change it.
    """

    def __init__(self, space: fd.FunctionSpace) -> None:
        self.function = fd.Function(space)
        # A weak reference to the array whose values the Function has.
        self._held: Callable[[], np.ndarray | None] = lambda: None
        # PyOP2 keeps its first buffer for good. It takes no memory until a copy is made into it.
        self._own_buffer = self.function.dat.data_wo_with_halos

    def hold(self, values: np.ndarray) -> None:
        """Give the Function these values, which have a row for each of this rank's own nodes."""
        is_frozen = not values.flags.writeable
        if is_frozen and values is self._held():
            return
        is_plain = values.dtype == float and values.flags.c_contiguous
        if is_frozen and is_plain and self.function.comm.size == 1:
            use_buffer(self.function, values.reshape(self._own_buffer.shape))
        else:
            self.release()
            target = self.function.dat.data_wo
            target[:] = values.reshape(target.shape)
        self._held = weakref.ref(values)

    def written_by(self, write: Callable[[], object]) -> np.ndarray:
        """Let a kernel write into the Function, and return what it wrote.

        Args:
            write: Sets every value of the Function, as the result of ``interpolation`` does.

        Returns:
            The values at this rank's own nodes, in a frozen array that no later call changes.
        """
        self.release()  # The old buffer goes first, as it may be large.
        use_buffer(self.function, np.empty(self._own_buffer.shape))
        values = self.function.dat.data_wo
        write()
        self._held = weakref.ref(values)
        return frozen(values)

    def release(self) -> None:
        """Let go of any shared array, so that it can be freed. The values are then undefined."""
        self._held = lambda: None
        use_buffer(self.function, self._own_buffer)


def interpolation(expression: UFLExpression, target: fd.Function) -> Callable[[], object]:
    """Prepare an interpolation that is to be repeated.

    Args:
        expression: A UFL expression on the target's mesh, with the shape of the target's values.
        target: The Function to write into.

    Returns:
        A function that interpolates the expression, with the values that its coefficients have at
        the time of the call. All ranks must call it.
    """
    interpolator = fd.get_interpolator(fd.interpolate(expression, target.function_space()))
    return _prepared(interpolator, target)


def _prepared(
    interpolator: "fd.interpolation.Interpolator", target: fd.Function
) -> Callable[[], object]:
    """What ``interpolator.assemble(tensor=target)`` does, with its loop built only once."""
    run = interpolator._get_callable(tensor=target)
    if not _needs_only_kernels(target.comm):
        return run
    loops = inspect.getclosurevars(run).nonlocals["loops"]
    is_one_loop = len(loops) == 1 and isinstance(loops[0], Parloop)
    return _kernel_call(loops[0]) if is_one_loop else run


class Assembly(Generic[Arguments]):
    """Assembles one form again and again, without boundary conditions. All ranks must take part.

    Args:
        form: A linear or a bilinear form, in which no ``derivative`` is left to expand.
        load: Puts values into the form's coefficients. Each method passes its arguments to it.
        **options: Those of ``firedrake.assemble``, such as ``mat_type``.
    """

    def __init__(self, form: fd.Form, load: Callable[Arguments, object], **options: object) -> None:
        self.form, self._load, self._options = form, load, options
        self._tensor: fd.Cofunction | fd.Matrix = None
        # After the first assembly, the calls that add to the tensor, if they are all that it takes.
        self._kernels: list[Callable[[], object]] | None = None

    def vector(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> np.ndarray:
        """Assemble a linear form into a new array, with a row for each of this rank's own nodes.

        On a mixed space the array holds only the first part.
        """
        self._load(*args, **kwargs)
        if self._kernels is None:
            return self._assemble().dat[0].data_ro.copy()
        values = self._tensor.dat[0].data_wo
        values[...] = 0
        for kernel in self._kernels:
            kernel()
        return values.copy()

    def matrix(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> PETSc.Mat:
        """Assemble a bilinear form into a new matrix."""
        return self.own_matrix(*args, **kwargs).copy()

    def own_matrix(self, *args: Arguments.args, **kwargs: Arguments.kwargs) -> PETSc.Mat:
        """Assemble a bilinear form into this object's own matrix, which each call overwrites."""
        self._load(*args, **kwargs)
        if self._kernels is None:
            matrix = self._assemble().petscmat
            # Under MPI, PETSc frees the earlier copies only when all ranks ask it to.
            PETSc.garbage_cleanup(matrix.comm)
            return matrix
        matrix = self._tensor.petscmat
        matrix.zeroEntries()
        for kernel in self._kernels:
            kernel()
        matrix.assemble()
        return matrix

    def _assemble(self) -> fd.Cofunction | fd.Matrix:
        """Let Firedrake's assembler fill the tensor, and keep its kernels if they suffice."""
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        test_space, *trial_spaces = (each.function_space() for each in self.form.arguments())
        # A mixed matrix lends its blocks to the loops only while Firedrake assembles it.
        is_mixed_matrix = bool(trial_spaces) and len(test_space) > 1
        if _needs_only_kernels(self._tensor.comm) and not is_mixed_matrix:
            self._kernels = [_kernel_call(loop) for loop in self._assembler.parloops(self._tensor)]
        return self._tensor

    @cached_property
    def _assembler(self) -> AbstractFormAssembler:
        # No form here has a derivative to expand, and looking for one is slow.
        return get_assembler(self.form, is_base_form_preprocessed=True, **self._options)


def _needs_only_kernels(comm: Comm) -> bool:
    """Whether a PyOP2 loop amounts to its kernel. On several ranks it also exchanges halos."""
    return comm.size == 1


def _kernel_call(loop: Parloop) -> Callable[[], object]:
    """A function that runs a loop's compiled kernel on all its entities, and does nothing else."""
    kernel, size = compile_global_kernel(loop.global_kernel, loop.comm), loop.iterset.size
    # The kernel takes the addresses of the set of entities, of the data, and of the maps.
    entities = loop.iterset._kernel_args_
    # Firedrake may later give the loop another tensor, but this list keeps the present one.
    data = [argument.data for argument in loop.arguments]

    def data_addresses() -> list[int]:
        """They are read at each call, because an Input changes its buffer."""
        return [address for each in data for address in each._kernel_args_]

    maps = loop.arglist[len(entities) + len(data_addresses()) :]
    return lambda: kernel(0, size, *entities, *data_addresses(), *maps)
