"""Optimal transport of the unit disk onto an ellipse.

det D²u = 1, and ∇u maps onto the ellipse with centre (3.5, 0) and half axes 2 and ½.
The solution is u = x² + 3.5x + y²/4. A usual test of the transport boundary condition.
"""

from pathlib import Path

import firedrake

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
onto = ((x[0] - 3.5) / 2) ** 2 + (2 * x[1]) ** 2 - 1
ellipse = fnl.Transport(onto.subs(zip(x, p, strict=True)))
problem = fnl.Problem(M.det(), 1, boundary=ellipse, exact=x[0] ** 2 + 3.5 * x[0] + x[1] ** 2 / 4)


def mesh(n: int = 8) -> firedrake.MeshGeometry:
    polygon = firedrake.UnitDiskMesh(n.bit_length() - 1)
    space = firedrake.VectorFunctionSpace(polygon, "CG", 2)
    curved = firedrake.Function(space).interpolate(polygon.coordinates)
    firedrake.DirichletBC(space, curved / firedrake.sqrt(curved**2), "on_boundary").apply(curved)
    return firedrake.Mesh(curved)


def picture(solution: fnl.Solution, path: Path) -> None:
    fnl.transport(solution.mesh, onto=onto).plot(path)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
    print(fnl.transport(mesh(), onto=onto))
