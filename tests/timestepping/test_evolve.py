import gc
import importlib

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from PIL import Image

import fnlsolve as fnl
from fnlsolve.cli.main import main
from fnlsolve.schemes.interface import State
from fnlsolve.solvers.nonlinear import NonlinearSolver
from problems import american_put, uncertain_volatility
from tests.support import METHODS, M, distance, on_a_coarse_mesh, p, u, x

t, u_t = fnl.time_variables()
(M1,), (p1,), u1, (X,) = fnl.variables(1)
HEAT = fnl.Problem(u_t - M1, 0, exact=sp.sin(sp.pi * X) * sp.exp(-(sp.pi**2) * t))
# The elements hold these exactly, so only the error in time is left.
BOWL, SADDLE = 1 + x.dot(x) + x[0] * x[1] / 2, x[0] ** 2 - x[1] ** 2 + x[0] * x[1]
theta = sp.Symbol("theta")


def line(n=16):
    return fd.UnitIntervalMesh(n)


def test_the_american_put_and_its_exercise_boundary():
    case = american_put
    result = fnl.evolve(case.problem, case.mesh(), case.span, case.initial, times=[0.9, 0.5, 0])
    assert result.final.at(100) == pytest.approx(6.0903, abs=1e-3)
    below_strike = fd.conditional(result.final.mesh.coordinates[0] < 100, 1, 0)
    edges = [fd.assemble(s.contact * below_strike * fd.dx) for s in result.solutions]
    assert edges[0] > edges[1] > edges[2] and edges[2] == pytest.approx(81, abs=1.5)


@pytest.mark.parametrize(("side", "price"), [(-1, 2.2977), (1, 4.8815)])
def test_uncertain_volatility(side, price):
    case = uncertain_volatility
    result = fnl.evolve(
        case.problem.with_parameters({"side": side}), case.mesh(), case.span, case.initial
    )
    assert result.final.at(100) == pytest.approx(price, abs=1e-3)


@pytest.mark.parametrize(
    ("F", "exact", "method"),
    [
        (u_t - sp.log(M.det()), BOWL * sp.exp(t), METHODS[0]),
        (-u_t * M.det(), BOWL * sp.exp(-t), METHODS[1]),
        (u_t - fnl.pucci_plus(M, 1, 3), SADDLE * sp.exp(-t), METHODS[1]),
        (
            fnl.sup(M.trace() + theta * p[0] - theta**2 - u_t, (theta, -1, 1)),
            SADDLE * sp.exp(t),
            METHODS[0],
        ),
    ],
    ids=["log det", "u_t det", "Pucci", "Bellman"],
)
def test_order_two_in_time(F, exact, method):
    problem, mesh = fnl.Problem(F, exact=exact), fd.UnitSquareMesh(4, 4)
    coarse, fine = (fnl.evolve(problem, mesh, (0, 1), steps=n, method=method) for n in (12, 24))
    assert np.log2(coarse.final.errors().l2 / fine.final.errors().l2) == pytest.approx(2, abs=0.1)
    assert fine.steps == 24 and fine.final.errors().l2 < 1e-3


def test_the_steady_orders_in_space():
    # The formulas are exact for a solution that is linear in time.
    problem = fnl.Problem(u_t - sp.log(M.det()), exact=(1 + t) * sp.exp(x.dot(x) / 2))
    coarse, fine = (
        fnl.evolve(problem, fd.UnitSquareMesh(n, n), (0, 1), steps=4).final.errors()
        for n in (8, 16)
    )
    assert coarse.l2 / fine.l2 > 2**2.85 and coarse.h1 / fine.h1 > 2**1.9


@pytest.mark.parametrize(
    ("diffusion", "history", "tolerance"),
    [
        (0.01, sp.exp(t), 1e-3),
        (0.01, sp.exp(t), 1e-6),
        (1, sp.cos(3 * t), 1e-3),
        (1, sp.cos(3 * t), 1e-5),
    ],
)
def test_the_error_follows_the_tolerance(diffusion, history, tolerance):
    problem = fnl.Problem(u_t - diffusion * M1, exact=(1 + X**2) * history)
    run = fnl.evolve(problem, line(8), (0, 1), tolerance=tolerance)
    assert run.final.errors().max < 2 * tolerance * np.abs(run.final.u.dat.data_ro).max()
    # Diffusion may leave the error far below that, but not at the price of many steps.
    assert run.steps < 10 * tolerance ** (-1 / 6)


@pytest.mark.parametrize(
    ("name", "n", "bound"),
    [
        ("parabolic_monge_ampere", 8, 1e-3),
        ("parabolic_determinant", 8, 2e-4),
        ("curvature_flow", 8, 1e-3),
        ("parabolic_bellman", 4, 8e-3),
    ],
)
def test_the_catalogue(name, n, bound):
    case = importlib.import_module(f"problems.{name}")
    final = fnl.evolve(case.problem, case.mesh(n), case.span, tolerance=1e-3).final
    assert final.errors().l2 < bound and len(final.controls) == 2 * (name == "parabolic_bellman")


