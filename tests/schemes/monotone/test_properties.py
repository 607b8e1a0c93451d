"""Monotonicity, comparison and the maximum principle, for random operators on shaken meshes."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.solvers.nonlinear import NonlinearSolver
from fnlsolve.solvers.settings import Settings
from tests.schemes.monotone.support import SLOPE, evolve, solve, unwarned
from tests.support import M, p, u, x

_, u_t = fnl.time_variables()
f, g = sp.symbols("f g")


def shaken(rng, n=6):
    mesh = fd.UnitSquareMesh(n, n, quadrilateral=bool(rng.integers(2)))
    vertices = mesh.coordinates.dat.data
    vertices += (np.abs(vertices - 0.5) < 0.49) * rng.uniform(-0.25, 0.25, vertices.shape) / n
    return mesh


def linear(rng):
    """A linear operator with no term in u, whose diffusion has rank 0, 1 or 2."""
    vectors = [sp.Matrix(rng.normal(size=2)) + x * rng.normal() for _ in range(rng.integers(3))]
    return sum(v.dot(M * v) for v in vectors) + p.dot(3 * rng.normal(size=2))


def game(rng):
    return sp.Max(*(sp.Min(linear(rng), linear(rng)) for _ in range(2)), M.trace() / 10)


def noise(rng, mesh):
    function = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    function.dat.data[:] = rng.random(len(function.dat.data))
    return function


@pytest.mark.parametrize("seed", range(6))
def test_raising_u_elsewhere_never_lowers_a_nodes_residual(seed):
    rng = np.random.default_rng(seed)
    problem = fnl.Problem(game(rng) - u, x[0], {1: 0}, boundary=fnl.Neumann(x[1] - u))
    scheme = NonlinearSolver(problem, shaken(rng), Settings(method="monotone")).scheme
    system = scheme.system(problem)
    low = rng.normal(size=len(system.dirichlet))
    is_raised = rng.random(len(low)) < 0.5
    with np.errstate(all="ignore"):
        before, after = (
            system.evaluate(U).update for U in (low, low + is_raised * rng.random(len(low)))
        )
    assert np.all((after - before)[~is_raised] >= -1e-12) and (after - before).max() > 0.1


@pytest.mark.parametrize("seed", range(6))
def test_ordered_data_give_ordered_solutions_of_a_game(seed):
    rng = np.random.default_rng(10 + seed)
    mesh = shaken(rng)
    source, data = noise(rng, mesh), noise(rng, mesh)
    problem = fnl.Problem(
        u - game(rng), f, {(1, 3): g}, boundary=fnl.Neumann(0), parameters={f: source, g: data}
    )
    low = unwarned(solve, problem, mesh).u.dat.data_ro
    assert low.min() >= 0 and low.max() <= 1
    for function in source, data:
        function.dat.data[:] += rng.random(len(low)) * (rng.random(len(low)) < 0.2)
    assert np.all(unwarned(solve, problem, mesh).u.dat.data_ro >= low - 1e-7)


NONLINEAR = [
    fnl.pucci_plus(M, 0.1, 5) - SLOPE,
    M.trace() / 100 + p.dot(p),
    sp.Abs(p[0]) - sp.Abs(p[1]),
    sp.sin(p[0] + p[1]) + (p.dot(p) - 1) ** 2 / 100 - sp.Rational(1, 100),
    M.trace() - p.dot(M * p) / p.dot(p),
    fnl.eigenvalues(M)[0],
    sp.sin(M.trace()) + 2 * M.trace(),
]


@pytest.mark.parametrize("operator", NONLINEAR, ids=range(len(NONLINEAR)))
@pytest.mark.parametrize("end", [1e-7, 0.01, 100])
def test_steps_of_any_length_keep_the_maximum_principle(operator, end):
    rng = np.random.default_rng(1)
    mesh = shaken(rng, 5)
    initial, problem = noise(rng, mesh), fnl.Problem(u_t - operator, boundary=fnl.Neumann(0))
    run = unwarned(evolve, problem, mesh, (0, end), initial, steps=2, times=[end / 2, end])
    values = [initial.dat.data_ro, *(solution.u.dat.data_ro for solution in run.solutions)]
    assert np.all(np.diff([v.max() for v in values]) < 1e-6)
    assert np.all(np.diff([v.min() for v in values]) > -1e-6)
    assert np.abs(values[-1] - values[0]).max() > 1e-7
