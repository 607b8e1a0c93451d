from functools import partial

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from problems import bratu_fold
from tests.support import M, by_both_methods, on_a_coarse_mesh, p, u, x

a, c = sp.symbols("a c")
M1, p1, u1, (S,) = fnl.variables(1)
t, u_t = fnl.time_variables()
BOWL = x.dot(x) / 2
PROBLEMS = {
    "right side": partial(fnl.Problem, F=M.det(), rhs=1 + a * x[0] * u**2, dirichlet=BOWL),
    "Dirichlet data": partial(
        fnl.Problem, F=M.det(), rhs=2, dirichlet=x.dot(x) + sp.sin(a * x[0]) / 9
    ),
    "Dirichlet data that jump": partial(
        fnl.Problem, F=M.trace(), dirichlet=a**2 * sp.Heaviside(x[0] - 0.4)
    ),
    "Pucci's ratio": partial(
        fnl.Problem, F=fnl.pucci_plus(M, 1, 1 + a), rhs=x[0], dirichlet=x[0] * x[1]
    ),
    "the ends of a control": partial(
        fnl.Problem,
        F=fnl.sup(c * M[0, 0] + M[1, 1] / c, (c, a, 2 * a)),
        rhs=1,
        dirichlet=x[0] ** 3 - x[1] ** 2,
    ),
    "inside inf": partial(
        fnl.Problem,
        F=fnl.inf(M.trace() + sp.sin(a * c) * p[0] + c**2, (c, -1, 1)),
        dirichlet=x[0] ** 2,
    ),
    "Neumann data": partial(
        fnl.Problem, F=M.trace() - u**3, dirichlet={1: 1}, boundary=fnl.Neumann(a**2 * x[0] - a * u)
    ),
    "an obstacle": partial(
        fnl.Problem, F=sp.Min(9 - M.trace(), u + a * (0.5 + x[0]) / 3), dirichlet=0
    ),
    "a condition": partial(
        fnl.Problem,
        F=M.det(),
        rhs=c * sp.exp(-u),
        dirichlet=BOWL,
        unknowns={c: fnl.integral(a * u) - 0.2},
    ),
    "a compatibility factor": partial(
        fnl.Problem, F=(sp.eye(2) + M).det(), rhs=1 + a * x[0] * x[1], boundary=fnl.Neumann(0)
    ),
}


def assert_agrees(run, tolerance, step=1e-4):
    differences = (run(0.7 + step).u.dat.data_ro - run(0.7 - step).u.dat.data_ro) / (2 * step)
    miss = run(0.7).derivative(a).dat.data_ro - differences
    assert np.abs(miss).max() < tolerance * np.abs(differences).max()


@by_both_methods
@pytest.mark.filterwarnings("ignore::fnlsolve.AccuracyWarning")
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_derivative_agrees_with_differences(name, method):
    mesh = fd.UnitSquareMesh(8, 8)

    def run(value):
        return fnl.solve(PROBLEMS[name](parameters={a: value}), mesh, method=method)

    assert_agrees(run, 1e-3)


@on_a_coarse_mesh
def test_the_derivative_through_the_filter():
    mesh = fd.UnitSquareMesh(6, 6)
    problem = fnl.Problem(M.det(), 1 + a * x[0], 0, parameters={a: 0})
    assert_agrees(lambda v: fnl.solve(problem.with_parameters({a: v}), mesh, smoothing=0.5), 1e-4)


def test_at_a_fold_the_derivative_by_the_height_is_finite():
    solution = fnl.solve(bratu_fold.problem, bratu_fold.mesh(8))
    slope = solution.derivative("height")
    assert slope.dat.data_ro.max() == pytest.approx(1, abs=1e-8) and slope.dat.data_ro.min() >= 0


@by_both_methods
def test_vega(method):
    call = sp.Max(S - 100 * sp.exp(0.05 * (t - 1)), 0)
    F = u_t + (a * S) ** 2 / 2 * M1[0] + 0.05 * (S * p1[0] - u1)
    problem = fnl.Problem(F, 0, call, parameters={a: 0.2})
    final = fnl.evolve(problem, fd.IntervalMesh(150, 300), (1, 0), call, method=method).final
    vega = fd.PointEvaluator(final.mesh, [[100.0]]).evaluate(final.derivative(a))
    assert vega == pytest.approx(37.524, rel=1e-3)


def test_an_evolution_with_an_obstacle_and_initial_data_that_depend_on_the_parameter():
    floor, mesh = a * (1 - 4 * S**2) / 2, fd.IntervalMesh(40, -1, 1)
    problem = fnl.Problem(sp.Min(u_t - a * M1[0], u1 - floor), 0, a * t, parameters={a: 0})

    def run(value):
        varied, initial = problem.with_parameters({a: value}), a**2 * sp.cos(sp.pi * S / 2)
        return fnl.evolve(
            varied, mesh, (0, 0.2), initial, steps=10, times=[0.1], preset="direct"
        ).solutions[0]

    assert_agrees(run, 2e-3)


def test_what_has_no_derivative_says_so(tmp_path):
    mesh = fd.UnitIntervalMesh(8)
    field, k = fd.Function(fd.FunctionSpace(mesh, "CG", 1)), sp.Symbol("k")
    rhs = sp.Heaviside(S - a) + sp.DiracDelta(S - c) + k
    problem = fnl.Problem(M1[0], rhs, 0, parameters={a: 0.5, c: 0.3, k: field})
    solution = fnl.solve(problem, fd.UnitIntervalMesh(64))
    for symbol, message in (a, "jumps"), (c, "point mass"), (k, "adjoint"), ("b", "no parameter"):
        with pytest.raises(fnl.ProblemError, match=message):
            solution.derivative(symbol)
    solution.save(tmp_path / "saved.h5")
    with pytest.raises(fnl.ProblemError, match="loaded"):
        fnl.load(tmp_path / "saved.h5").derivative(a)


@pytest.mark.parametrize("method", ["fnfem", "monotone"])
def test_the_steps_follow_a_derivative_that_grows_while_u_rests(method):
    problem = fnl.Problem(
        u_t - M1[0] - 5 * u1 * (1 - u1), boundary=fnl.Neumann(0), parameters={a: 0}
    )
    final = fnl.evolve(problem, fd.UnitIntervalMesh(8), (0, 1), a, method=method).final
    tolerance = 1e-3 if method == "fnfem" else 0.1
    assert final.derivative(a).dat.data_ro == pytest.approx(np.exp(5), rel=tolerance)


def test_a_derivative_that_sets_out_late():
    problem = fnl.Problem(
        u_t - M1[0], a * sp.Max(t - 0.5, 0) ** 3, boundary=fnl.Neumann(0), parameters={a: 0}
    )
    final = fnl.evolve(problem, fd.UnitIntervalMesh(4), (0, 1), 1).final
    assert final.derivative(a).dat.data_ro == pytest.approx(1 / 64, rel=1e-3)
