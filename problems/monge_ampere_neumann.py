"""det(I + D²u) = c f with ∂u/∂n = 0, where c makes the data compatible.

On [0, 1]², with f = 1 / (1 + a exp(−b r²)) and r the distance to (½, ½).
The form of the equation is that of Firedrake's Monge–Ampère demo.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
a, b = sp.symbols("a b")
f = 1 / (1 + a * sp.exp(-b * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)))
problem = fnl.Problem((sp.eye(2) + M).det(), f, boundary=fnl.Neumann(0), parameters={a: 2, b: 20})


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n, quadrilateral=True)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()))
