"""Meshes so large that the piecewise linear level of the multigrid is solved by GAMG, not LU.

That takes over 5,000 free vertices in 3D, and far more in 2D.
"""

import firedrake as fd
import sympy as sp
from firedrake.petsc import PETSc

import fnlsolve as fnl

M, _, u, x = fnl.variables(3)
BOWL = sp.exp(x.dot(x) / 2)
MONGE_AMPERE = fnl.Problem(M.det(), exact=BOWL)
# The coarsest mesh of a cube that is large enough: it has 18³ = 5,832 inner vertices.
CELLS_A_SIDE = 19


def solve_counting_gamg(problem, mesh, **options):
    """Return the solution, and how many times PETSc's log says that GAMG was set up for it."""
    PETSc.Log.begin()
    # PETSc registers its events when it first makes a GAMG preconditioner.
    preconditioner = PETSc.PC().create(PETSc.COMM_SELF)
    preconditioner.setType("gamg")
    preconditioner.destroy()
    event = PETSc.Log.Event("PCSetUp_GAMG+")
    before = event.getPerfInfo()["count"]
    solution = fnl.solve(problem, mesh, **options)
    return solution, event.getPerfInfo()["count"] - before


def large_cube():
    return fd.UnitCubeMesh(CELLS_A_SIDE, CELLS_A_SIDE, CELLS_A_SIDE)


def assert_default_solve_by_gamg(mesh):
    solution, set_ups = solve_counting_gamg(MONGE_AMPERE, mesh)
    assert set_ups > 0 and not solution.recoveries
    errors = solution.errors()
    assert errors.l2 < 2e-5 and errors.h1 < 2.5e-3 and errors.max < 3e-5
    assert solution.newton_iterations <= 5 and 0 < solution.krylov_iterations <= 20


def test_a_default_solve_reaches_gamg():
    assert_default_solve_by_gamg(large_cube())


def test_degree_one_reaches_gamg():
    """Here GAMG is the whole preconditioner, with no finer level above it."""
    problem = fnl.Problem(M.trace() - u**3, exact=BOWL)
    solution, set_ups = solve_counting_gamg(problem, large_cube(), degree=1)
    assert set_ups > 0 and not solution.recoveries
    assert solution.errors().l2 < 2.5e-3
    assert 0 < solution.krylov_iterations <= 20


def test_a_small_mesh_does_not_reach_gamg():
    _, set_ups = solve_counting_gamg(MONGE_AMPERE, fd.UnitCubeMesh(3, 3, 3))
    assert set_ups == 0
