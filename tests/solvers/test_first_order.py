"""First-order equations have their viscosity solutions."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from problems import eikonal, growth, merging_fronts
from tests.support import by_both_methods, on_a_coarse_mesh, p, u, x

(m,), (q,), v, (y,) = fnl.variables(1)
t, u_t = fnl.time_variables()
LINE = np.linspace(-1, 1, 201)


@by_both_methods
@on_a_coarse_mesh
def test_the_distance_to_the_boundary(method):
    coarse, fine = (fnl.solve(eikonal.problem, eikonal.mesh(n), method=method) for n in (16, 32))
    assert fine.errors().max < min(0.02, 0.6 * coarse.errors().max) and fine.viscosity > 0


@pytest.mark.parametrize("sign", [1, -1])
def test_without_a_term_in_u_the_written_sign_chooses(sign):
    solution = fnl.solve(fnl.Problem(sign * abs(q), sign, 0), fd.IntervalMesh(41, -1, 1))
    assert solution.errors(sign * (1 - abs(y))).max < 0.02


@pytest.mark.parametrize("sign", [1, -1])
def test_a_term_in_u_chooses_whatever_the_sign(sign):
    solution = fnl.solve(fnl.Problem(sign * (abs(q) + v), sign, 0), fd.IntervalMesh(41, -1, 1))
    assert solution.errors(1 - sp.exp(abs(y) - 1)).max < 0.01


@pytest.mark.parametrize("sign", [1, -1])
def test_an_obstacle_caps_the_distance(sign):
    problem = fnl.Problem(sign * sp.Max(abs(q) - 1, v - 0.5), 0, 0)
    solution = fnl.solve(problem, fd.IntervalMesh(40, -1, 1))
    assert solution.errors(sp.Min(1 - abs(y), 0.5)).max < 0.02
    assert fd.PointEvaluator(solution.mesh, [0.01]).evaluate(solution.contact) == 1


@pytest.mark.parametrize("direction", [1, -1])
def test_the_convex_problem_of_osher_and_shu(direction):
    end, feet = 1.5 / np.pi**2, np.linspace(-2, 4, 6001)
    gaps = 1 + LINE[:, None] - feet
    hopf_lax = (-np.cos(np.pi * feet) + gaps**2 / (2 * end) - gaps).min(axis=1)
    problem, errors = fnl.Problem(direction * u_t + (q + 1) ** 2 / 2), []
    for n in (40, 160):
        mesh = fd.PeriodicIntervalMesh(n, 2)
        run = fnl.evolve(problem, mesh, (0, direction * end), -sp.cos(sp.pi * y))
        errors.append(np.abs(run.final.at(1 + LINE) - hopf_lax).max())
    assert errors[1] < min(0.01, errors[0] / 2) and run.steps < 100


def test_a_hamiltonian_that_is_not_convex():
    slopes = np.linspace(-2, 2, 801)
    hopf = (np.outer(LINE, slopes) - (slopes**2 - 1) * (slopes**2 - 4) / 4).min(axis=1)
    problem = fnl.Problem(u_t + (q**2 - 1) * (q**2 - 4) / 4, 0, -2)
    runs = [fnl.evolve(problem, fd.IntervalMesh(n, -1, 1), (0, 1), -2 * abs(y)) for n in (80, 160)]
    coarse, fine = (np.abs(run.final.at(LINE) - hopf).max() for run in runs)
    assert fine < min(0.02, 0.7 * coarse)


def test_two_fronts_merge():
    run = fnl.evolve(merging_fronts.problem, merging_fronts.mesh(), merging_fronts.span)
    assert run.final.errors().max < 0.03 and run.final.at([0, 0]) < 0


@by_both_methods
def test_a_smooth_solution_keeps_its_order(method):
    problem = fnl.Problem(u + p.dot(p) / 2, exact=sp.sin(2 * x[0] + x[1]) + 3 * x[0])
    study = fnl.convergence(problem, [fd.UnitSquareMesh(n, n) for n in (8, 16, 32)], method=method)
    assert min(study.orders["l2"]) > 2.5 and study.levels[-1].errors.l2 < 3e-6


@pytest.mark.parametrize("has_slopes", [False, True])
def test_growth_with_nothing_or_a_state_constraint_at_its_ends(has_slopes):
    ends = fnl.Oblique(q - (y**0.3 / 2 - 0.05 * y) ** -4) if has_slopes else fnl.Free()
    problem, guess = fnl.Problem(growth.F, boundary=ends), -((y**0.3 / 2) ** -3) / 0.03
    solution = fnl.solve(problem, growth.mesh(), initial_guess=guess)
    assert solution.errors(growth.problem.exact).max < 1e-4 * 300


def test_adapt_sharpens_the_kinks():
    adapted = fnl.adapt(eikonal.problem, eikonal.mesh(8), max_dofs=4225)
    assert adapted.errors().max < 0.6 * fnl.solve(eikonal.problem, eikonal.mesh(32)).errors().max


def test_the_method_of_the_paper_is_refused():
    with pytest.raises(fnl.ProblemError, match="first-order equation needs viscosity"):
        fnl.solve(eikonal.problem, eikonal.mesh(4), smoothing=0)


def test_a_shock_gets_a_warning():
    flux = v**2 / (v**2 + (1 - v) ** 2 / 2)
    problem = fnl.Problem(u_t + flux.diff(v) * q - 1e-4 * m, 0, {1: 1, 2: 0})
    with pytest.warns(fnl.AccuracyWarning, match="shock .* not conservative"):
        run = fnl.evolve(problem, fd.UnitIntervalMesh(50), (0, 0.5), 0)
    assert run.final.at(0.62) == pytest.approx(0.6, abs=0.02) and run.steps < 500


def test_a_resolved_shock_has_its_speed_and_no_warning():
    problem = fnl.Problem(u_t + v * q - 0.02 * m, 0, exact=1 / (1 + sp.exp(25 * (y - t / 2))))
    assert fnl.evolve(problem, fd.IntervalMesh(50, -1, 1), (0, 1)).final.errors().max < 5e-3


def test_boundary_data_that_are_rounding_errors_do_not_set_the_size_of_the_start():
    noise = 1e-16 * sp.sin(40 * x[0] + 30 * x[1])
    solution = fnl.solve(fnl.Problem(sp.sqrt(p.dot(p)), 1, noise), fd.UnitSquareMesh(16, 16))
    assert solution.history[0].residual < 10 and not solution.recoveries
    assert solution.at([0.5, 0.25]) == pytest.approx(0.25, abs=0.01)
