import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.solvers.coupled import convolution, terms
from problems import exchange_rate, jump_put
from tests.support import M, u, x

(M1,), (p1,), u1, (y,) = fnl.variables(1)
t, u_t = fnl.time_variables()
z, w, q = sp.symbols("z w q")
by_both_schemes = pytest.mark.parametrize("method", ["auto", "monotone"])


def normal(z, deviation):
    return sp.exp(-((z / deviation) ** 2) / 2) / (deviation * sp.sqrt(2 * sp.pi))


def test_a_put_with_jumps():
    run = fnl.evolve(jump_put.problem, jump_put.mesh(), jump_put.span, jump_put.initial)
    assert run.final.at(0) == pytest.approx(3.149026, rel=1e-5)


@by_both_schemes
def test_a_reset_at_a_fixed_cost(method):
    F = sp.Min(M1 / 8 - 0.1 * u1 + y**2, fnl.value_at(u1, [0]) + 1 - u1)
    problem = fnl.Problem(F, boundary=fnl.Neumann(0))
    solution = fnl.solve(problem, fd.IntervalMesh(300, -3, 3), method=method)
    assert solution.at(0) == pytest.approx(3.82301, rel=1e-4)
    assert fd.assemble(solution.contact * fd.dx) / 2 == pytest.approx(3 - 1.1341, abs=0.02)
    # A Brownian motion that is reset to the middle has a triangular density.
    assert fd.PointEvaluator(solution.mesh, [0, 0.567, 1.2]).evaluate(
        solution.distribution()
    ) == pytest.approx(np.array([1, 0.5, 0]) / 1.1341, abs=0.01)


def test_an_exchange_rate():
    run = fnl.evolve(exchange_rate.problem, exchange_rate.mesh(), (10, 0), 0)
    assert run.final.at(0) == pytest.approx(-1.597, rel=1e-3)
    # The bank moves the rate to where the slope of u pays for the last step.
    target = run.final.at(1.9, of="z")
    assert run.final.at(target, "gradient") == pytest.approx([-1], abs=0.05)


@by_both_schemes
def test_a_shift_reads_the_dirichlet_formula_outside(method):
    F = M1 + 3 * (fnl.value_at(u1, [y + 0.37]) - u1)
    f = -sp.sin(y) + 3 * (sp.sin(y + 0.37) - sp.sin(y))
    errors = [
        fnl.solve(fnl.Problem(F, f, sp.sin(y)), fd.UnitIntervalMesh(n), method=method)
        .errors(sp.sin(y))
        .l2
        for n in (10, 40)
    ]
    assert errors[1] < 5e-6 and errors[0] > 10 * errors[1]


def test_without_a_formula_it_reads_the_nearest_value():
    F = M1 + fnl.value_at(u1, [y + 5]) - 2 * u1
    f = -(sp.pi**2 + 2) * sp.cos(sp.pi * y) - 1
    solution = fnl.solve(fnl.Problem(F, f, boundary=fnl.Neumann(0)), fd.UnitIntervalMesh(20))
    assert solution.errors(sp.cos(sp.pi * y)).l2 < 1e-4


@by_both_schemes
def test_a_boundary_condition_that_reads_the_inside(method):
    sides = {1: 0, 2: fnl.value_at(u1, [0.5]) + 1}
    solution = fnl.solve(fnl.Problem(M1, 2, sides), fd.UnitIntervalMesh(6), method=method)
    assert solution.errors(y**2 + y / 2).max < 1e-8


@pytest.mark.parametrize(("method", "bound"), [("auto", 5e-4), ("monotone", 4e-3)])
def test_an_integral_in_two_dimensions_has_no_matrix(method, bound, monkeypatch):
    monkeypatch.delattr(convolution.PairwiseTerm, "evaluate")
    shifted = fnl.value_at(u, [x[0] + z, x[1] + w]) * normal(z, 0.2) * normal(w, 0.3)
    F = M.trace() / 10 - 3 * u + 2 * sp.Integral(shifted, (z, -sp.oo, sp.oo), (w, -sp.oo, sp.oo))
    wave = sp.sin(2 * x[0] + x[1])
    f = (-3.5 + 2 * np.exp(-(0.4**2 + 0.3**2) / 2)) * wave
    solution = fnl.solve(fnl.Problem(F, f, wave), fd.UnitSquareMesh(8, 8), method=method)
    assert solution.errors(wave).l2 < bound


def test_proportional_jumps_and_a_limit_that_moves():
    F = M1 - 4 * u1 + sp.Integral(fnl.value_at(u1, [y * z]), (z, 0, 1))
    F += sp.Integral(fnl.value_at(u1**2, [w]), (w, 0, y))
    f = 2 - 4 * y**2 + y**2 / 3 + y**5 / 5
    assert fnl.solve(fnl.Problem(F, f, y**2), fd.UnitIntervalMesh(8)).errors(y**2).max < 1e-5


def test_a_control_that_moves_a_point_and_drives_the_drift():
    F = M1 - 2 * u1 + fnl.sup(q * p1 + fnl.value_at(u1, [y + q]) - 2 * q**2, (q, 0, 1))
    solution = fnl.solve(fnl.Problem(F, 0.5 - y, y), fd.UnitIntervalMesh(8))
    assert solution.errors(y).max < 1e-6 and solution.at(0.3, q) == pytest.approx(0.5, abs=1e-3)


