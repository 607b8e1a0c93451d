"""Evaluate expressions on arrays.

Data are evaluated here and not in kernels: NumPy keeps NaN and infinity, so bad data can be
found and placed, and new data need no compilation.
"""

import functools
from collections.abc import Sequence

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import Comm, together
from fnlsolve.symbolic.aliases import Numbers, Values
from fnlsolve.symbolic.arrays.programs import program_of
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.numpy_operations import NUMPY

# Some of the points of an evaluation: a slice, an array of indices, or a mask.
Selection = slice | np.ndarray
# Points per pass: few enough that every intermediate array stays in the processor's cache.
# Rows of 2ⁿ points would compete for the same lines of it.
CHUNK = 16000


def evaluate(exprs: Sequence[sp.Basic], values: Values) -> np.ndarray:
    """Evaluate expressions at n points. Where one is undefined, the result is NaN or infinite.

    Args:
        exprs: The expressions.
        values: For each symbol a number or an array of length n, and for each Slot a Lookup.

    Returns:
        An array of shape (len(exprs), n). If no value is an array, n is 1.
    """
    arrays = {k: v if callable(v) else np.asarray(v, dtype=float) for k, v in values.items()}
    count = max((len(a) for a in arrays.values() if getattr(a, "ndim", 0)), default=1)
    result = np.empty((len(exprs), count))
    program, leaves = program_of(tuple(exprs))
    with np.errstate(all="ignore"):
        for start in range(0, count, CHUNK):
            part = slice(start, start + CHUNK)
            run = Interpreter(NUMPY, restrict(arrays, part) if count > CHUNK else arrays)
            for row, output in zip(result, program(list(map(run, leaves))), strict=True):
                row[part] = output
    return result


def evaluate_together(comm: Comm, exprs: Sequence[sp.Basic], values: Values) -> np.ndarray:
    """Call ``evaluate`` collectively, so that an error at one rank's points is raised on all."""
    return together(comm, lambda: evaluate(exprs, values))


def restrict(values: Values, selection: Selection) -> dict[sp.Basic, Numbers]:
    """Return the values at a selection of their points. Numbers and Lookups stay as they are."""
    return {
        key: np.asarray(value)[selection] if np.ndim(value) else value
        for key, value in values.items()
    }


def column_max_abs(rows: np.ndarray) -> np.ndarray:
    """The largest absolute value in each column, without a copy of them all."""
    return functools.reduce(np.maximum, map(np.abs, rows))
