"""Names for the kinds of value that pass through the symbolic layer."""

from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import sympy as sp

# What a user may write where a scalar is wanted. The matrix is 1 × 1.
Expression: TypeAlias = sp.Expr | sp.MatrixBase | float

# One number, or one number a point.
Numbers: TypeAlias = np.ndarray | float
# Data that can be read at any position. ``read = lookup(coordinates)`` locates the points. Then
# ``read(NO_DERIVATIVE)`` gives the values there, and ``read(i)`` their derivative along axis i.
Lookup: TypeAlias = Callable[[Sequence[Numbers] | np.ndarray], Callable[[int], np.ndarray]]
# The axis that asks a Lookup, or a GridValue, for the values themselves.
NO_DERIVATIVE = -1
# The inputs of an evaluation: Numbers for each symbol, and a Lookup for each Slot.
Values: TypeAlias = Mapping[sp.Basic, Any]

# A namespace with the primitive operations of NumPy or of UFL. ``interpreter`` lists them.
Operations: TypeAlias = SimpleNamespace
# What the primitive operations act on: a number, an array or a UFL expression.
Operand: TypeAlias = Any

# The value of a parameter: a number, a Constant, a Function, a Grid or an array. The type is open
# because this layer does not import Firedrake.
Coefficient: TypeAlias = Any
# The value of each parameter of a problem.
Parameters: TypeAlias = Mapping[sp.Symbol, Coefficient]
# New values for parameters, by symbol or by name.
Changes: TypeAlias = Mapping[sp.Symbol, Coefficient] | Mapping[str, Coefficient]
