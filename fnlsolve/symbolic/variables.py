"""The symbols M, p, u and x, and the order in which a symmetric matrix is stored."""

from collections.abc import Sequence
from functools import cache
from numbers import Integral
from typing import NamedTuple

import sympy as sp

from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.aliases import Operand
from fnlsolve.symbolic.taped_numbers import watch_taped_numbers


class PDESymbol(sp.Symbol):
    """An entry of M, p, u or x. Its subclass tells an expression which dimension it is for."""

    dimension: int


class PDESymbol1D(PDESymbol):
    """A symbol of ``variables(1)``."""

    dimension = 1


class PDESymbol2D(PDESymbol):
    """A symbol of ``variables(2)``."""

    dimension = 2


class PDESymbol3D(PDESymbol):
    """A symbol of ``variables(3)``."""

    dimension = 3


class TimeSymbol(sp.Symbol):
    """The class of t and u_t, which sets them apart from a user's symbols of the same names."""


TIME, TIME_DERIVATIVE = TimeSymbol("t", real=True), TimeSymbol("u_t", real=True)


class Variables(NamedTuple):
    """The arguments of F(D²u, ∇u, u, x), as SymPy symbols.

    Attributes:
        M: The Hessian D²u, a symmetric d × d matrix.
        p: The gradient ∇u, a column.
        u: The value of the solution.
        x: The position, a column.
    """

    M: sp.ImmutableMatrix
    p: sp.ImmutableMatrix
    u: sp.Symbol
    x: sp.ImmutableMatrix


def variables(d: int) -> Variables:
    """Return the real symbols (M, p, u, x) of F(D²u, ∇u, u, x) in d dimensions.

    M is a symmetric d × d matrix, p and x are columns. Every call gives the same symbols.

    Args:
        d: The dimension of the domain.

    Returns:
        A named tuple with the fields M, p, u and x.

    Raises:
        ProblemError: d is not 1, 2 or 3.

    >>> M, p, u, x = fnl.variables(2)
    >>> M.det()
    M00*M11 - M01**2
    """
    if isinstance(d, bool) or not isinstance(d, Integral) or d not in (1, 2, 3):
        raise ProblemError(f"The dimension must be 1, 2 or 3, not {d!r}.")
    # Formulas are about to be written.
    watch_taped_numbers()
    return _variables(int(d))


def time_variables() -> tuple[sp.Symbol, sp.Symbol]:
    """Return the real symbols (t, u_t), for a Problem that ``evolve`` solves.

    u_t may stand in F and rhs, and t also in the boundary data and in ``exact``.

    >>> t, u_t = fnl.time_variables()
    >>> heat = fnl.Problem(u_t - M.trace(), sp.sin(t), dirichlet=0)
    """
    return TIME, TIME_DERIVATIVE


@cache
def _variables(d: int) -> Variables:
    kind = (PDESymbol1D, PDESymbol2D, PDESymbol3D)[d - 1]
    hessian = unpack([kind(f"M{i}{j}", real=True) for i, j in upper_indices(d)])
    return Variables(
        sp.ImmutableMatrix(hessian),
        sp.ImmutableMatrix([kind(f"p{i}", real=True) for i in range(d)]),
        kind("u", real=True),
        sp.ImmutableMatrix([kind(f"x{i}", real=True) for i in range(d)]),
    )


def state_symbols(d: int) -> list[sp.Symbol]:
    """The symbols that stand for the unknown: the stored entries of M, then p, then u."""
    M, p, u, _ = variables(d)
    return [*pack(M), *p, u]


def states_in(expr: sp.Basic) -> set[sp.Symbol]:
    """Return the expression's symbols that are entries of M, p or u, in any dimension."""
    symbols = (s for s in expr.free_symbols if isinstance(s, PDESymbol))
    return {s for s in symbols if s not in variables(s.dimension).x}


def upper_indices(d: int) -> list[tuple[int, int]]:
    """Return the (row, column) of each stored entry: the upper triangle, row by row."""
    return [(i, j) for i in range(d) for j in range(i, d)]


def pack(matrix: Operand) -> list[Operand]:
    """The upper triangle of a SymPy, UFL or NumPy matrix, row by row."""
    shape = getattr(matrix, "ufl_shape", None) or matrix.shape
    return [matrix[i, j] for i, j in upper_indices(shape[0])]


def unpack(entries: Sequence[Operand]) -> list[list[Operand]]:
    """The rows of the symmetric matrix with this upper triangle."""
    d = {1: 1, 3: 2, 6: 3}[len(entries)]
    upper = dict(zip(upper_indices(d), entries, strict=True))
    return [[upper[min(i, j), max(i, j)] for j in range(d)] for i in range(d)]


def multiplicities(d: int) -> list[int]:
    """How often each stored entry occurs in the full matrix."""
    return [1 if i == j else 2 for i, j in upper_indices(d)]


def packed_identity(d: int) -> list[float]:
    """Return the stored entries of the d × d identity matrix."""
    return [float(i == j) for i, j in upper_indices(d)]
