"""Viscosity must find kinks and layers, leave smooth solutions alone, and show in the result."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import METHODS, SMOOTH, M, curved_disk, p, square, u, x

t, u_t = fnl.time_variables()
(M1,), (p1,), u1, (X,) = fnl.variables(1)
may_be_inaccurate = pytest.mark.filterwarnings("ignore::fnlsolve.errors.AccuracyWarning")
DISTANCE = 1 - sp.Max(abs(x[0]), abs(x[1]))
EIKONAL = fnl.Problem(sp.sqrt(p.dot(p)) - M.trace() / 10**4, 1, dirichlet=0)


@pytest.mark.parametrize(("refinements", "error"), [(2, 1.3e-3), (3, 2.1e-4)])
def test_smooth_gauss_curvature_on_a_curved_disk_is_untouched(refinements, error):
    exact = 5 * (x.dot(x) - 1) - sp.sin(sp.pi * x.dot(x)) / 8
    problem = fnl.Problem(sp.exp(-u) * M.det() / (1 + p.dot(p)) ** 2, exact=exact)
    solution = fnl.solve(problem, curved_disk(refinements))
    assert solution.errors().l2 < error and "spread" not in repr(solution)


@pytest.mark.parametrize(("n", "plain"), [(12, 5.8e-4), (16, 2.2e-4), (20, 1.0e-4)])
def test_strong_drift_costs_a_smooth_solution_nothing(n, plain):
    exact = sp.prod(s * (1 - sp.exp(1 - abs(s))) for s in x)
    problem = fnl.Problem(M.trace() + 100 * (p[0] - p[1]) - u / 10, exact=exact)
    assert fnl.solve(problem, square(n)).errors().l2 < 1.2 * plain


@may_be_inaccurate
@pytest.mark.parametrize(("n", "plain"), [(16, 1.7e-3), (32, 5.8e-4)])
def test_aronssons_solution(n, plain):
    exact = abs(x[0]) ** sp.Rational(4, 3) - abs(x[1]) ** sp.Rational(4, 3)
    solution = fnl.solve(fnl.Problem(p.dot(M * p), 0, exact), square(n))
    assert solution.errors(exact).l2 < 1.4 * plain


def test_viscosity_makes_no_false_layer_where_the_flow_leaves_at_both_ends():
    problem = fnl.Problem(M1 / 2000 + (0.48 - 0.73 * X) * p1 - u1 / 5, exact=sp.sin(3 * X))
    default, plain = (fnl.solve(problem, fd.UnitIntervalMesh(12), smoothing=s) for s in ("auto", 0))
    assert default.errors().l2 < 2 * plain.errors().l2 < 1e-3


def test_viscosity_vanishes_to_high_order_where_u_is_smooth():
    F = u + p.dot(p) / 2 - M.trace() / 10**6
    problem = fnl.Problem(F, exact=sp.sin(2 * x[0] + x[1]) + 3 * x[0])
    coarse, fine = (fnl.solve(problem, fd.UnitSquareMesh(n, n)).errors().l2 for n in (16, 32))
    assert fine < 3e-6 and coarse > 6 * fine


@may_be_inaccurate
@pytest.mark.parametrize("method", METHODS)
def test_a_kink_gets_viscosity_of_first_order_and_the_result_says_so(method, tmp_path):
    coarse, fine = (fnl.solve(EIKONAL, square(n), method=method) for n in (16, 32))
    errors = [solution.errors(DISTANCE).l2 for solution in (coarse, fine)]
    assert errors[1] < min(errors[0] / 2, 6e-3)
    assert coarse.viscosity == pytest.approx(2 * fine.viscosity, rel=0.3)
    assert 0 < fine.viscosity < 2 / 32 and f"viscosity at most {fine.viscosity:.2g}" in repr(fine)
    fine.save(tmp_path / "kink.h5")
    assert repr(fnl.load(tmp_path / "kink.h5")) == repr(fine)


@pytest.mark.parametrize("factor", [-1, 1e-6, -1e6])
def test_the_size_and_sign_of_the_equation_do_not_matter(factor):
    k = sp.Symbol("k")
    problem = fnl.Problem(k * (abs(p1) - M1 / 1000 - 1), 0, 0, parameters={k: 1})
    first, second = (
        fnl.solve(problem.with_parameters({k: value}), fd.UnitIntervalMesh(33))
        for value in (1, factor)
    )
    assert np.abs(first.u.dat.data_ro - second.u.dat.data_ro).max() < 1e-6
    assert second.viscosity == pytest.approx(abs(factor) * first.viscosity, rel=1e-3)


def test_there_is_none_where_diffusion_is_enough_or_smoothing_is_off():
    gentle = fnl.Problem(M.trace() + p[0], 1, 0)
    strong = fnl.Problem(M.trace() + 1000 * p[0], exact=sp.sin(x[0] + x[1]))
    for problem, smoothing in [(SMOOTH, "auto"), (gentle, "auto"), (strong, 0)]:
        solution = fnl.solve(problem, square(8), smoothing=smoothing)
        assert solution.viscosity == 0 and "viscosity" not in repr(solution)
        assert "damped" not in repr(solution)


@may_be_inaccurate
def test_a_convected_box_keeps_its_height_and_its_largest_viscosity():
    box = sp.Piecewise((1, abs(X - 0.5) < 0.05), (0, True))
    problem = fnl.Problem(u_t + p1 - M1 / 10**4, 0, 0)
    result = fnl.evolve(problem, fd.IntervalMesh(128, 2), (0, 1), box, steps=400, times=[0.1, 1])
    early, late = result.solutions
    assert late.u.dat.data_ro.max() == pytest.approx(0.9996, abs=0.06)
    assert late.viscosity >= early.viscosity > 0
