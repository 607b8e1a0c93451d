"""The table of G and its derivatives at the quadrature points.

One kernel writes the whole table, with a row for each point, and every form reads it. Only this
module knows the order of its columns.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import Input, frozen
from fnlsolve.equations.structure.equation import Equation
from fnlsolve.mesh.spaces import Spaces, vector_space


class Layout:
    """Which columns of an equation's table hold which quantity. ``Table`` describes each."""

    def __init__(self, equation: Equation, spaces: Spaces) -> None:
        self._has_lower_order = equation.has_lower_order
        first_of_p = 1 + spaces.entries
        first_of_u = first_of_p + (spaces.dimension if self._has_lower_order else 0)
        first_of_constants = first_of_u + (1 if self._has_lower_order else 0)
        self.width = first_of_constants + len(equation.unknowns)
        self.value = 0
        self.second_order = slice(1, first_of_p)
        self.by_p = slice(first_of_p, first_of_u)
        self.lower_order = slice(first_of_p, first_of_constants)
        self.by_state = slice(1, first_of_constants)
        self.by_constants = slice(first_of_constants, self.width)
        self.derivatives = slice(1, self.width)

    def in_order(
        self,
        value: sp.Expr,
        second_order: Sequence[sp.Expr],
        lower_order: Sequence[sp.Expr],
        by_constants: Sequence[sp.Expr],
    ) -> list[sp.Expr]:
        """The expressions of the quantities, one for each column."""
        return [
            value,
            *second_order,
            *(lower_order if self._has_lower_order else []),
            *by_constants,
        ]


@dataclass(frozen=True, eq=False)
class Table:
    """G and its derivatives at one iterate, with a row for each quadrature point.

    The table is large, so every property is a view of the one array.
    """

    array: np.ndarray
    layout: Layout

    @property
    def value(self) -> np.ndarray:
        """The value of G."""
        return self.array[:, self.layout.value]

    @property
    def second_order(self) -> np.ndarray:
        """The stored entries of F′ = ∂G/∂M."""
        return self.array[:, self.layout.second_order]

    @property
    def by_p(self) -> np.ndarray:
        """The drift ∂G/∂p. It has no columns if G has no lower-order terms."""
        return self.array[:, self.layout.by_p]

    @property
    def lower_order(self) -> np.ndarray:
        """∂G/∂p and then ∂G/∂u. It has no columns if G has no lower-order terms."""
        return self.array[:, self.layout.lower_order]

    @property
    def by_state(self) -> np.ndarray:
        """The columns of ``second_order`` and then those of ``lower_order``."""
        return self.array[:, self.layout.by_state]

    @property
    def by_constants(self) -> np.ndarray:
        """The derivative of G by each unknown constant."""
        return self.array[:, self.layout.by_constants]

    @property
    def derivatives(self) -> np.ndarray:
        """All the derivatives of G, which is every column but ``value``."""
        return self.array[:, self.layout.derivatives]

    def copy(self) -> "Table":
        """A copy that may be written to."""
        return replace(self, array=self.array.copy())

    def finite(self) -> "Table":
        """A copy with 0 in place of each entry that is not finite."""
        return replace(self, array=np.nan_to_num(self.array, posinf=0, neginf=0))

    def freeze(self) -> "Table":
        """Forbid changes to the table, so that forms can share its memory, and return it."""
        frozen(self.array)
        return self


class TableInput(Input):
    """The Function through which forms read a Table.

    Attributes:
        layout: The order of the columns.
        value: G, as a UFL expression.
        second_order: The stored entries of F′, as UFL expressions.
        lower_order: ∂G/∂p and then ∂G/∂u, as UFL expressions. Empty if G has no such terms.
    """

    def __init__(self, equation: Equation, spaces: Spaces) -> None:
        self.layout = layout = Layout(equation, spaces)
        super().__init__(vector_space(spaces.quadrature.space, layout.width))
        columns = [self.function[k] for k in range(layout.width)]
        self.value = columns[layout.value]
        self.second_order = columns[layout.second_order]
        self.lower_order = columns[layout.lower_order]