def test_a_long_run_reaches_the_steady_solution():
    F, mesh, sides = fnl.pucci_plus(M, 1, 3) + 1, fd.UnitSquareMesh(8, 8), {2: fnl.Neumann(0)}
    problem, steady = (fnl.Problem(G, 0, x[1], boundary=sides) for G in (u_t - F, F))
    # The default filter depends a little on the way to the solution.
    result = fnl.evolve(problem, mesh, (0, 100), 0, tolerance=1e-3, smoothing=0)
    assert distance(result.final, fnl.solve(steady, mesh, smoothing=0)) < 1e-7
    assert result.steps < 200


@pytest.mark.parametrize("steps", [None, 10])
def test_data_that_jump_give_no_oscillation(steps):
    problem, box = (
        fnl.Problem(u_t - sp.Max(M1, M1 / 4), 0, 0),
        sp.Piecewise((1, abs(X - 0.5) < 0.2), (0, True)),
    )
    result = fnl.evolve(
        problem, line(100), (0, 0.01), box, times=[0.002, 0.003, 0.01], steps=steps, tolerance=1e-3
    )
    for solution in result.solutions:
        values = solution.at(np.linspace(0, 0.5, 201))
        assert values.min() > -1e-3 and values.max() < 1.002 and np.diff(values).min() > -1e-3


def test_boundary_data_that_switch_on():
    problem, k = fnl.Problem(u_t - M1, 0, sp.Heaviside(t - 0.43)), np.arange(1, 99, 2) * np.pi
    series = 1 - np.sum(4 / k * np.sin(k / 2) * np.exp(-0.07 * k * k))
    assert fnl.evolve(problem, line(32), (0, 0.5), 0, tolerance=1e-3).final.at(
        0.5
    ) == pytest.approx(series, abs=2e-3)


def test_periodic_and_robin_conditions_and_a_written_derivative():
    wave = sp.sin(2 * sp.pi * (X - t)) * sp.exp(-0.04 * sp.pi**2 * t)
    problem = fnl.Problem(sp.Derivative(u1, t) + p1 - M1 / 100, 0, exact=wave)
    assert fnl.evolve(problem, fd.PeriodicUnitIntervalMesh(32), (0, 0.2)).final.errors().max < 1e-3
    cooling = fnl.Problem(u_t - M1, 0, boundary={1: fnl.Neumann(0), 2: fnl.Neumann(3 + 2 * t - u1)})
    assert fnl.evolve(cooling, line(), (0, 1), X**2, steps=3).final.at(0.5) == pytest.approx(2.25)


def test_times_between_equal_steps():
    result = fnl.evolve(HEAT, line(), (0, 0.1), times=[0.1, 0, 0.033], steps=40)
    assert result.times == [s.time for s in result.solutions] == [0, 0.033, 0.1]
    assert result.steps == 40 and max(s.errors().max for s in result.solutions) < 1e-3


def test_saved_times_restart_the_run(tmp_path):
    whole = fnl.evolve(HEAT, line(), (0, 0.1), times=[0.04, 0.1], output=tmp_path)
    saved = fnl.load(tmp_path / "t_0.04.h5")
    rest = fnl.evolve(HEAT, saved.mesh, (saved.time, 0.1), saved)
    assert rest.final.at(0.3) == pytest.approx(whole.final.at(0.3), abs=5e-5)


def test_a_blow_up_gives_its_time_and_the_results_so_far(tmp_path):
    problem = fnl.Problem(u_t - M1 - u1**2, boundary=fnl.Neumann(0))
    with pytest.raises(fnl.ConvergenceError, match=r"t = 0\.99.*blows up") as caught:
        fnl.evolve(problem, line(4), (0, 2), 1, times=[0.5, 1.5], tolerance=1e-3, output=tmp_path)
    results = caught.value.evolution
    assert results.times == [0.5] and results.solutions[0].at(0.3) == pytest.approx(2, rel=3e-3)
    assert results.final.time == caught.value.time and len(list(tmp_path.glob("*.h5"))) == 2


def test_the_estimate_and_the_screen_see_the_whole_run():
    final = fnl.evolve(HEAT, line(8), (0, 0.1), steps=5).final
    assert final.estimate_error().l2 == pytest.approx(final.errors().l2, rel=0.5)
    waves = fnl.Problem(u_t - M1, exact=t * sp.sin(40 * X))
    with pytest.warns(fnl.AccuracyWarning, match="probably"):
        fnl.evolve(waves, line(6), (0, 1), steps=4)


def test_steps_leave_nothing_behind(monkeypatch):
    counts, step = [], importlib.import_module("fnlsolve.timestepping.stepper").Stepper.step

    def counting(stepper, past, order, time, *rest):
        if round(time * 600, 6) in (20, 60):
            gc.collect()
            counts.append(
                sum(issubclass(type(thing), State | fd.Function) for thing in gc.get_objects())
            )
        return step(stepper, past, order, time, *rest)

    monkeypatch.setattr("fnlsolve.timestepping.stepper.Stepper.step", counting)
    fnl.evolve(HEAT, line(), (0, 0.1), steps=60)
    assert counts[1] <= counts[0]


