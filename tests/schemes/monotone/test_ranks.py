"""The monotone scheme gives the same answer on all ranks together as on each alone."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from mpi4py import MPI

import fnlsolve as fnl
from problems import pucci_jump
from tests.schemes.monotone.support import SLOPE, evolve, solve, unwarned
from tests.support import BOWL, M, p, u, x

X, Y = x
_, u_t = fnl.time_variables()
a, lam = sp.symbols("a lam")
POINTS = np.random.default_rng(0).random((20, 2))
FREE = fnl.Free()

PROBLEMS = [
    fnl.Problem(M.det(), a, 0, parameters={a: 1}),
    fnl.Problem(pucci_jump.problem.F.subs("alpha", 3), 0, sp.Piecewise((1, X > 0.4), (0, True))),
    fnl.Problem(
        (1 + a * X) * SLOPE,
        1,
        {fnl.Point(0.31, 0.52): 0, Y > 0.9: 0.2},
        boundary=FREE,
        parameters={a: 1},
    ),
    fnl.Problem(sp.Min(9 - M.trace(), u + 0.2), 0, {1: 0}, boundary=fnl.Neumann(X)),
    fnl.Problem(
        M.trace() + lam * u + a * p[0],
        0,
        0,
        unknowns={lam: fnl.integral(u**2) - 1},
        parameters={a: 2},
    ),
    fnl.Problem((1 + p.dot(p)) * M.trace() - p.dot(M * p), exact=BOWL),
    fnl.Problem(M.det(), 1 + X, boundary={(1, 3): fnl.Neumann(0), (2, 4): fnl.Neumann(1)}),
]


def assert_same(compute):
    np.testing.assert_allclose(compute(MPI.COMM_WORLD), compute(MPI.COMM_SELF), atol=1e-7)


def steady(problem, comm):
    solution = unwarned(solve, problem, fd.UnitSquareMesh(10, 10, comm=comm))
    values = [*solution.at(POINTS), *solution.unknowns.values(), fd.norm(solution.hessian) / 100]
    return [*values, fd.norm(solution.derivative(a))] if a in problem.parameters else values


@pytest.mark.parallel(2)
def test_steady_problems():
    for problem in PROBLEMS:
        assert_same(lambda comm, problem=problem: steady(problem, comm))


@pytest.mark.parallel(2)
def test_evolutions_periodic_meshes_and_errors():
    def evolved(F, comm):
        mesh, initial = (
            fd.PeriodicUnitSquareMesh(6, 6, comm=comm),
            sp.sin(2 * sp.pi * X) * sp.cos(2 * sp.pi * Y),
        )
        final = unwarned(evolve, fnl.Problem(u_t - F), mesh, (0, 0.05), initial).final
        return [fd.norm(final.u), fd.assemble(final.u**3 * fd.dx)]

    for F in SLOPE, sp.Abs(p[0]) - sp.Abs(p[1]) + M.trace() / 5:
        assert_same(lambda comm, F=F: evolved(F, comm))
    speed = sp.Piecewise((0, (X > 0.8) & (Y > 0.8)), (1, True))
    with pytest.raises(fnl.ProblemError, match="No path leads from x = .0.9"):
        solve(fnl.Problem(speed * SLOPE, 1, {1: 0}, boundary=FREE), fd.UnitSquareMesh(8, 8))