REFUSED = {
    "cannot read a derivative": M1 + fnl.value_at(p1, [0.5]),
    "cannot depend on the solution": M1 + fnl.value_at(u1, [u1]),
    "needs 1 coordinates": M1 + fnl.value_at(u1, [0, 0]),
    "Integrate over a symbol": M1 + sp.Integral(u1, (y, 0, 1)),
    "needs 1 to 3 limits": M1 + sp.Integral(fnl.value_at(u1, [z]), z),
    "does not converge at infinity": M1 + sp.Integral(fnl.value_at(u1, [y + z]), (z, 0, sp.oo)),
    "infinite activity": M1 + sp.Integral((fnl.value_at(u1, [y + z]) - u1) / z**1.5, (z, 0, 1)),
    "integral can stand only": M1 + fnl.integral(u1),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises(fnl.ProblemError, match=message):
        fnl.solve(fnl.Problem(REFUSED[message], 1, 0), fd.UnitIntervalMesh(8))


def _value_of(term, n=20):
    """An integral for u = x, which the equation is made to keep."""
    problem = fnl.Problem(M1 + 1e-4 * term, 0, y)
    return 8e4 * (fnl.solve(problem, fd.UnitIntervalMesh(n)).at(0.5) - 0.5)


def test_an_integrand_that_vanishes_for_moderate_u():
    beyond = sp.Max(fnl.value_at(u1, [z]) - 5, 0) * normal(z - 5, 2)
    assert _value_of(sp.Integral(beyond, (z, -sp.oo, sp.oo))) == pytest.approx(0.79788, rel=1e-3)


def test_a_narrow_kernel_in_the_difference():
    term = sp.Integral(fnl.value_at(u1, [z]) * normal(z - y, 0.004), (z, -sp.oo, sp.oo))
    assert _value_of(term, 100) == pytest.approx(0.5, rel=1e-3)


def test_an_integral_with_too_many_points_is_refused(monkeypatch):
    monkeypatch.setattr(terms, "TOO_MANY_PAIRS", 100_000)
    term = fnl.value_at(u, [x[0] * z, x[1] * w]) * normal(z, 1) * normal(w, 1)
    F = M.trace() + sp.Integral(term, *((each, -sp.oo, sp.oo) for each in (z, w)))
    with pytest.raises(fnl.ProblemError, match="which is too many"):
        fnl.solve(fnl.Problem(F, 1, 0), fd.UnitSquareMesh(8, 8))


def test_the_tail_of_an_integral_follows_the_dirichlet_formula():
    def problem(decay):
        jumps = sp.Integral(fnl.value_at(u1, [y + z]) * sp.exp(-decay * z), (z, 0, sp.oo))
        return fnl.Problem(M1 + jumps - 11 * u1, 0, sp.exp(y))

    assert fnl.solve(problem(1.1), fd.UnitIntervalMesh(10)).errors(sp.exp(y)).max < 1e-4
    with pytest.raises(fnl.ProblemError, match="does not converge at infinity|not finite"):
        fnl.solve(problem(0.9), fd.UnitIntervalMesh(10))


def test_shifts_on_a_strongly_graded_mesh():
    mesh, exact = fd.UnitIntervalMesh(100), sp.exp(-20 * y)
    mesh.coordinates.dat.data[:] = 100 * mesh.coordinates.dat.data_ro**4
    F = M1 / 400 - 3 * u1 + 2 * sp.Integral(fnl.value_at(u1, [y + z]), (z, 0, 0.1)) / 0.1
    solution = fnl.solve(fnl.Problem(F, (-1 - np.exp(-2)) * exact, exact), mesh)
    assert solution.errors(exact).max < 1e-4


def test_controls_with_wide_intervals():
    running, mesh = M1 / 8 - 0.1 * u1 + y**2, fd.IntervalMesh(30, -3, 3)

    def cost(F):
        return fnl.solve(fnl.Problem(F, boundary=fnl.Neumann(0)), mesh).at(0)

    moved = fnl.value_at(u1, [z]) + 1 + abs(z - y)
    narrow, wide = (cost(sp.Min(running, fnl.inf(moved, (z, -k, k)) - u1)) for k in (3, 200))
    assert wide == pytest.approx(narrow, rel=5e-3)
    with pytest.warns(fnl.AccuracyWarning, match="narrower interval"):
        cost(running + fnl.inf(z * p1 + z**2 + fnl.value_at(u1, [y + z]) - u1, (z, -20, 20)))


@pytest.mark.parametrize(
    "term",
    [
        fnl.value_at(u1, [y + t / 4]),
        sp.Integral(fnl.value_at(u1, [y + z * t]), (z, 0, 1 + t)),
        fnl.sup(fnl.value_at(u1, [z]) - 9 * sp.exp(-t) * z, (z, 0, 1)),
    ],
)
def test_a_term_that_depends_on_time(term):
    run = fnl.evolve(fnl.Problem(u_t - M1 - term, exact=y + t), fd.UnitIntervalMesh(4), (0, 1))
    assert run.final.errors().max < 1e-5
