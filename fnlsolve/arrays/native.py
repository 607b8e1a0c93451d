"""Run a Program as one loop in C, which PyOP2 compiles and caches as it does kernels."""

import ctypes
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np

from fnlsolve.arrays.programs import Program
from fnlsolve.expressions.aliases import Numbers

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


def run_natively(program: Program, inputs: Sequence[Numbers], count: int) -> np.ndarray:
    """A row an output. Each input is a number, or has ``count`` values."""
    rows = [
        np.ascontiguousarray(value, float)
        if np.shape(value) == (count,)
        else np.full(count, value, float)
        for value in inputs
    ]
    addresses = np.array([row.ctypes.data for row in rows], dtype=np.uintp)
    result = np.empty((len(program.outputs), count))
    _loop(program)(count, addresses.ctypes.data, result.ctypes.data)
    return result


@lru_cache(maxsize=128)
def _loop(program: Program) -> Callable[..., object]:
    from pyop2 import compilation, mpi  # Imported late: it starts MPI.

    library = compilation.load(_source(program), "c", _FLAGS, ("-lm",), comm=mpi.COMM_SELF)
    library.loop.argtypes = ctypes.c_long, ctypes.c_void_p, ctypes.c_void_p
    return library.loop


def _source(program: Program) -> str:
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
    return "\n".join(
        [
            "#include <math.h>",
            "void loop(long n, double **in, double *out) {",
            *(f"const double *in{k} = in[{k}];" for k in range(len(program.inputs))),
            "#pragma omp simd",
            "for (long i = 0; i < n; i++) {",
            *(f"double r{number} = {value};" for number, value in values.items()),
            *(f"out[{k} * n + i] = r{number};" for k, number in enumerate(program.outputs)),
            "}}",
        ]
    )