@pytest.mark.parametrize(
    ("problem", "arguments", "cause"),
    [
        (HEAT, {"span": (1, 0)}, "reverse the span"),
        (fnl.Problem(sp.Max(u_t + M1, X - u1), 0, X), {"initial": X}, "reverse the span"),
        (fnl.Problem(u_t + u1**2 * M1, 1, t), {"initial": 0}, "reverse the span"),
        (fnl.Problem(M1, t, 0), {"initial": 0}, "no time derivative"),
        (fnl.Problem(u_t - M1, 1, 0), {}, "initial data"),
        (HEAT, {"initial": 1 / X}, "initial is not finite"),
        (HEAT, {"span": (1, 1)}, "two different times"),
        (HEAT, {"span": 1}, "list of finite numbers"),
        (HEAT, {"times": [2]}, "outside the span"),
        (HEAT, {"steps": 0}, "steps must"),
        (HEAT, {"tolerance": 0}, "tolerance must"),
        (HEAT, {"initial_guess": 0}, "initial="),
        (
            fnl.Problem(u_t - M1, sp.sqrt(0.5 - t), 0),
            {"initial": 0, "steps": 4},
            "t = 0.5.*not finite",
        ),
    ],
)
def test_refusals(problem, arguments, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.evolve(problem, line(), **{"span": (0, 1)} | arguments)


def test_solve_refuses_time():
    for problem in (HEAT, fnl.Problem(M1, t, 0)):
        with pytest.raises(fnl.ProblemError, match="evolve"):
            fnl.solve(problem, line())
    with pytest.raises(fnl.ProblemError, match="cannot depend on u_t"):
        fnl.Problem(u_t - M.trace(), 0, boundary=fnl.Neumann(u_t - u))


def test_the_command_writes_everything_and_restarts(tmp_path, capsys):
    command = [
        "evolve",
        "parabolic_monge_ampere",
        "-n",
        "4",
        "--output",
        str(tmp_path),
        "--steps",
        "4",
    ]
    assert main([*command, "--frames", "2", "--gif", "--vtk"]) == 0
    assert Image.open(tmp_path / "parabolic_monge_ampere.gif").n_frames == 3
    assert (tmp_path / "parabolic_monge_ampere_times.pvd").read_text().count("timestep") == 3
    assert (tmp_path / "parabolic_monge_ampere_times.png").exists()
    assert main([*command, "--restart", str(tmp_path / "t_0.5.h5"), "--frames", "4"]) == 0
    assert fnl.load(tmp_path / "t_0.75.h5").errors().l2 < 0.01
    assert main(["solve", "american_put"]) == 2 and "evolve" in capsys.readouterr().err


def test_diffusion_that_dies_out():
    porous, mesh = fnl.Problem(u_t - 2 * u1 * M1 - 2 * p1**2, 0, 0), fd.IntervalMesh(100, -6, 6)
    final = fnl.evolve(porous, mesh, (1, 1.3), sp.Max(1 - X**2 / 12, 0), tolerance=1e-3).final
    assert final.at(1) == pytest.approx(1.3 ** (-1 / 3) * (1 - 1.3 ** (-2 / 3) / 12), abs=1e-3)


@on_a_coarse_mesh
def test_a_convected_jump_neither_oscillates_nor_stalls():
    problem, box = (
        fnl.Problem(u_t + p1 - 1e-4 * M1, 0, 0),
        sp.Piecewise((1, abs(X - 0.25) < 0.1), (0, True)),
    )
    result = fnl.evolve(problem, line(100), (0, 0.2), box, tolerance=1e-3)
    values = result.final.u.dat.data_ro
    assert (
        result.steps < 500
        and values.min() > -0.01
        and result.final.at(0.45) == pytest.approx(1, abs=0.01)
    )


@pytest.mark.parametrize(
    "F", [u_t - (1 + X) * M1 + u1, sp.Min(u_t - M1 - p1**2, u1 - 0.2 + 9 * (X - 0.5) ** 2)]
)
def test_a_kept_jacobian_changes_far_less_than_the_step_does(F, monkeypatch):
    problem, solves, solve = fnl.Problem(F, 0, sp.sin(3 * t) * X), [], NonlinearSolver.solve

    def final(steps, **options):
        return fnl.evolve(problem, line(20), (0, 1), X * (1 - X), steps=steps, **options).final

    whole, finer = (final(steps, preset="direct") for steps in (60, 120))
    monkeypatch.setattr(NonlinearSolver, "solve", lambda *a: solves.append(1) or solve(*a))
    assert distance(final(60), whole) < 0.01 * distance(whole, finer) and len(solves) < 15


def test_a_brief_loss_of_parabolicity_is_seen_between_the_whole_solves():
    diffusion = 1 - 2 * sp.exp(-(((t - 0.71) / 0.015) ** 2))
    with pytest.raises((fnl.ConvergenceError, fnl.ProblemError), match="parabolic|elliptic"):
        fnl.evolve(fnl.Problem(u_t - diffusion * M1, 1, 0), line(4), (0, 1), 0, steps=100)
