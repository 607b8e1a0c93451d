"""Reference values are from shooting, series and closed forms."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from scipy.linalg import eigvalsh_tridiagonal

import fnlsolve as fnl
from problems import bratu_fold, monge_ampere_eigenvalue
from tests.support import (
    CENTRE,
    POISSON,
    M,
    by_both_methods,
    curved_disk,
    l_shape,
    on_a_coarse_mesh,
    p,
    u,
    x,
)

lam, a = sp.symbols("lam a")
M1, p1, u1, x1 = fnl.variables(1)


def at_origin(value):
    return {lam: sp.Eq(fnl.value_at(u, [0, 0]), value)}


@by_both_methods
def test_the_eigenvalue_of_monge_ampere(method):
    solution = fnl.solve(monge_ampere_eigenvalue.problem, curved_disk(3), method=method)
    assert solution.unknowns[lam] == solution.unknowns["lam"] == pytest.approx(7.49004, rel=1e-3)
    assert solution.at([0, 0]) == pytest.approx(-1, abs=1e-10) and not solution.recoveries
    assert "lam = 7.4" in repr(solution)


def test_the_eigenvalue_of_monge_ampere_in_a_ball():
    M, _, u, _ = fnl.variables(3)
    ball = fd.UnitBallMesh(2)
    V = fd.VectorFunctionSpace(ball, "CG", 2)
    positions = fd.Function(V).interpolate(ball.coordinates)
    rim, points = fd.DirichletBC(V, 0, "on_boundary").nodes, positions.dat.data
    points[rim] /= np.linalg.norm(points[rim], axis=1, keepdims=True)
    problem = fnl.Problem(M.det(), -lam * u**3, 0, unknowns={lam: fnl.value_at(u, [0, 0, 0]) + 1})
    assert fnl.solve(problem, fd.Mesh(positions)).unknowns[lam] == pytest.approx(24.7753, rel=1e-2)


@pytest.mark.parametrize(("sign", "truth"), [(1, 5.71685), (-1, 18.0131)])
def test_puccis_two_eigenvalues(sign, truth):
    problem = fnl.Problem(fnl.pucci_plus(M, 1, 3) + lam * u, 0, 0, unknowns=at_origin(sign))
    assert fnl.solve(problem, curved_disk(4)).unknowns[lam] == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize(("depth", "truth"), [(-1.0495, 2), (-2.5947, 3.76184), (-5.1291, 2)])
def test_gelfands_branch_before_at_and_beyond_its_fold(depth, truth):
    problem = fnl.Problem(M.det(), lam * sp.exp(-u), 0, unknowns=at_origin(depth))
    assert fnl.solve(problem, curved_disk(4)).unknowns[lam] == pytest.approx(truth, rel=1e-3)


@by_both_methods
def test_a_solver_follows_bratus_branch_past_its_fold(method):
    solver = fnl.Solver(bratu_fold.problem, bratu_fold.mesh(), method=method)
    values = [solver.solve({"height": h}).unknowns[lam] for h in (1, 1.39166, 2)]
    assert values[1] == pytest.approx(6.80812, rel=1e-4) and values[1] == max(values)


@by_both_methods
def test_an_ergodic_constant(method):
    drift, waves = p + sp.Matrix([1.5, 0.5]), sum(sp.cos(2 * sp.pi * axis) for axis in x)
    F = -M.trace() / 10 + drift.dot(drift) / 2 + waves
    problem = fnl.Problem(F, lam, unknowns={lam: fnl.integral(u)})
    solution = fnl.solve(problem, fd.PeriodicUnitSquareMesh(20, 20), method=method)
    assert solution.unknowns[lam] == pytest.approx(1.68769, rel=1e-3)
    assert solution.compatibility_shift is None and abs(fd.assemble(solution.u * fd.dx)) < 1e-12


@pytest.mark.parametrize("length", [1e-4, 1, 1e4])
def test_an_eigenvalue_in_any_units(length):
    problem = fnl.Problem(M1[0] + lam * u1, 0, 0, unknowns={lam: fnl.integral(u1**2) - 1})
    solution = fnl.solve(problem, fd.IntervalMesh(20, length))
    assert solution.unknowns[lam] == pytest.approx((np.pi / length) ** 2, rel=1e-5)
    assert solution.at(length / 2) == pytest.approx((2 / length) ** 0.5, rel=1e-4)


@on_a_coarse_mesh
def test_the_principal_eigenvalue_is_found_where_the_start_suggests_another():
    # A deep well holds the ground state, which is a Gaussian far from the middle.
    F = M1[0] + (lam - 1e4 * (x1[0] - 0.6) ** 2) * u1
    problem = fnl.Problem(F, 0, 0, unknowns={lam: fnl.integral(u1**2) - 1})
    assert fnl.solve(problem, fd.IntervalMesh(200, -1, 1.5)).unknowns[lam] == pytest.approx(
        100, 1e-4
    )
    problem = fnl.Problem(M.trace() + lam * u, 0, 0, unknowns={lam: fnl.integral(u) - 1})
    assert fnl.solve(problem, l_shape(16)).unknowns[lam] == pytest.approx(9.63972, rel=5e-3)


def test_a_start_and_a_guess_give_a_higher_eigenvalue():
    slope = {lam: fnl.value_at(p1[0], 0) - 1}
    problem = fnl.Problem(M1[0] + lam * u1, 0, 0, parameters={lam: 35}, unknowns=slope)
    solution = fnl.solve(
        problem, fd.UnitIntervalMesh(40), initial_guess=sp.sin(2 * sp.pi * x1[0]) / 5
    )
    assert solution.unknowns[lam] == pytest.approx(4 * np.pi**2, rel=1e-4)


@by_both_methods
@pytest.mark.parametrize("preset", ["fieldsplit", "direct"])
def test_unknowns_in_the_equation_and_in_both_kinds_of_boundary_data(method, preset):
    # u = 1 + 2x + 3x², and any two of its three numbers would leave the third free.
    b, c = sp.symbols("b c")
    unknowns = {
        a: fnl.value_at(u1, 0.5) - 2.75,
        b: fnl.integral(u1) - 3,
        c: sp.Eq(fnl.value_at(u1**3, 1), 216),
    }
    problem = fnl.Problem(a * M1[0], 12, {1: b**3}, boundary={2: fnl.Neumann(c)}, unknowns=unknowns)
    solution = fnl.solve(problem, fd.UnitIntervalMesh(8), method=method, preset=preset)
    assert [solution.unknowns[s] for s in (a, b, c)] == pytest.approx([2, 1, 8], rel=1e-7)


def test_an_obstacle_is_raised_until_the_volume_is_right():
    # The string is the parabola (|x| − 1/2)² above the level a = −1/4 beside its contact.
    F, volume = sp.Min(2 - M1[0], u1 - a), sp.Eq(fnl.integral(u1), -0.5 + 1 / 12)
    problem = fnl.Problem(F, 0, 0, parameters={a: -0.1}, unknowns={a: volume})
    assert fnl.solve(problem, fd.IntervalMesh(64, -1, 1)).unknowns[a] == pytest.approx(-0.25, 1e-3)


def test_a_users_unknown_beside_the_compatibility_shift():
    condition = {a: fnl.integral(p1[0] ** 2) - 2 * sp.pi**2}
    F = M1[0] + a * sp.pi**2 * sp.cos(sp.pi * x1[0])
    problem = fnl.Problem(F, boundary=fnl.Neumann(0), unknowns=condition)
    solution = fnl.solve(problem, fd.UnitIntervalMesh(16))
    assert (
        solution.unknowns[a] == pytest.approx(2, 1e-4) and abs(solution.compatibility_shift) < 1e-6
    )


def test_adapt_and_saved_files_keep_the_unknowns(tmp_path):
    problem = fnl.Problem(M.trace(), a, 0, unknowns={a: fnl.value_at(u, CENTRE) - 3 * POISSON})
    solution = fnl.adapt(problem, fd.UnitSquareMesh(4, 4), max_dofs=400)
    solution.save(tmp_path / "saved.h5")
    assert (
        fnl.load(tmp_path / "saved.h5").unknowns[a]
        == solution.unknowns[a]
        == pytest.approx(3, 5e-3)
    )


@pytest.mark.parametrize(
    ("rhs", "unknowns", "message"),
    [
        (1, lambda: {a: fnl.integral(u)}, "Nothing fixes the unknown a"),
        (a, lambda: {a: sp.S.One}, "Nothing fixes a"),
        (a, lambda: {a: u - 1}, "no unknown, value_at or integral"),
        (a, lambda: {a: fnl.integral(u) - u}, "u only inside"),
        (a, lambda: {a: fnl.value_at(u, [0, 0]) - 1}, "Nothing fixes the unknown a"),
        (a * (x[0] - 0.5), lambda: {a: fnl.integral(u)}, "Nothing fixes the unknown a"),
        (a + lam, lambda: {a: fnl.integral(u) - 1, lam: fnl.value_at(u, CENTRE)}, "Nothing fixes"),
        (a, lambda: {a: fnl.value_at(u, [2, 2]) - 1}, "outside the mesh"),
        (a, lambda: {a: fnl.value_at(u, 0.5) - 1}, "2 coordinates"),
        (a, lambda: {a: fnl.integral(M[0, 0])}, "cannot depend on M00"),
        (a, lambda: {a: fnl.integral(u) == 1}, "sympy.Eq"),
        (fnl.integral(u), dict, "only in the conditions"),
    ],
)
def test_bad_unknowns_are_refused(rhs, unknowns, message):
    with pytest.raises(fnl.ProblemError, match=message):
        fnl.solve(fnl.Problem(M.trace(), rhs, 0, unknowns=unknowns()), fd.UnitSquareMesh(4, 4))


def test_a_condition_that_cannot_be_met_is_named():
    problem = fnl.Problem(M1[0], a, 0, unknowns={a: fnl.integral(u1**2) + 1})
    with pytest.raises((fnl.ConvergenceError, fnl.ProblemError), match="condition"):
        fnl.solve(problem, fd.UnitIntervalMesh(8))


def test_evolve_takes_no_unknowns():
    problem = fnl.Problem(fnl.time_variables()[1] - M1[0], a, 0, unknowns={a: fnl.integral(u1)})
    with pytest.raises(fnl.ProblemError, match="evolve cannot take the unknown a"):
        fnl.evolve(problem, fd.UnitIntervalMesh(8), (0, 1), 0)


def test_an_unknown_keeps_the_sign_that_its_symbol_has():
    q = sp.Symbol("q", positive=True)
    problem = fnl.Problem(M1[0], q, 0, unknowns={q: fnl.value_at(u1, 0.5) - 1})
    with pytest.raises(fnl.ConvergenceError, match="positive symbol, but takes the value -8"):
        fnl.solve(problem, fd.UnitIntervalMesh(8))


WELLS = 1e5 * ((x1[0] - 0.5) ** 2 - 0.09) ** 2 + 100 * x1[0]


@pytest.mark.parametrize("condition", [fnl.value_at(u1, 0.2) - 1, fnl.integral(u1**2) - 1])
@pytest.mark.parametrize("kind", ["insulated", "drift", "two wells"])
def test_a_principal_eigenvalue_that_a_bump_does_not_lead_to(kind, condition):
    grid = np.linspace(0, 1, 4001)[1:-1]
    diagonal = 2 * 4000**2 + sp.lambdify(x1[0], WELLS)(grid)
    (in_wells,) = eigvalsh_tridiagonal(diagonal, -(4000.0**2) + 0 * grid[1:], "i", (0, 0))
    term, sides, wanted = {
        "insulated": (0, {"boundary": fnl.Neumann(0)}, 0),
        "drift": (40 * p1[0], {"dirichlet": 0}, 400 + np.pi**2),
        "two wells": (-WELLS * u1, {"dirichlet": 0}, in_wells),
    }[kind]
    problem = fnl.Problem(M1[0] + term + lam * u1, 0, unknowns={lam: condition}, **sides)
    found = fnl.solve(problem, fd.UnitIntervalMesh(128)).unknowns[lam]
    assert found == pytest.approx(wanted, rel=1e-5, abs=1e-8)
