"""The symbols M, p, u and x, and the order in which a symmetric matrix is stored."""

from collections.abc import Sequence
from functools import cache
from numbers import Integral
from typing import NamedTuple

import sympy as sp

from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.aliases import Operand


class PDESymbol(sp.Symbol):
    """One subclass a dimension, so that an expression knows which it was written for."""

    dimension: int


class PDESymbol1D(PDESymbol):
    dimension = 1


class PDESymbol2D(PDESymbol):
    dimension = 2


class PDESymbol3D(PDESymbol):
    dimension = 3


class TimeSymbol(sp.Symbol):
    """Its own class, so that it differs from any symbol of the user's with the same name."""


TIME, TIME_DERIVATIVE = TimeSymbol("t", real=True), TimeSymbol("u_t", real=True)


class Variables(NamedTuple):
    M: sp.ImmutableMatrix
    p: sp.ImmutableMatrix
    u: sp.Symbol
    x: sp.ImmutableMatrix


def variables(d: int) -> Variables:
    """Return the real symbols (M, p, u, x) of F(D²u, ∇u, u, x) in d dimensions.

    M is a symmetric d × d matrix, p and x are columns. Every call gives the same symbols.

    >>> M, p, u, x = fnl.variables(2)
    >>> M.det()
    M00*M11 - M01**2
    """
    if isinstance(d, bool) or not isinstance(d, Integral) or d not in (1, 2, 3):
        raise ProblemError(f"The dimension must be 1, 2 or 3, not {d!r}.")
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
    """Those of its symbols that stand for the unknown, in any dimension."""
    symbols = (s for s in expr.free_symbols if isinstance(s, PDESymbol))
    return {s for s in symbols if s not in variables(s.dimension).x}


def upper_indices(d: int) -> list[tuple[int, int]]:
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
    return [float(i == j) for i, j in upper_indices(d)]
