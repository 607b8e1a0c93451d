"""Pucci's maximal equation on an L-shape, singular at the re-entrant corner.

On [−1, 1]² without x > 0, y < 0, with u = 0 on the boundary. A monotone finite difference scheme
gives u(−0.1, 0.1) = 0.131.
"""

import firedrake

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
problem = fnl.Problem(fnl.pucci_plus(M, 1, 3), -1, dirichlet=0)


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    square = firedrake.RectangleMesh(n + n % 2, n + n % 2, 1, 1, originX=-1, originY=-1)
    x, y = firedrake.SpatialCoordinate(square)
    kept = firedrake.Function(firedrake.FunctionSpace(square, "DG", 0))
    kept.interpolate(firedrake.conditional(firedrake.Or(x < 0, y > 0), 1, 0))
    return firedrake.Submesh(firedrake.RelabeledMesh(square, [kept], [1]), 2, 1)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).at([-0.1, 0.1]))
