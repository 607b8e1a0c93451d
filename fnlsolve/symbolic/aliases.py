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
# Data that can be read anywhere. Given coordinates, it returns a function that gives the values
# there for −1, and for the number of an axis their derivative along it.
Lookup: TypeAlias = Callable[[Sequence[Numbers] | np.ndarray], Callable[[int], np.ndarray]]
# Numbers for symbols, and a Lookup for each Slot.
Values: TypeAlias = Mapping[sp.Basic, Any]

# The primitives of NumPy or of UFL, and an array or a UFL expression that they act on.
Operations: TypeAlias = SimpleNamespace
Operand: TypeAlias = Any

# A number, a Constant, a Function, a Grid or an array. This layer cannot name Firedrake's types.
Coefficient: TypeAlias = Any
Parameters: TypeAlias = Mapping[sp.Symbol, Coefficient]
# New values for parameters, by symbol or by name.
Changes: TypeAlias = Mapping[sp.Symbol, Coefficient] | Mapping[str, Coefficient]
