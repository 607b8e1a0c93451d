"""Every kind of condition, with data that no exact solution supplies."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.schemes.monotone.support import SLOPE, error, solve, unwarned
from tests.support import WAVE, M, curved_disk, l_shape, on_a_coarse_mesh, p, square, u, x

X, Y = x
(M1,), (p1,), u1, (z,) = fnl.variables(1)


@pytest.mark.parametrize("B", [p[0] + u, p[0] + 2 * p[1], -p[0] + p[1] / 2, p[0] + p[0] ** 3 + u])
def test_oblique_conditions(B):
    at_wave = B.subs({p[0]: WAVE.diff(X), p[1]: WAVE.diff(Y), u: WAVE})
    problem = fnl.Problem(
        fnl.pucci_plus(M, 1, 2), exact=WAVE, boundary={2: fnl.Oblique(B - at_wave)}
    )
    coarse, fine = (solve(problem, fd.UnitSquareMesh(n, n)).errors().max for n in (8, 16))
    assert fine < 0.004 and coarse / fine > 1.9


def test_neumann_data_on_a_curved_boundary():
    problem = fnl.Problem(M.trace() - u, 4 - x.dot(x), boundary=fnl.Neumann(2))
    assert error(solve(problem, curved_disk(3)), lambda a, b: a * a + b * b) < 1e-3


def test_neumann_data_alone_fix_u_up_to_a_constant():
    problem = fnl.Problem(M.det(), 2, boundary=fnl.Neumann(1))
    solution = solve(problem, square(8))
    assert solution.compatibility_factor == pytest.approx(0.5)
    assert error(solution, lambda a, b: (a * a + b * b) / 2 - 1 / 3) < 1e-6


def test_data_where_the_drift_flows_out_are_not_attained():
    solution = solve(fnl.Problem(p1, 1, {1: 0, 2: 5}), fd.UnitIntervalMesh(8))
    assert error(solution, lambda s: s) < 1e-12
    assert "not attained, by up to 4" in repr(solution)


def test_data_that_are_too_high_for_a_distance_are_not_attained(tmp_path):
    solution = solve(fnl.Problem(sp.Abs(p1), 1, {1: 0, 2: 3}), fd.UnitIntervalMesh(8))
    assert error(solution, lambda s: s) < 1e-12
    solution.save(tmp_path / "u.h5")
    assert "not attained, by up to 2" in repr(fnl.load(tmp_path / "u.h5"))


def test_a_free_side_is_a_state_constraint():
    solution = solve(fnl.Problem(u1 + sp.Abs(p1), z, boundary=fnl.Free()), fd.UnitIntervalMesh(100))
    assert error(solution, lambda s: s - 1 + np.exp(-s)) < 2e-3


def test_a_path_goes_round_a_corner():
    problem = fnl.Problem(SLOPE, 1, {fnl.Point(1, 0): 0}, boundary=fnl.Free())
    assert solve(problem, l_shape(32)).at([[0, -1], [-0.5, -1]]) == pytest.approx(
        [2, 1 + 1.25**0.5], abs=0.02
    )


@pytest.mark.parametrize(
    ("limit", "slope"), [("slope", p1), ("free", p1), ("slope", sp.Max(p1, 1e-10))]
)
def test_a_household_at_its_borrowing_limit(limit, slope):
    # With no interest and an income of 1, wealth is gone when consumption has fallen to 1.
    F = p1 - 2 * sp.sqrt(slope) - 0.1 * u1
    boundary = fnl.Oblique(p1 - 1) if limit == "slope" else fnl.Free()
    solution = solve(fnl.Problem(F, boundary=boundary), fd.IntervalMesh(200, 4))
    times = np.array([0.0, 2, 8])
    consumption = np.exp(0.05 * times)
    wealth, value = 20 * (consumption - 1) - times, 10 * (consumption**-2 - 2 / consumption)
    assert solution.at(wealth) == pytest.approx(value, abs=0.01)


def test_a_household_with_uncertain_income_on_a_graded_mesh():
    c, income = sp.Symbol("c"), Y + 0.04 * X
    F = fnl.sup(-1 / c + (income - c) * p[0], (c, 0.05, 10)) + 0.2 * (1 - Y) * p[1] + 0.02 * M[1, 1]
    sides = {(1, 2): fnl.Oblique(p[0] - income**-2), (3, 4): fnl.Neumann(0)}
    mesh = fd.TensorRectangleMesh(20 * np.linspace(0, 1, 41) ** 2, np.linspace(0.5, 1.5, 11))
    solution = solve(fnl.Problem(F - 0.05 * u, boundary=sides), mesh)
    # The values are from upwind differences on 1,600 × 41 points.
    assert solution.at([[0, 0.5], [0, 1], [5, 1]]) == pytest.approx(
        [-22.456, -20.759, -16.73], abs=0.07
    )
    assert solution.controls[c].at([1e-3, 0.51]) == pytest.approx(0.55, abs=0.05)


def test_a_contact_condition():
    touching = fnl.Oblique(sp.Min(u1 + 0.25, p1))
    for load, end in (1, -0.25), (0.2, -0.1):
        problem = fnl.Problem(M1, load, {1: 0}, boundary={2: touching})
        assert solve(problem, fd.UnitIntervalMesh(8)).at(1) == pytest.approx(end)


@pytest.mark.parametrize("point", [(1.03, 0.98), (2, 2), (0, 4), (4, 1.234), (1.03125, 1.03125)])
def test_the_distance_from_a_point(point):
    problem = fnl.Problem(SLOPE, 1, {fnl.Point(*point): 1}, boundary=fnl.Free())
    errors = [
        error(
            unwarned(solve, problem, fd.SquareMesh(n, n, 4)),
            lambda a, b: 1 + np.hypot(a - point[0], b - point[1]),
        )
        for n in (8, 32)
    ]
    # The nearest node has the point's value, and may be 0.71 spacings away.
    assert errors[0] < 0.71 / 4 and errors[1] < 0.75 / 16


def test_several_points_and_a_region():
    goals = {fnl.Point(0.9, 0.9): 0.1, fnl.Point(0.11, 0.8): 0, (X < 0.25) & (Y < 0.25): 0.2}
    solution = solve(fnl.Problem(SLOPE, 1, goals, boundary=fnl.Free()), fd.UnitSquareMesh(32, 32))
    assert solution.at([[0.9, 0.6], [0.11, 0.6], [0.4, 0.1]]) == pytest.approx(
        [0.4, 0.2, 0.35], abs=0.01
    )


@on_a_coarse_mesh
def test_diffusion_feels_a_point_in_one_dimension():
    problem = fnl.Problem(M1, 0, {None: 0, fnl.Point(0.3141): 1})
    solution = solve(problem, fd.UnitIntervalMesh(20))
    assert solution.at([0.2, 0.6]) == pytest.approx([0.2 / 0.3141, 0.4 / 0.6859], abs=1e-10)


def test_the_infinity_laplacian_feels_a_point():
    problem = fnl.Problem(p.dot(M * p), 0, {None: 0, fnl.Point(0, 0): 1})
    solution = unwarned(solve, problem, fd.UnitDiskMesh(3))
    assert error(solution, lambda a, b: 1 - np.hypot(a, b)) < 0.2


def test_a_wall_of_speed_zero_is_named():
    speed = sp.Piecewise((0, (X - 0.7) ** 2 + (Y - 0.4) ** 2 < 0.01), (1, True))
    with pytest.raises(fnl.ProblemError, match=r"No path leads from x = \(0\.(6|7)\d*, 0\.(3|4)"):
        solve(fnl.Problem(speed * SLOPE, 1, {1: 0}, boundary=fnl.Free()), fd.UnitSquareMesh(16, 16))


def test_a_current_that_is_too_strong_is_named():
    problem = fnl.Problem(SLOPE - 2 * p[0], 1, {fnl.Point(0.5, 0.5): 0}, boundary=fnl.Free())
    with pytest.raises((fnl.ProblemError, fnl.ConvergenceError), match="No path leads|flows in"):
        solve(problem, fd.UnitSquareMesh(8, 8))


def test_a_point_between_the_nodes_of_an_interval_is_exact_elsewhere():
    problem = fnl.Problem(abs(p1), 1, {fnl.Point(0.51): z}, boundary=fnl.Free())
    assert solve(problem, fd.UnitIntervalMesh(8)).at([0, 1]) == pytest.approx([1.02, 1])


@pytest.mark.parametrize("n", [10, 12, 20])
@pytest.mark.parametrize(
    ("F", "truth"),
    [(SLOPE + u, 1 - np.exp(-np.hypot(0.29, 0.17))), (sp.Max(abs(p[0]), abs(p[1])), 0.46)],
)
def test_a_point_between_the_nodes_is_felt_along_the_axes(F, truth, n):
    problem = fnl.Problem(F, 1, {fnl.Point(0.31, 0.43): 0}, boundary=fnl.Free())
    found = unwarned(solve, problem, fd.UnitSquareMesh(n, n)).at([0.6, 0.6])
    assert found == pytest.approx(truth, abs=0.5 / n)


def test_a_source_on_a_curved_free_boundary():
    problem = fnl.Problem(SLOPE, 1, {fnl.Point(np.cos(0.3), np.sin(0.3)): 0}, boundary=fnl.Free())
    assert unwarned(solve, problem, fd.UnitDiskMesh(3)).at([0, 0]) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("line", [X - Y, X + Y - 1])
def test_no_path_crosses_a_diagonal_line_of_data(line):
    problem = fnl.Problem(SLOPE, 1, {sp.Eq(line, 0): 0}, boundary=fnl.Free())
    distance = sp.lambdify([X, Y], abs(line) / sp.sqrt(2))
    assert error(unwarned(solve, problem, fd.UnitSquareMesh(8, 8)), distance) < 1e-9


def test_a_hamiltonian_that_is_not_convex_feels_its_data():
    solution = unwarned(solve, fnl.Problem(abs(abs(p1) - 1) + u1, 0, 0), fd.UnitIntervalMesh(100))
    assert solution.at([0, 0.5]) == pytest.approx([0, np.exp(-0.5) - 1], abs=0.01)


def test_data_that_no_convex_function_has_are_warned_of():
    with pytest.warns(fnl.AccuracyWarning, match="cannot be attained"):
        solve(fnl.Problem(M.det(), 1, -4 * X**2), fd.UnitSquareMesh(8, 8))


def test_data_beyond_an_obstacle_are_refused():
    problem = fnl.Problem(sp.Max(SLOPE - 1, u - 0.4), 0, {X < 0.3: 1}, boundary=fnl.Free())
    with pytest.raises(fnl.ProblemError, match="wrong side of the obstacle"):
        solve(problem, fd.UnitSquareMesh(4, 4))


def test_a_solution_that_is_zero_after_its_shift():
    with pytest.warns(UserWarning, match="-1 was added"):
        solution = solve(fnl.Problem(M.trace(), 1, boundary=fnl.Neumann(0)), square(6))
    assert not solution.u.dat.data_ro.any()


def test_an_unknown_constant_in_travel_times():
    start = sp.Symbol("start")
    condition = {start: fnl.value_at(u1, [0.9])}
    problem = fnl.Problem(abs(p1), 1, {1: start}, boundary=fnl.Free(), unknowns=condition)
    assert solve(problem, fd.UnitIntervalMesh(10)).unknowns[start] == pytest.approx(-0.9)


def test_a_later_region_overrides_a_point():
    data = {fnl.Point(0.03, 0.02): -5, x[0] < 0.25: 0}
    solution = solve(fnl.Problem(SLOPE, 1, data, boundary=fnl.Free()), fd.UnitSquareMesh(4, 4))
    assert solution.at([1, 0]) == pytest.approx(0.75)


def test_a_first_order_equation_takes_data_on_an_inner_curve():
    mesh = fd.UnitSquareMesh(4, 4)
    is_middle = fd.conditional(abs(fd.SpatialCoordinate(mesh)[0] - 0.5) < 1e-9, 1, 0)
    marks = fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(is_middle)
    problem = fnl.Problem(SLOPE, 1, {7: 0}, boundary=fnl.Free())
    solution = solve(problem, fd.RelabeledMesh(mesh, [marks], [7]))
    assert error(solution, lambda a, b: abs(a - 0.5)) < 1e-9
