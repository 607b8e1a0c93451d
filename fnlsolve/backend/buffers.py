"""Keep PyOP2 from holding further copies of large arrays, such as tables at quadrature points.

Private parts, both for memory:
- ``use_buffer`` replaces a Dat's ``_data``, ``_numpy_data`` and ``_kernel_args_``.
- ``with_untouched_layout`` fills in a DataSet's cached ``layout_vec``.

Both rest on the operating system's giving an array memory only when it is first written to.
"""

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc


def use_buffer(function: fd.Function, buffer: np.ndarray) -> None:
    """Make kernels and ``function.dat.data`` read and write this array, without a copy.

    The Function's PETSc vector stays on its first buffer, so it must not be used afterwards.

    Args:
        function: A Function on a space that is not mixed.
        buffer: A contiguous array of floats, with the shape of ``function.dat.data_with_halos``.
    """
    address = (buffer.ctypes.data,)
    vars(function.dat).update(_data=buffer, _numpy_data=buffer, _kernel_args_=address)


def with_untouched_layout(space: fd.FunctionSpace) -> fd.FunctionSpace:
    """Return the space, after giving it a layout vector that takes no memory.

    PyOP2 keeps one whole PETSc vector for each space, only to know its sizes, and PETSc would fill
    that vector with zeros. This must be called on all ranks.
    """
    dofs = space.dof_dset
    if "layout_vec" not in vars(dofs):
        untouched = np.empty(dofs.size * dofs.cdim)
        dofs.layout_vec = PETSc.Vec().createWithArray(untouched, bsize=dofs.cdim, comm=dofs.comm)
    return space
