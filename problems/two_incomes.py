"""A system: a household that saves, with an income that switches between two levels.

sup over c of (−1/c + (y + ra − c) u′) + 1.2 (other − u) − 0.05u = 0 for y = 0.1 and 0.2, with
consumption eliminated. Wealth a cannot fall below −0.15. Upwind differences give u(0) = −135.21
and −133.53, and a stationary mean wealth of −0.029. After Huggett, and Achdou, Han, Lasry, Lions
and Moll.
"""

from collections.abc import Mapping
from pathlib import Path

import firedrake
import numpy as np
import sympy as sp

import fnlsolve as fnl

M, p, u, (a,) = fnl.variables(1)
low, high, r = sp.symbols("low high r")


def household(wage: float, other: sp.Symbol) -> fnl.Problem:
    income = wage + r * a
    F = income * p[0] - 2 * sp.sqrt(p[0]) + 1.2 * (other - u) - 0.05 * u
    # At either end, consumption equals income.
    return fnl.Problem(F, boundary=fnl.Oblique(p[0] - income**-2), parameters={r: 0.03})


problem = fnl.System({low: household(0.1, high), high: household(0.2, low)})


def mesh(n: int = 400) -> firedrake.MeshGeometry:
    line = firedrake.UnitIntervalMesh(n)
    line.coordinates.dat.data[:] = 5.15 * np.square(line.coordinates.dat.data_ro) - 0.15
    return line


def picture(solutions: Mapping[sp.Symbol, fnl.Solution], path: Path) -> None:
    densities = {symbol: solution.distribution() for symbol, solution in solutions.items()}
    fnl.plots.distribution(densities, path)


if __name__ == "__main__":
    print({symbol: solution.at(0) for symbol, solution in fnl.solve(problem, mesh()).items()})
