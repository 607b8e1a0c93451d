"""A membrane over a ball: min(−Δu, u − ψ) = 0.

On [−2, 2]², with ψ = √(1 − r²), continued by its tangent beyond r = 0.9. The membrane touches
where r < 0.697965. A usual test of methods for obstacle problems.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
r, a = sp.sqrt(x.dot(x)), 0.697965148
ball = sp.Piecewise((sp.sqrt(1 - r**2), r < 0.9), ((1 - 0.9 * r) / sp.sqrt(0.19), True))
exact = sp.Piecewise(
    (sp.sqrt(1 - r**2), r < a), (-(a**2) * sp.log(r / 2) / sp.sqrt(1 - a**2), True)
)
problem = fnl.Problem(sp.Min(-M.trace(), u - ball), 0, exact=exact)


def mesh(n: int = 32) -> firedrake.MeshGeometry:
    return firedrake.RectangleMesh(n, n, 2, 2, originX=-2, originY=-2)


if __name__ == "__main__":
    print(fnl.solve(problem, mesh()).errors())
