"""A monotone Solution has everything that another has."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    get_working_tape,
    pause_annotation,
    taylor_test,
)

import fnlsolve as fnl
from fnlsolve.cli.main import main
from problems import bratu_fold, obstacle_membrane
from tests.schemes.monotone.support import SLOPE, error, solve, unwarned
from tests.support import BOWL, CENTRE, M, on_a_coarse_mesh, p, u, x

X, Y = x
(M1,), (p1,), u1, (z,) = fnl.variables(1)
a, lam = sp.symbols("a lam")


def unit(n):
    return fd.UnitSquareMesh(n, n)


def test_gradient_hessian_pictures_and_files(tmp_path):
    solution = solve(fnl.Problem(M.det(), exact=X**2 + X * Y + Y**2), unit(4))
    assert solution.method == "monotone" and solution.convexity.convex and solution.ellipticity > 0
    assert solution.hessian.at(CENTRE) == pytest.approx(np.array([[2, 1], [1, 2]]), abs=1e-4)
    assert solution.gradient.at(CENTRE) == pytest.approx([1.5, 1.5], abs=1e-4)
    solution.plot(tmp_path / "u.png")
    solution.save(tmp_path / "u.h5")
    loaded = fnl.load(tmp_path / "u.h5")
    assert loaded.method == "monotone" and loaded.history == solution.history
    assert solve(solution.problem, loaded.mesh, initial_guess=loaded).newton_iterations <= 2


def test_the_command_line(tmp_path, capsys):
    assert (
        main(["solve", "eikonal", "--method", "monotone", "-n", "16", "--output", str(tmp_path)])
        == 0
    )
    assert "Solution by monotone" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("operator", "sides", "value"),
    [
        (M.trace(), {"dirichlet": 0}, 2 * np.pi**2),
        (M.trace() + 8 * p[0], {"dirichlet": 0}, 2 * np.pi**2 + 16),
        (M.trace(), {"dirichlet": {1: 0}, "boundary": fnl.Neumann(0)}, np.pi**2 / 4),
        (M.trace() - 3 * u, {"boundary": fnl.Neumann(0)}, 3),
    ],
)
def test_principal_eigenvalues(operator, sides, value):
    problem = fnl.Problem(operator + lam * u, unknowns={lam: fnl.integral(u**2) - 1}, **sides)
    solution = solve(problem, unit(16))
    assert solution.unknowns[lam] == pytest.approx(value, rel=3e-3)
    assert solution.u.dat.data_ro.min() > -1e-9


def test_a_fold():
    assert solve(bratu_fold.problem, bratu_fold.mesh(16)).unknowns["lam"] == pytest.approx(
        6.808, abs=0.005
    )


def test_an_effective_hamiltonian():
    # Below a critical slope, the constant of the cell problem is the greatest potential.
    F = (p1 + 0.3) ** 2 / 2 + sp.cos(2 * sp.pi * z) - lam
    problem = fnl.Problem(F, unknowns={lam: fnl.integral(u1)})
    assert solve(problem, fd.PeriodicUnitIntervalMesh(50)).unknowns[lam] == pytest.approx(
        1, abs=1e-3
    )


DIFFERENTIATED = {
    "coefficients": fnl.Problem(
        M.trace() + a * M[0, 1] + a**2 * p[0], a, a * X, parameters={a: 0.7}
    ),
    "Monge–Ampère": fnl.Problem(M.det(), 1 + a * X, a * BOWL, parameters={a: 1.5}),
    "a speed": fnl.Problem(
        (1 + a * X) * SLOPE, 1, {fnl.Point(0.3, 0.2): a}, boundary=fnl.Free(), parameters={a: 1}
    ),
    "a slope": fnl.Problem(
        M.trace() - u,
        0,
        boundary=fnl.Oblique(p.dot(x - sp.Matrix(CENTRE)) - a**2),
        parameters={a: 2},
    ),
    "an obstacle": fnl.Problem(sp.Min(9 - M.trace(), u + a / 4), 0, 0, parameters={a: 1}),
    "an unknown": fnl.Problem(
        M.trace(),
        lam * (1 + a * X),
        0,
        unknowns={lam: fnl.value_at(u, CENTRE) - a},
        parameters={a: 1},
    ),
}


@pytest.mark.parametrize("name", DIFFERENTIATED)
def test_derivatives_agree_with_finite_differences(name):
    problem, mesh = DIFFERENTIATED[name], unit(10)
    up, down = (
        unwarned(
            solve, problem.with_parameters({a: problem.parameters[a] + step}), mesh
        ).u.dat.data_ro
        for step in (1e-3, -1e-3)
    )
    difference = (up - down) / 2e-3
    derivative = unwarned(solve, problem, mesh).derivative(a).dat.data_ro
    assert derivative == pytest.approx(difference, abs=5e-3 * np.abs(difference).max())


@pytest.mark.parametrize(
    "F", [M.trace() / 3 + sp.sin(2 * p[0]) + a * X, M.trace() / 20 - p.dot(p) / 2 + a * X - u]
)
def test_a_derivative_follows_the_policies(F):
    def at(value):
        return unwarned(solve, fnl.Problem(F, 0, 0, parameters={a: value}), unit(6))

    difference = (at(2.001).u.dat.data_ro - at(1.999).u.dat.data_ro) / 2e-3
    miss = np.abs(at(2).derivative(a).dat.data_ro - difference).mean()
    assert miss < 1e-3 * np.abs(difference).mean()


@pytest.mark.parametrize(("family", "degree"), [("CG", 1), ("DG", 0), ("R", 0)])
def test_the_tape(family, degree):
    mesh = unit(5)
    space = fd.FunctionSpace(mesh, family, degree)
    field, change = fd.Function(space).assign(1), fd.Function(space)
    change.dat.data[:] = np.random.default_rng(0).random(len(change.dat.data))
    problem = fnl.Problem(
        a * M.trace() - u**3 + lam,
        a**2,
        a * X,
        parameters={a: field},
        unknowns={lam: fnl.integral(u) - 1},
    )
    get_working_tape().clear_tape()
    continue_annotation()
    try:
        solution = solve(problem, mesh)
        J = (
            fd.assemble((solution.u**2 + solution.hessian[0, 1] ** 2 / 100) * fd.dx)
            + solution.unknowns[lam]
        )
        functional = ReducedFunctional(J, Control(field))
    finally:
        pause_annotation()
    assert taylor_test(functional, field, change) > 1.9
    get_working_tape().clear_tape()


def test_a_solver_starts_from_its_last_solution():
    solver = fnl.Solver(
        fnl.Problem(SLOPE, 1 + a * X, 0, parameters={a: 0}), unit(16), method="monotone"
    )
    first, second = solver.solve(), solver.solve({a: 0.01})
    assert first.at(CENTRE) < second.at(CENTRE) < 1.01 * first.at(CENTRE)


@on_a_coarse_mesh
def test_the_error_estimate_is_near_the_error():
    problem = fnl.Problem(SLOPE, 1, {fnl.Point(0.3, 0.2): 0}, boundary=fnl.Free())
    solution = solve(problem, unit(12))
    truth = error(solution, lambda a, b: np.hypot(a - 0.3, b - 0.2))
    assert 0.5 * truth < solution.estimate_error().max < 2 * truth


def test_adapt_spends_its_unknowns_well():
    problem = obstacle_membrane.problem
    solution = fnl.adapt(problem, obstacle_membrane.mesh(4), max_dofs=3000, method="monotone")
    assert (
        solution.method == "monotone" and solution.errors().l2 < solution.levels[0].errors.l2 / 10
    )


def test_adapt_to_an_accuracy():
    solution = fnl.adapt(
        fnl.Problem(sp.Abs(p1), 1 + z, 0), fd.UnitIntervalMesh(4), accuracy=2e-3, method="monotone"
    )
    assert (
        error(solution, lambda s: np.minimum(s + s * s / 2, 1.5 - s - s * s / 2)) < 2 * 2e-3 * 0.75
    )
