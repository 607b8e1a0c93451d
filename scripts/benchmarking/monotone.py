"""The monotone scheme's cases, and what they are measured against."""

import firedrake as fd
import numpy as np
import sympy as sp
from hunting.saving import saving_by_upwinding

import fnlsolve as fnl
from problems import monge_ampere_unit_square, pucci_jump

M, p, u, x = fnl.variables(2)
SOURCE, RHO = (0.25, 0.25), 0.05
_income = x[1] + 0.03 * x[0]
# Aiyagari's household, with consumption eliminated: x is its wealth and its wage.
_saving = _income * p[0] - 2 * sp.sqrt(p[0]) + 0.3 * (1 - x[1]) * p[1] + 0.02 * M[1, 1] - RHO * u

PROBLEMS = {
    "smooth": monge_ampere_unit_square.problem,
    "pucci_jump": pucci_jump.problem.with_parameters({"alpha": 3}),
    "source": fnl.Problem(sp.sqrt(p.dot(p)), 1, {fnl.Point(*SOURCE): 0}, boundary=fnl.Free()),
    "saving": fnl.Problem(
        _saving, boundary={(1, 2): fnl.Oblique(p[0] - _income**-2), (3, 4): fnl.Neumann(0)}
    ),
}


def _saving_vertices(n: int) -> tuple[np.ndarray, np.ndarray]:
    return 10 * np.linspace(0, 1, n + 1) ** 2 - 1, np.linspace(0.5, 1.5, 11)


def mesh_for(name: str, n: int) -> fd.MeshGeometry:
    if name == "saving":
        return fd.TensorRectangleMesh(*_saving_vertices(n))
    return pucci_jump.mesh(n) if name == "pucci_jump" else fd.UnitSquareMesh(n, n)


def fast_marching(n: int) -> np.ndarray:
    """The distance from the source by scikit-fmm, on the nodes of degree 2 of n × n squares."""
    import skfmm

    level = np.ones((2 * n + 1, 2 * n + 1))
    level[round(2 * n * SOURCE[0]), round(2 * n * SOURCE[1])] = 0
    return skfmm.travel_time(level, np.ones_like(level), dx=0.5 / n, order=1)


def saving_by_hand(n: int) -> np.ndarray:
    """The household by upwind differences, on the nodes of degree 2 of its mesh."""
    wealth, wage = (
        np.interp(np.arange(2 * len(v) - 1) / 2, range(len(v)), v) for v in _saving_vertices(n)
    )
    return saving_by_upwinding(wealth, wage, 0.03, RHO, 0.3, 0.02, first_rate=0.03)
