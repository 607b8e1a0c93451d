"""In time, with an integral over jumps: a European put in Merton's model.

In x = log(S/100), u_t + σ²u″/2 + (r − σ²/2 − λκ) u′ − (r + λ) u + λ ∫ u(x + z) φ(z) dz = 0. The
jumps are normal, with mean −0.9 and deviation 0.45, and κ is the mean of eᶻ − 1. With a quarter of
a year to run, Merton's series gives u(0) = 3.149026.
"""

import firedrake
import sympy as sp

import fnlsolve as fnl

M, p, u, (x,) = fnl.variables(1)
t, u_t = fnl.time_variables()
z, lam = sp.symbols("z lam")
r, sigma, mean, deviation = 0.05, 0.15, -0.9, 0.45
density = sp.exp(-((z - mean) ** 2) / (2 * deviation**2)) / (deviation * sp.sqrt(2 * sp.pi))
jumps = sp.Integral((fnl.value_at(u, [x + z]) - u) * density, (z, -sp.oo, sp.oo))
drift = r - sigma**2 / 2 - lam * (sp.exp(mean + deviation**2 / 2) - 1)
initial, span = sp.Max(100 - 100 * sp.exp(x), 0), (0.25, 0)
# These formulas also give u wherever a jump leaves the mesh.
far = {1: 100 * (sp.exp(r * (t - 0.25)) - sp.exp(x)), 2: 0}
F = u_t + sigma**2 * M[0, 0] / 2 + drift * p[0] - r * u + lam * jumps
problem = fnl.Problem(F, dirichlet=far, parameters={lam: 0.1})


def mesh(n: int = 400) -> firedrake.MeshGeometry:
    return firedrake.IntervalMesh(n, -2, 2)


if __name__ == "__main__":
    print(fnl.evolve(problem, mesh(), span, initial).final.at(0))
