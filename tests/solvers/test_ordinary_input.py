"""Input that looks harmless, and needs care to be solved as it was written."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import fnlsolve as fnl
from fnlsolve.symbolic.special import SPECIAL, STEPPED, special_value
from tests import support

(M,), (p,), u, (x,) = fnl.variables(1)
t, u_t = fnl.time_variables()
a, c = sp.symbols("a c")


@pytest.mark.parametrize("kind", [kind for kind in SPECIAL if kind not in STEPPED])
def test_a_special_function_has_sympys_value_or_none(kind):
    for count in {sp.beta: [2], sp.LambertW: [1]}.get(kind, [n for n in (1, 2) if n in kind.nargs]):
        orders = [(1,), (2,)] if kind is sp.polygamma else [(1,), (0.5,), (-1.5,)]
        for first in orders if count == 2 else [()]:
            for last in -3.7, -1.3, -0.3, 0.4, 1.6, 3.2:
                found = special_value(kind, *map(np.array, [*first, last]))
                try:
                    wanted = complex(kind(*first, last).evalf())
                except (TypeError, ValueError):  # SymPy has no value there.
                    continue
                is_real = abs(wanted.imag) < 1e-12 * abs(wanted)
                assert np.isnan(found) or is_real and found == pytest.approx(wanted.real), (
                    first,
                    last,
                )


def test_a_factorial_below_zero():
    solution = fnl.solve(fnl.Problem(M, sp.factorial(x - 0.5), 0), fd.UnitIntervalMesh(16))
    assert solution.at(0.5) == pytest.approx(-0.1307, abs=1e-4)


@pytest.mark.parametrize(
    "gap",
    [sp.cos(2 * sp.pi * t / 0.3) - 1, sp.sin(sp.pi * t / 0.3) ** 4, abs(sp.sin(sp.pi * t / 0.3))],
)
def test_dates_that_are_double_roots(gap):
    # At each date u is lifted to 1, and it decays in between. The last date is 0.9.
    floor = sp.Piecewise((1, sp.Eq(gap, 0)), (-1, True))
    problem = fnl.Problem(sp.Min(u_t - M + u, u - floor), boundary=fnl.Neumann(0))
    final = fnl.evolve(problem, fd.UnitIntervalMesh(2), (0.1, 1), 0).final
    assert final.at(0.5) == pytest.approx(np.exp(-0.1), abs=2e-4)


@pytest.mark.parametrize("F", [x**2 * M + x * p, x**2 * M + 2 * x * p])
def test_a_solution_that_is_unbounded_at_a_free_side(F):
    def solved(f):
        return fnl.solve(
            fnl.Problem(F, f, {2: 0}, boundary={1: fnl.Free()}), fd.UnitIntervalMesh(32)
        )

    with pytest.warns(fnl.AccuracyWarning, match="unbounded"):
        solved(1)
    assert solved(F.subs({p: 2 * x, M: 2})).at(0.5) == pytest.approx(-0.75)


def test_contact_that_begins_with_the_evolution():
    sides = {1: fnl.Oblique(sp.Min(u - sp.Min(10 * t, 1), -p)), 2: fnl.Neumann(0)}
    final = fnl.evolve(
        fnl.Problem(u_t - M, boundary=sides), fd.UnitIntervalMesh(16), (0, 1), 0
    ).final
    rate = np.pi**2 / 4
    gap = 4 / np.pi * 10 * np.expm1(rate / 10) / rate * np.exp(-rate)
    assert final.method == "fnfem" and final.at(1) == pytest.approx(1 - gap, abs=1e-3)


@pytest.mark.parametrize("d", [1, 2])
def test_data_that_cancel(d):
    mesh = fd.PeriodicUnitIntervalMesh(16) if d == 1 else fd.PeriodicUnitSquareMesh(6, 6)
    one = fd.Function(fd.FunctionSpace(mesh, "CG", d)).assign(1)
    solution = fnl.solve(fnl.Problem(1 + fnl.variables(d).M.trace(), one), mesh)
    assert np.abs(solution.u.dat.data_ro).max() < 1e-14


def test_adapt_with_three_cells_round_a_period():
    wave = sp.sin(2 * sp.pi * support.x[0]) * sp.cos(2 * sp.pi * support.x[1])
    problem = fnl.Problem(support.M.trace() - support.u, exact=wave)
    solution = fnl.adapt(problem, fd.PeriodicUnitSquareMesh(3, 3), max_dofs=1000)
    assert support.area(solution.mesh) == pytest.approx(1) and solution.errors().max < 0.02


@pytest.mark.parallel(2)
def test_an_estimate_on_a_graded_mesh():
    problem = fnl.Problem(support.M.trace(), exact=support.x.dot(support.x) ** 0.25)
    solution = fnl.adapt(problem, fd.UnitSquareMesh(4, 4), accuracy=3e-2, degree=2)
    assert solution.estimate_error().l2 == pytest.approx(solution.errors().l2, rel=0.5)


def test_a_root_that_vanishes_at_the_end_of_a_controls_interval():
    F = M + fnl.sup(c * (1 + p**2) - sp.sqrt(a**2 - c**2), (c, -a, a))
    solution = fnl.solve(fnl.Problem(F, 0, 0, parameters={a: 0.7}), fd.UnitIntervalMesh(16))
    curve = solve_ivp(lambda _, y: [y[1], 0.7 * (1 + y[1] ** 2)], (0, 0.5), [0, 0], rtol=1e-9)
    assert solution.method == "fnfem" and solution.at(0.5) == pytest.approx(
        curve.y[0, -1], abs=1e-6
    )


def test_a_source_whose_tails_all_but_vanish():
    problem = fnl.Problem(-M, sp.exp(-((80 * x - 40) ** 2)), 0)
    solution = fnl.solve(problem, fd.UnitIntervalMesh(64), degree=4)
    wanted = np.pi**0.5 / 80 / 8
    assert solution.reason is None and solution.at(0.25) == pytest.approx(wanted, rel=1e-5)


def test_an_expression_in_x_inside_a_derivative():
    (_,), (slope,), _, (y,) = fnl.variables(1)
    k, mesh = sp.Symbol("k"), fd.UnitIntervalMesh(16)
    field = 1 + fd.SpatialCoordinate(mesh)[0]
    problem = fnl.Problem(sp.Derivative(k * slope, y), 0, {1: 0, 2: 1}, parameters={k: field})
    assert fnl.solve(problem, mesh).errors(sp.log(1 + y) / sp.log(2)).max < 1e-5
