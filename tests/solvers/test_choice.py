"""The default method: which scheme gives the answer, and that the result says why."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from problems import monge_ampere_c1, pucci_jump
from tests.support import M, on_a_coarse_mesh, p, square, x

X, Y = x
SLOPE, (t, u_t), a = sp.sqrt(p.dot(p)), fnl.time_variables(), sp.Symbol("a")
JUMP = pucci_jump.problem.with_parameters({"alpha": 3})
SOURCE = fnl.Problem(SLOPE, a, {fnl.Point(0.5, 0.5): 0}, boundary=fnl.Free(), parameters={a: 1})


def test_a_rough_solution_is_confirmed():
    solution = fnl.solve(monge_ampere_c1.problem, monge_ampere_c1.mesh(16))
    assert solution.method == "fnfem" and "confirms" in solution.reason and solution.smoothing


def test_a_wrong_solution_is_refuted_and_the_reason_is_saved(tmp_path):
    solution = fnl.solve(JUMP, square(32))
    assert solution.method == "monotone" and "refuted" in repr(solution)
    assert solution.at([0, 0]) == pytest.approx(0.864, abs=0.01)
    solution.save(tmp_path / "jump.h5")
    assert fnl.load(tmp_path / "jump.h5").reason == solution.reason


@pytest.mark.filterwarnings("ignore::fnlsolve.errors.AccuracyWarning")
@pytest.mark.parametrize("options", [{"method": "fnfem"}, {"smoothing": 0}, {"penalty": 0.1}])
def test_a_method_that_the_user_chose_is_not_replaced(options):
    solution = fnl.solve(JUMP, square(8), **options)
    assert solution.method == "fnfem" and solution.reason is None


def test_the_monotone_scheme_answers_where_the_papers_finds_nothing():
    solution = fnl.solve(fnl.Problem(p.dot(p), 1, 0), fd.UnitSquareMesh(10, 80))
    assert solution.method == "monotone" and "found no solution" in solution.reason
    assert solution.at([[0.5, 0.5], [0.2, 0.6]]) == pytest.approx([0.5, 0.2], abs=0.02)


def test_the_distance_with_a_slope_that_grows():
    _, (slope,), _, (z,) = fnl.variables(1)
    solution = fnl.solve(fnl.Problem(abs(slope), 1 + z, 0), fd.UnitIntervalMesh(128))
    assert solution.errors(sp.Min(z + z * z / 2, 1.5 - z - z * z / 2)).max < 5e-3


@on_a_coarse_mesh
def test_a_solver_and_its_derivatives_follow_the_choice():
    solver = fnl.Solver(SOURCE, fd.UnitSquareMesh(8, 8))
    first, second = solver.solve(), solver.solve({a: 2})
    assert second.method == "monotone" and "does not take" in second.reason
    assert second.derivative(a).dat.data_ro == pytest.approx(first.u.dat.data_ro, abs=1e-6)


@on_a_coarse_mesh
def test_a_derivative_is_that_of_the_scheme_that_refuted_the_other():
    data = a * sp.Piecewise((1, (abs(X) >= 0.5) & (abs(Y) >= 0.5)), (0, True))
    problem = fnl.Problem(fnl.pucci_plus(M, 1, 3), 0, data, parameters={a: 1})
    solution = fnl.solve(problem, square(24))
    assert solution.method == "monotone"
    assert solution.derivative(a).dat.data_ro == pytest.approx(solution.u.dat.data_ro, abs=1e-3)


def test_an_accuracy_is_reached_by_the_monotone_scheme():
    solution = fnl.adapt(SOURCE, fd.UnitSquareMesh(4, 4), accuracy=0.03)
    assert solution.method == "monotone" and "does not take" in solution.reason
    assert solution.errors(sp.sqrt((X - 0.5) ** 2 + (Y - 0.5) ** 2)).max < 0.03 * 0.71


@on_a_coarse_mesh
def test_a_costly_run_is_given_up_and_its_files_are_those_of_the_other(tmp_path):
    motion = M.trace() - p.dot(M * p) / (p.dot(p) + 1e-3)
    problem = fnl.Problem(u_t - motion / 50, boundary=fnl.Neumann(0))
    star = sp.sqrt(x.dot(x)) - (sp.cos(7 * sp.atan2(Y, X)) + 2) / 4
    run = fnl.evolve(problem, square(16), (0, 1), star, times=[0.5], output=tmp_path)
    # The area inside falls at the rate 2π / 50.
    area = fd.assemble(fd.conditional(run.final.u < 0, 1, 0) * fd.dx(degree=8))
    assert area == pytest.approx(9 * np.pi / 32 - np.pi / 25, abs=0.04)
    saved = [fnl.load(path) for path in sorted(tmp_path.iterdir())]
    assert [(each.time, each.method) for each in saved] == [(0.5, "monotone"), (1, "monotone")]
    assert all("given up" in each.reason for each in [*saved, run.final])


@pytest.mark.parallel(2)
def test_two_ranks_choose_alike():
    solution = fnl.solve(JUMP, square(32))
    assert solution.method == "monotone" and solution.at([0, 0]) == pytest.approx(0.864, abs=0.01)
    smooth = fnl.Problem(M.det() / M.trace(), exact=sp.exp(x.dot(x) / 2))
    assert fnl.solve(smooth, fd.UnitSquareMesh(8, 8)).errors().max < 1e-4


def test_a_regulator_with_free_ends_gets_its_smooth_root():
    _, (slope,), u, (z,) = fnl.variables(1)
    regulator = fnl.Problem(u + slope**2, z**2, boundary=fnl.Free())
    solution = fnl.solve(regulator, fd.IntervalMesh(50, -1, 1))
    assert solution.errors((17**0.5 - 1) / 8 * z**2).max < 1e-9


def test_data_that_the_nodes_misread():
    _, (slope,), _, (z,) = fnl.variables(1)
    mesh, ripples = fd.UnitIntervalMesh(50), 1 + 0.3 * sp.cos(200 * sp.pi * z)
    with pytest.warns(fnl.AccuracyWarning):
        solution = fnl.solve(fnl.Problem(abs(slope), ripples, 0), mesh)
    assert solution.at(0.5) == pytest.approx(0.5, abs=0.03)
    layer = sp.Piecewise((30, (z > 0.301) & (z < 0.325)), (1, True))
    with pytest.warns(fnl.AccuracyWarning, match="error of U"):
        fnl.solve(fnl.Problem(abs(slope), layer, {1: 0}, boundary=fnl.Free()), mesh)


@on_a_coarse_mesh
def test_an_unknown_speed():
    arrival = {a: fnl.value_at(fnl.variables(2).u, [1, 0.5]) - 2}
    problem = fnl.Problem(
        a * SLOPE, 1, {fnl.Point(0.5, 0.5): 0}, boundary=fnl.Free(), unknowns=arrival
    )
    assert fnl.solve(problem, fd.UnitSquareMesh(4, 4)).unknowns[a] == pytest.approx(0.25)


def test_options_that_only_print_leave_the_choice_to_the_default():
    options = {"snes_converged_reason": None, "snes_view": False}
    assert (
        fnl.solve(SOURCE, fd.UnitSquareMesh(8, 8), solver_parameters=options).method == "monotone"
    )
