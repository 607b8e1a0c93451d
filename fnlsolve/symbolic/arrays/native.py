"""Translate a Program to C, and repeat it at many points in one vectorised loop.

NumPy would pass over whole arrays once for each step of the Program, and would go on at every point
until the slowest is over.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from fnlsolve.backend.compiler import compiled
from fnlsolve.symbolic.aliases import Numbers, Values
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.arrays.programs import Program, program_of

# At fewer points than this, NumPy evaluates an expression about as fast as C.
WORTH_COMPILING = 3000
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
    """Apply a program to a state again and again, in place, until each point is over.

    A point is over when its first row is not 0. From then on the program must not change it.

    Args:
        program: It takes the rows of the state and then the inputs, and gives the next state.
        state: A contiguous array of floats, as (row, point).
        inputs: Each is one number, or has a number for each point.
        passes: The most times that the program is applied.
    """
    _run(program, [*state, *inputs], state, passes)


def evaluate_natively(exprs: Sequence[sp.Basic], values: Values, count: int) -> np.ndarray:
    """The same as ``numeric.evaluate`` at so many points, but in C if compiling pays."""
    if count < WORTH_COMPILING:
        return evaluate(exprs, values)
    program, leaves = program_of(tuple(exprs))
    # The parts that are not made of primitives, such as the best controls, are left to NumPy.
    others = [leaf for leaf in leaves if not leaf.is_Symbol]
    known = {**values, **dict(zip(others, evaluate(others, values) if others else [], strict=True))}
    result = np.empty((len(exprs), count))
    _run(program, [known[leaf] for leaf in leaves], result, 1)
    return result


def _run(program: Program, inputs: Sequence[Numbers], result: np.ndarray, passes: int) -> None:
    count = result.shape[1]
    rows = [
        np.ascontiguousarray(value, float)
        if np.shape(value) == (count,)
        else np.full(count, value, float)
        for value in inputs
    ]
    addresses = np.array([row.ctypes.data for row in rows], dtype=np.uintp)
    _loop(program)(count, addresses, result, passes)


@lru_cache(maxsize=128)
def _loop(program: Program) -> Callable[..., None]:
    """The compiled loop of a program. It has one variable in C for each register."""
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
