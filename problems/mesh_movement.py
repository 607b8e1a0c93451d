"""Move a mesh towards a ring: m(x + ∇u) det(I + D²u) = constant.

On [0, 1]², with ∂u/∂n = 0 and the monitor m = 1 + a / cosh²(b (r² − 0.16)), where r is the
distance to (½, ½). The map x + ∇u equidistributes m. A usual test of mesh movement.
"""

from pathlib import Path

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
a, b = sp.symbols("a b")
moved = x + p
monitor = 1 + a / sp.cosh(b * ((moved[0] - 0.5) ** 2 + (moved[1] - 0.5) ** 2 - 0.16)) ** 2
F = monitor * (sp.eye(2) + M).det()
problem = fnl.Problem(F, 1, boundary=fnl.Neumann(0), parameters={a: 20, b: 200})


def mesh(n: int = 48) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n)


def moved_mesh(solution: fnl.Solution) -> firedrake.MeshGeometry:
    """Moving the vertices by ∇u itself would tangle a coarse mesh."""
    assert solution.problem is not None
    return fnl.move_mesh(
        solution.mesh, monitor.subs({p[0]: 0, p[1]: 0, **solution.problem.parameters})
    )


def picture(solution: fnl.Solution, path: Path) -> None:
    fnl.plots.mesh(moved_mesh(solution), path)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()))
