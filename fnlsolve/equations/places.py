"""The places other than parts of the boundary that can have Dirichlet data: points and regions."""

import math
from dataclasses import dataclass

import sympy as sp
from sympy.logic.boolalg import Boolean, BooleanAtom

from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.interpreter import require_supported
from fnlsolve.symbolic.variables import variables


@dataclass(frozen=True, init=False, repr=False)
class Point:
    """A point at which u is given, as a key of ``dirichlet``: a source, or a goal.

    It need not be a node of the mesh. In 2D and 3D nearly every diffusion ignores the value at a
    point, so there it is for first-order equations.

    Args:
        coordinates: One number for each dimension.

    Raises:
        ProblemError: They are not one to three finite numbers.

    >>> source = {fnl.Point(0.3, 0.4): 0}
    >>> distance = fnl.Problem(sp.sqrt(p.dot(p)), 1, dirichlet=source, boundary=fnl.Free())
    """

    coordinates: tuple[float, ...]

    def __init__(self, *coordinates: float) -> None:
        try:
            numbers = tuple(math.nan if isinstance(c, str) else float(c) for c in coordinates)
        except (TypeError, ValueError):
            numbers = ()
        if not 1 <= len(numbers) <= 3 or not all(map(math.isfinite, numbers)):
            raise ProblemError(
                "A Point takes one finite number for each dimension, as in Point(0.5, 1), not "
                f"{brief(', '.join(map(repr, coordinates)) or 'none')}."
            )
        vars(self)["coordinates"] = numbers

    def __repr__(self) -> str:
        return f"Point({', '.join(f'{c:.12g}' for c in self.coordinates)})"


@dataclass(frozen=True)
class Region:
    """The closure of the set on which a SymPy condition in x is true."""

    condition: Boolean

    def __str__(self) -> str:
        return f"the region {brief(self.condition)}"


def place_of(key: object) -> Point | Region | None:
    """The place that a key of ``dirichlet`` stands for, or None if it is no point or condition."""
    if isinstance(key, Point):
        return key
    if isinstance(key, sp.Point):
        return Point(*key.args)
    if isinstance(key, BooleanAtom | bool):
        raise ProblemError(
            f"A key of dirichlet is just {key}. Write a region with <, >, &, | and sympy.Eq; "
            "Python's == gives no condition."
        )
    return Region(key) if isinstance(key, Boolean) and not key.is_Symbol else None


def check_place(place: Point | Region, d: int) -> None:
    """Raise ProblemError unless the place fits dimension d."""
    if isinstance(place, Point):
        if len(place.coordinates) != d:
            raise ProblemError(f"The equation has dimension {d}, so {place} needs {d} coordinates.")
        return
    if others := sorted(map(str, place.condition.free_symbols - set(variables(d).x))):
        raise ProblemError(
            f"A region may depend only on the x of variables({d}), but {place} has {others[0]}. "
            "For a region that moves, write an obstacle in F."
        )
    require_supported(place.condition)
