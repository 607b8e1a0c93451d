"""Data given on a regular grid."""

import itertools
import os
from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fnlsolve.equations.grids.images import read_brightness
from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.aliases import NO_DERIVATIVE, Expression, Lookup, Numbers
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.nodes import GridValue
from fnlsolve.symbolic.rewriting import scalar_expression

_serial_numbers = itertools.count()


class Grid:
    """Values on a regular grid, interpolated linearly along each axis.

    As a parameter, a Grid is a function of x and must cover the domain. It can also be called on
    expressions, as in ``density(p[0], p[1])``; beyond its bounds it then takes the nearest value.

    Args:
        values: An array with 1 to 3 axes, of which the Grid keeps a read-only copy. ``values[i,
            j]`` is the value at the i-th x and the j-th y.
        bounds: The first and the last coordinate on each axis, as pairs (low, high).

    Raises:
        ProblemError: A value is not real and finite, an axis has fewer than 2 values, or the bounds
            are not one increasing pair for each of 1 to 3 axes.

    >>> heights = fnl.Grid([[1, 2], [3, 4]], bounds=[(0, 1), (0, 1)])
    >>> f = sp.Symbol("f")
    >>> problem = fnl.Problem(M.det(), f, dirichlet=0, parameters={f: heights})
    """

    values: np.ndarray

    def __init__(self, values: ArrayLike, bounds: ArrayLike) -> None:
        try:
            if np.iscomplexobj(values):
                raise TypeError("they are complex")
            self.values = np.ma.filled(
                np.ma.array(values, dtype=float, copy=True, order="C"), np.nan
            )
            self.bounds = np.atleast_2d(np.array(bounds, dtype=float))
        except (TypeError, ValueError) as error:
            raise ProblemError(f"A grid needs real values and bounds: {error}.") from None
        shape = self.values.shape
        if not 1 <= len(shape) <= 3 or min(shape) < 2:
            raise ProblemError(f"A grid has 1 to 3 axes of at least 2 values, not shape {shape}.")
        if self.bounds.shape != (len(shape), 2) or not all(
            -np.inf < low < high < np.inf for low, high in self.bounds
        ):
            raise ProblemError(
                f"The bounds of a grid with {len(shape)} axes are {len(shape)} pairs "
                f"(low, high) with low < high, not {bounds!r}."
            )
        bad = np.argwhere(~np.isfinite(self.values))
        if len(bad):
            raise ProblemError(
                f"{len(bad)} of the grid's values are not finite, first at index "
                f"{bad[0].tolist()}. Fill the gaps before solving."
            )
        self.values.flags.writeable = False
        self._handle = _new_handle(self)

    @classmethod
    def from_image(
        cls, path: str | os.PathLike[str], bounds: ArrayLike, *, black: float = 0, white: float = 1
    ) -> "Grid":
        """Read an image's brightness, upright, as a Grid in 2D.

        Transparent parts count as white, or as black if the rest is white.

        Args:
            path: An image file in a format that Pillow reads.
            bounds: The (low, high) of x and of y. The corner pixels lie at the corners of this box.
            black: The value of a black pixel.
            white: The value of a white pixel.

        Raises:
            ProblemError: The file cannot be read as an image, or the bounds are not two such pairs.
        """
        return cls(black + (white - black) * read_brightness(path)[::-1].T, bounds)

    def __call__(self, *position: Expression) -> sp.Expr:
        """Return the interpolated value at a position, as an expression for use in a Problem.

        Args:
            *position: One expression for each axis, or one SymPy column of them.

        Raises:
            ProblemError: The coordinates are not one scalar expression for each axis.
        """
        if len(position) == 1 and isinstance(position[0], sp.MatrixBase):
            position = tuple(position[0])
        if len(position) != self.values.ndim:
            raise ProblemError(f"This grid takes {self.values.ndim} coordinates.")
        coordinates = [scalar_expression("a grid's coordinate", entry) for entry in position]
        return GridValue(self._handle, sp.Integer(NO_DERIVATIVE), *coordinates)

    def __repr__(self) -> str:
        return f"Grid({' × '.join(map(str, self.values.shape))} values on {self.bounds.tolist()})"


def grid_lookup(grid: Grid) -> Lookup:
    """Return the Lookup that interpolates a Grid. Beyond the bounds it gives the nearest value."""
    shape, flat = grid.values.shape, grid.values.ravel()
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    # In the flat array, the offsets of a cell's corners from its first.
    offsets = np.array(list(itertools.product((0, 1), repeat=len(shape)))) @ strides
    spacings = np.ptp(grid.bounds, axis=1) / np.subtract(shape, 1)

    def locate(coordinates: Sequence[Numbers] | np.ndarray) -> Callable[[int], np.ndarray]:
        # Find each point's cell, and the share of the way across it along each axis.
        first = np.zeros((), dtype=int)
        shares, is_inside = [], []
        for axis, size in enumerate(shape):
            position = (np.asarray(coordinates[axis]) - grid.bounds[axis, 0]) / spacings[axis]
            inside = np.clip(position, 0, size - 1)
            cell = np.fmin(inside, size - 2).astype(int)
            first = first + cell * strides[axis]
            shares.append(inside - cell)
            is_inside.append(position == inside)
        corners = [flat[first + offset] for offset in offsets]

        def values(slope_axis: int) -> np.ndarray:
            # Each pass interpolates, or differentiates, along one axis, and halves the corners.
            rest = corners
            for axis in reversed(range(len(shape))):
                pairs = zip(rest[::2], rest[1::2], strict=True)
                if axis == slope_axis:
                    rest = [
                        (high - low) * (is_inside[axis] / spacings[axis]) for low, high in pairs
                    ]
                else:
                    rest = [low + (high - low) * shares[axis] for low, high in pairs]
            return rest[0]

        return values

    return locate


class _Handle(sp.core.symbol.Str):
    """Carries a Grid inside an expression."""

    grid: Grid

    def __new__(cls, name: str, grid: Grid) -> "_Handle":
        handle = super().__new__(cls, name)
        handle.grid = grid
        return handle

    def __reduce_ex__(self, protocol: object) -> tuple[object, ...]:
        # A Grid holds its handle, so the Grid is restored after the handle has been made.
        # The copy gets a new name, since another process may have given this one to another Grid.
        return _new_handle, (None,), {"grid": self.grid}

    def __setstate__(self, state: dict[str, Grid]) -> None:
        self.grid = state["grid"]

    def interpret(self, run: Interpreter) -> Lookup:
        """Evaluate to the Lookup of the Grid."""
        return grid_lookup(self.grid)


def _new_handle(grid: Grid) -> _Handle:
    return _Handle(f"grid{next(_serial_numbers)}", grid)
