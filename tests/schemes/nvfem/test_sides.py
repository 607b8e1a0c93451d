"""Sides with no condition, conditions that are not needed, and contact."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from problems import heston, signorini
from tests.support import M, by_both_methods, p, u, x

(m,), (q,), v, (y,) = fnl.variables(1)
t, u_t = fnl.time_variables()
FREE, INSIDE = fnl.Free(), np.linspace(0, 0.8, 41)


def _bond(**left):
    """Cox, Ingersoll and Ross. The closed form gives 0.72594."""
    g = sp.sqrt(0.57)
    grown = sp.exp(g * (10 - t)) - 1
    below = (g + 0.5) * grown + 2 * g
    exact = (2 * g * sp.exp((0.5 + g) * (10 - t) / 2) / below) ** 0.25 * sp.exp(
        -2 * grown / below * y
    )
    problem = fnl.Problem(u_t + 0.08 * y * m + 0.5 * (0.04 - y) * q - y * v, 0, exact=exact, **left)
    return fnl.evolve(problem, fd.UnitIntervalMesh(20), (10, 0)).final.at(0.03)


@pytest.mark.parametrize("left", [FREE, fnl.Neumann(0)])
def test_a_bond_needs_no_condition_at_zero(left):
    assert _bond(boundary={1: left}) == pytest.approx(0.72594, rel=1e-3)


def test_invented_values_that_change_the_price_get_a_warning():
    with pytest.warns(fnl.AccuracyWarning, match=r"no boundary values at x = \(0\).*Free"):
        assert _bond(dirichlet={1: 1}) > 0.9


def test_hestons_call():
    run = fnl.evolve(heston.problem, heston.mesh(), heston.span, heston.initial)
    assert run.final.at([100, 0.04]) == pytest.approx(4.8134, rel=0.01)


def test_the_pension_plan():
    share, e = sp.Symbol("share"), sp.exp(0.03 * (20 - t))
    step = (0.15 * share * y) ** 2 * m / 2 + (0.1 + y * (0.03 + 0.0495 * share)) * q
    far = (y * e + (e - 1) / 0.3 - 7.235) ** 2
    problem = fnl.Problem(u_t + fnl.inf(step, (share, 0, 1.5)), 0, {2: far}, boundary={1: FREE})
    run = fnl.evolve(problem, fd.IntervalMesh(50, 15), (20, 0), (y - 7.235) ** 2, tolerance=1e-3)
    assert run.final.at([0, 1]) == pytest.approx([7.775, 1.3674], rel=0.01)


@by_both_methods
def test_saving_under_a_borrowing_constraint(method):
    """After Achdou, Han, Lasry, Lions and Moll. The values are from monotone differences."""
    (a, z), mesh = x, fd.UnitSquareMesh(40, 10)
    points = mesh.coordinates.dat.data
    points[:] = [0, 0.585] + points ** [2, 1] * [100, 1.554 - 0.585]
    income = z + 0.03 * a
    F = -2 * sp.sqrt(p[0]) + income * p[0] + 0.1 * (1 - z) * p[1] + 0.00245 * M[1, 1] - 0.05 * u
    sides = {(1, 2): fnl.Oblique(p[0] - income**-2), (3, 4): fnl.Neumann(0)}
    options = {"initial_guess": -625 / (a + z / 0.03), "method": method}
    solution = fnl.solve(fnl.Problem(F, boundary=sides), mesh, **options)
    assert solution.at([[0, 1], [5, 1], [30, 1]]) == pytest.approx(
        [-20.38, -16.99, -9.93], rel=4e-3
    )


@by_both_methods
@pytest.mark.parametrize("outflow", [FREE, fnl.Neumann(7)])
def test_an_outflow_side_keeps_the_order(outflow, method):
    F, exact = u + p[0] + (1 + x[0]) * p[1] / 2, sp.sin(2 * x[0] + x[1])
    problem = fnl.Problem(F, exact=exact, boundary={(2, 4): outflow})
    study = fnl.convergence(problem, [fd.UnitSquareMesh(n, n) for n in (8, 16)], method=method)
    assert study.orders["l2"][0] > 2.5 and study.levels[-1].errors.l2 < 1e-5


def test_values_on_an_outflow_side_leave_the_inside_alone():
    with pytest.warns(fnl.AccuracyWarning, match="use fnlsolve.Free"):
        solution = fnl.solve(fnl.Problem(v + q, 1, 0), fd.UnitIntervalMesh(20), method="fnfem")
    assert solution.at(INSIDE) == pytest.approx(1 - np.exp(-INSIDE), abs=1e-3)


@pytest.mark.parametrize("F", [v + q, y * m - v, sp.sqrt(y) * m - v])
def test_a_slope_holds_where_something_carries_it_in(F):
    problem = fnl.Problem(F, exact=sp.exp(y), boundary={1: fnl.Neumann(-1)})
    assert fnl.solve(problem, fd.UnitIntervalMesh(40)).errors().max < 1e-3


@pytest.mark.parametrize(
    ("F", "cause"),
    [
        (m - v, "diffusion across the side to vanish"),
        (1e-9 * m + q - v, "diffusion across the side to vanish"),
        (sp.sqrt(y) * m - v, "diffusion across the side to vanish"),
        (v + q, "flows in"),
        (y * m - q - v, "flows in"),
        (v + q + q**3, "flows in"),
    ],
)
def test_free_is_refused_where_data_are_needed(F, cause):
    problem = fnl.Problem(F, 1, {2: 0}, boundary={1: FREE})
    with pytest.raises(
        fnl.ProblemError, match=r"at x = \(0\).*Give dirichlet= or Neumann"
    ) as error:
        fnl.solve(problem, fd.UnitIntervalMesh(10))
    assert cause in str(error.value)


def test_a_parameter_can_turn_the_drift():
    speed = sp.Symbol("speed")
    problem = fnl.Problem(v + speed * q, 1, {1: 0}, boundary=FREE, parameters={speed: 1})
    solver = fnl.Solver(problem, fd.UnitIntervalMesh(10))
    assert solver.solve().at(1) == pytest.approx(1 - np.exp(-1), abs=1e-3)
    with pytest.raises(fnl.ProblemError, match="flows in"):
        solver.solve({speed: -1})


@pytest.mark.parametrize(("end", "free"), [(1, "tag 2"), (-1, "tag 1")])
def test_a_missing_condition_suggests_free_where_it_would_do(end, free):
    with pytest.raises(
        fnl.ProblemError, match=rf"no boundary data.*Free\(\) would do on {free}\.$"
    ):
        fnl.evolve(fnl.Problem(u_t + q), fd.UnitIntervalMesh(4), (0, end), y)
    with pytest.raises(fnl.ProblemError, match=r"all the rest\.$"):
        fnl.solve(fnl.Problem(m, 1, {1: 0}), fd.UnitIntervalMesh(4))


def test_a_curved_side_may_be_free():
    F = (1 - x.dot(x)) * M.trace() - x.dot(p) - u
    problem = fnl.Problem(F, exact=sp.cos(x[0]) + x[1], boundary=FREE)
    assert fnl.solve(problem, fd.UnitDiskMesh(3)).errors().max < 1e-3


@by_both_methods
def test_signorini(method):
    study = fnl.convergence(signorini.problem, map(signorini.mesh, (8, 16)), method=method)
    assert study.levels[-1].errors.max < 5e-4 and study.orders["l2"][0] > 1.5


@pytest.mark.parametrize(("far", "end"), [(3, 1), (0.5, 0.5), (-2, 0)])
def test_contact_with_two_obstacles(far, end):
    between = fnl.Oblique(sp.Max(sp.Min(1e5 * v, -q), v - 1))
    solution = fnl.solve(fnl.Problem(m, 0, {2: far}, boundary={1: between}), fd.UnitIntervalMesh(8))
    assert solution.at(0) == pytest.approx(end, abs=1e-7)


def test_contact_that_pulls_is_refused():
    problem = fnl.Problem(m, 0, {2: 1}, boundary={1: fnl.Oblique(sp.Min(v, q))})
    with pytest.raises(fnl.ProblemError, match="member u has the wrong sign"):
        fnl.solve(problem, fd.UnitIntervalMesh(8))


def test_free_leads_to_the_root_that_brings_nothing_in():
    """u = x − 1 + c exp(−x) solves it for any c ≤ 1, and flows in at 0 unless c = 1."""
    solution = fnl.solve(fnl.Problem(v + abs(q), y, boundary=FREE), fd.UnitIntervalMesh(40))
    assert solution.errors(y - 1 + sp.exp(-y)).max < 1e-3


def test_a_front_that_enters_through_a_free_side_is_refused():
    problem = fnl.Problem(u_t - abs(q), boundary=FREE)
    with pytest.raises(fnl.ProblemError, match="flows in"):
        fnl.evolve(problem, fd.IntervalMesh(20, -1, 1), (0, 0.3), y**2, method="fnfem")
