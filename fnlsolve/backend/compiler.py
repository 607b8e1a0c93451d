"""Compile C code and call it with NumPy arrays.

Private part: ``pyop2.compilation.load``, which Firedrake uses for its kernels but does not export.
It finds the compiler that built PETSc, and keeps the libraries in the cache of kernels.

Importing this module imports neither Firedrake nor MPI, so the symbolic layer can use it.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np

# NaN must survive, unlike in kernels. The macro only makes glibc declare its vector functions.
_FLAGS = "-fno-fast-math -fno-math-errno -fno-trapping-math -fopenmp-simd -D__FAST_MATH__".split()
# GCC's partial redundancy elimination turns choices into branches, which it then cannot vectorise.
_HEAD = """#include <math.h>
#ifndef __clang__
#pragma GCC optimize("no-tree-pre")
#endif
"""


@cache
def compiled(source: str) -> Callable[..., None]:
    """Compile C code, or load it from the cache. Each rank does so alone.

    Args:
        source: Code that defines ``void loop(...)``. It need not include <math.h>.

    Returns:
        A function that calls ``loop``. It passes each Python integer as a long, and each array as
        a pointer to its data. Nothing checks an array's type, length or layout.
    """
    from pyop2 import compilation, mpi  # Imported late: it starts MPI.

    loop = compilation.load(_HEAD + source, "c", _FLAGS, ("-lm",), comm=mpi.COMM_SELF).loop

    def call(*arguments: np.ndarray | int) -> None:
        loop(*(ctypes.c_long(a) if isinstance(a, int) else a.ctypes for a in arguments))

    return call
