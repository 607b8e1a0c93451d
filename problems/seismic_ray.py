"""A path: the first arrival from a point source, in ground whose speed grows with depth.

|∇u| (2 + y/2) = 1, with the source at the origin. The ray from (6, 0) is an arc about (3, −4),
which reaches y = 1, and takes the time 2.77259.
"""

from pathlib import Path

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, (x, y) = fnl.variables(2)
F = (2 + y / 2) * sp.sqrt(p.dot(p))
problem = fnl.Problem(F, 1, dirichlet={fnl.Point(0, 0): 0}, boundary=fnl.Free())


def mesh(n: int = 96) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, max(n // 3, 1), 6, 2)


def picture(solution: fnl.Solution, path: Path) -> None:
    fnl.plots.contours(solution, path, paths=[solution.path([end, 0]) for end in (2, 4, 6)])


if __name__ == "__main__":
    solution = fnl.solve(problem, mesh())
    print(solution.at([6, 0]), solution.path([6, 0])[:, 1].max())
