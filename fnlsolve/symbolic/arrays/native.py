"""Repeat a Program in one loop in C, which PyOP2 compiles and caches as it does kernels."""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache, lru_cache

import numpy as np

from fnlsolve.symbolic.aliases import Numbers
from fnlsolve.symbolic.arrays.programs import Program

# Truth values are 0 and 1. Whatever is not listed has its name in C.
_IN_C = {
    "add": "{} + {}", "sub": "{} - {}", "mul": "{} * {}", "truediv": "{} / {}", "neg": "-{}",
    "power": "pow({}, {})", "abs": "fabs({})", "sign": "({0} > 0) - ({0} < 0)",
    "maximum": "({0} > {1}) | ({0} != {0}) ? {0} : {1}",
    "minimum": "({0} < {1}) | ({0} != {0}) ? {0} : {1}",
    "where": "{} != 0 ? {} : {}", "lt": "{} < {}", "le": "{} <= {}", "eq": "{} == {}",
    "ne": "{} != {}", "both": "({} != 0) & ({} != 0)", "either": "({} != 0) | ({} != 0)",
    "negate": "{} == 0",
    # The compiler would merge a sine and a cosine into one call that it cannot vectorise.
    "cos": "sin({} + M_PI_2)",
}  # fmt: skip
# NaN must survive, unlike in kernels. The macro only makes glibc declare its vector functions.
_FLAGS = "-fno-fast-math -fno-math-errno -fno-trapping-math -fopenmp-simd -D__FAST_MATH__".split()


# GCC's partial redundancy elimination turns choices into branches, which it then cannot vectorise.
_HEAD = """#include <math.h>
#ifndef __clang__
#pragma GCC optimize("no-tree-pre")
#endif
"""
# A few vectors of points at a time are repeated, until the last of them is over.
_REPEATED = """void loop(long n, double **in, double *out, long passes) {{
{inputs}
for (long first = 0; first < n; first += 16) {{
long end = first + 16 < n ? first + 16 : n;
for (long pass = 0, open = 1; pass < passes && open; pass++) {{
#pragma omp simd
for (long i = first; i < end; i++) {{
{body}
{stores}
}}
open = 0;
for (long i = first; i < end; i++) open |= out[i] == 0;
}}}}}}"""


def repeat_natively(
    program: Program, state: np.ndarray, inputs: Sequence[Numbers], passes: int
) -> None:
    """The program takes the state's rows, then the inputs, and gives the next state, in place.

    A point is over when its first row is not 0. From then on the program must not change it.
    """
    count = state.shape[1]
    rows = [
        np.ascontiguousarray(value, float)
        if np.shape(value) == (count,)
        else np.full(count, value, float)
        for value in (*state, *inputs)
    ]
    addresses = np.array([row.ctypes.data for row in rows], dtype=np.uintp)
    _loop(program)(count, addresses, state, passes)


@cache
def compiled(source: str) -> Callable[..., None]:
    """The function ``loop`` of this C code. It takes arrays as pointers, and integers as longs."""
    from pyop2 import compilation, mpi  # Imported late: it starts MPI.

    loop = compilation.load(_HEAD + source, "c", _FLAGS, ("-lm",), comm=mpi.COMM_SELF).loop

    def call(*arguments: np.ndarray | int) -> None:
        loop(*(ctypes.c_long(a) if isinstance(a, int) else a.ctypes for a in arguments))

    return call


@lru_cache(maxsize=128)
def _loop(program: Program) -> Callable[..., None]:
    values = {number: f"in{k}[i]" for k, number in enumerate(program.inputs)}
    for number, constant in enumerate(program.constants):
        if constant is not None:
            values[number] = repr(float(constant)).replace("nan", "NAN").replace("inf", "INFINITY")
    for result, name, operands in program.steps:
        names, last = [f"r{number}" for number in operands], program.constants[operands[-1]]
        if name == "pow" and isinstance(last, int):
            values[result] = " * ".join(names[:1] * last) or "1"
        else:
            values[result] = _IN_C.get(name, f"{name}({', '.join(names)})").format(*names)
    parts = {
        "inputs": (f"const double *in{k} = in[{k}];" for k in range(len(program.inputs))),
        "body": (f"double r{number} = {value};" for number, value in values.items()),
        "stores": (f"out[{k} * n + i] = r{number};" for k, number in enumerate(program.outputs)),
    }
    return compiled(_REPEATED.format(**{key: "\n".join(lines) for key, lines in parts.items()}))
