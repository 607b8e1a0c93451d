import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation

import fnlsolve as fnl
from problems import entry_and_exit, regime_put, two_incomes
from tests.support import BOWL, WAVE, M, p, perturbed, u, x

(M1,), (p1,), u1, (z,) = fnl.variables(1)
t, u_t = fnl.time_variables()
a, b, k = sp.symbols("a b k")
by_both_schemes = pytest.mark.parametrize("method", ["auto", "monotone"])


def pair(**parameters):
    """Its solutions are 2 ∓ cosh(√(2k) (x − ½)) / cosh √(k/2)."""
    return fnl.System(
        {
            a: fnl.Problem(M1 + k * (b - u1), 0, 1, parameters={k: 2} | parameters),
            b: fnl.Problem(M1 + k * (a - u1), 0, 3, parameters={k: 2} | parameters),
        }
    )


@by_both_schemes
def test_two_incomes(method):
    solutions = fnl.solve(two_incomes.problem, two_incomes.mesh(), method=method)
    assert [each.at(0) for each in solutions.values()] == pytest.approx([-135.21, -133.53], 1e-3)
    assert solutions["low"].newton_iterations < 12  # Solving them in turn takes 89 sweeps.


@by_both_schemes
def test_entry_and_exit(method):
    idle, active = fnl.solve(entry_and_exit.problem, entry_and_exit.mesh(), method=method).values()
    assert idle.newton_iterations < 45  # One node a step would take 110.
    assert [idle.at(1), active.at(1)] == pytest.approx([4.69804, 5.08179], rel=1e-4)
    assert fd.assemble(idle.contact * fd.dx) == pytest.approx(4 - 1.6392, abs=0.01)
    assert fd.assemble(active.contact * fd.dx) == pytest.approx(0.6806, abs=0.01)


def test_a_put_in_two_regimes(tmp_path):
    problem, mesh, initial = regime_put.problem, regime_put.mesh(200), regime_put.initial
    run = fnl.evolve(problem, mesh, (1, 0), initial, times=[0.5, 0], output=tmp_path)
    assert list(run.at(100, 0).values()) == pytest.approx([6.33813, 9.49298], rel=1e-4)
    assert run["wild"].final is run.final[regime_put.wild] and run.solutions[0].time == 0.5
    again = fnl.evolve(problem, mesh, (0.5, 0), fnl.load(tmp_path / "t_0.5.h5"))
    assert again.final["calm"].at(100) == pytest.approx(6.33813, rel=2e-4)
    assert len(run.plot().axes) >= 2


@pytest.mark.parametrize("method", ["fnfem", "newton-nvfem"])
def test_the_order_with_coupled_gradients_and_a_determinant(method):
    system = fnl.System(
        {
            a: fnl.Problem(M.det() - sp.exp(b / 4), exact=BOWL),
            b: fnl.Problem(M.trace() + sp.Derivative(a, x[0]) * p[1] + a * u / 4, exact=WAVE),
        }
    )
    coarse, fine = (fnl.solve(system, perturbed(n), method=method) for n in (6, 12))
    for symbol in system:
        errors = coarse[symbol].errors(), fine[symbol].errors()
        assert errors[1].l2 < 6e-5 and np.log2(errors[0].l2 / errors[1].l2) > 2.7
    assert fine[a].newton_iterations <= 5


def test_coupled_gradients_in_time():
    """Without the coupling, a = b = e⁻ᵗ sin x. With it, that profile travels."""
    wave = sp.exp(-t) * sp.sin(z + t)
    system = fnl.System(
        {
            a: fnl.Problem(u_t - M1 - sp.Derivative(b, z), 0, wave),
            b: fnl.Problem(u_t - M1 - sp.Derivative(a, z), 0, wave),
        }
    )
    final = fnl.evolve(system, fd.IntervalMesh(24, 3), (0, 1), sp.sin(z)).final
    assert final[a].at(1) == pytest.approx(np.exp(-1) * np.sin(2), rel=1e-3)
    with pytest.raises(fnl.ProblemError, match="gradient of another unknown"):
        fnl.evolve(system, _line(), (0, 1), sp.sin(z), method="monotone")


def test_a_path_follows_a_drift_that_another_unknown_sets():
    steered = fnl.Problem(M1 / 100 + (b - z) * p1 - u1, -z + 2 * z**2, boundary=fnl.Neumann(0))
    solutions = fnl.solve(fnl.System({a: steered, b: fnl.Problem(M1, 0, 0.7)}), _line())
    assert solutions[a].path([0.1])[-1] == pytest.approx(0.7, abs=0.01)
    with pytest.raises(fnl.ProblemError, match="negative rate"):
        solutions.distribution()


def test_names_are_drawn_as_they_are(tmp_path):
    first, second = sp.Symbol("in_$"), sp.Symbol(r"$\nonsense^$")
    pairs = (first, second), (second, first)
    system = fnl.System({own: fnl.Problem(u_t - M1 + u1 - other, 1, 0) for own, other in pairs})
    run = fnl.evolve(system, _line(), (0, 1), 0, steps=2)
    assert run.plot(tmp_path / "run.png").axes[0].get_title().startswith(r"in_\$")
    assert len(run.final.plot(tmp_path / "final.png").axes[0].get_legend().texts) == 2


@by_both_schemes
def test_coupling_through_boundary_data(method):
    system = fnl.System(
        {
            a: fnl.Problem(M1, 0, {1: 0}, boundary={2: fnl.Neumann(2 * (b - u1))}),
            b: fnl.Problem(M1, 0, {1: 6, 2: 1 + a / 2}),
        }
    )
    solutions = fnl.solve(system, fd.UnitIntervalMesh(4), method=method)
    assert [solutions[a].at(1), solutions[b].at(1)] == pytest.approx([1, 1.5], abs=1e-7)


def test_a_solver_keeps_its_parameters():
    solver = fnl.Solver(pair(), fd.UnitIntervalMesh(32))
    first, second = solver.solve(), solver.solve({"k": 8})
    for solutions, rate in (first, 2), (second, 8), (solver.solve(), 8):
        assert solutions[a].at(0.5) == pytest.approx(2 - 1 / np.cosh((rate / 2) ** 0.5), rel=1e-5)
    with pytest.raises(fnl.ProblemError, match="no parameter kk"):
        solver.solve({"kk": 1})


def test_the_estimate_of_the_error():
    solution = fnl.solve(pair(), fd.UnitIntervalMesh(6))[b]
    error = solution.errors(2 + sp.cosh(2 * z - 1) / sp.cosh(1)).l2
    assert solution.estimate_error().l2 == pytest.approx(error, rel=0.2)


def test_a_switch_in_one_equation_and_an_unknown_that_starts_at_zero():
    pulse = sp.Piecewise((100, (t > 0.5) & (t < 0.51)), (0, True))
    system = fnl.System(
        {
            a: fnl.Problem(u_t - M1 - 1e-4 * b, boundary=fnl.Neumann(0)),
            b: fnl.Problem(u_t - M1 - pulse, boundary=fnl.Neumann(0)),
        }
    )
    final = fnl.evolve(system, fd.UnitIntervalMesh(4), (0, 1), 0).final
    assert [final[a].at(0.5), final[b].at(0.5)] == pytest.approx([0.495e-4, 1], rel=1e-3)


def test_saving_drawing_and_exporting(tmp_path):
    solutions = fnl.solve(entry_and_exit.problem, entry_and_exit.mesh(40))
    solutions.save(tmp_path / "both.h5")
    loaded = fnl.load(tmp_path / "both.h5")
    for symbol, solution in solutions.items():
        assert loaded[symbol].at(1.3) == pytest.approx(solution.at(1.3), rel=1e-12)
        assert fd.norm(loaded[symbol].contact) == pytest.approx(fd.norm(solution.contact))
    again = fnl.solve(entry_and_exit.problem, loaded.mesh, initial_guess=loaded)
    assert again["idle"].newton_iterations <= 1
    assert [each.get_text() for each in loaded.plot().axes[0].get_legend().texts] == [
        "idle",
        "active",
    ]


def test_the_command_line(tmp_path, capsys):
    from fnlsolve.cli.main import main

    flags = ["--output", str(tmp_path), "--quiet"]
    assert main(["solve", "two_incomes", "--set", "r=0.02", "--at", "0", *flags]) == 0
    assert main(["evolve", "regime_put", "-n", "100", "--frames", "2", *flags]) == 0
    assert main(["converge", "two_incomes", *flags]) == 2
    assert "do not support a System" in capsys.readouterr().err
    assert (tmp_path / "two_incomes_low_values.csv").exists()
    assert fnl.load(tmp_path / "regime_put.h5")["calm"].at(100) == pytest.approx(6.338, rel=1e-3)


def test_the_users_fieldsplit_is_kept():
    system = fnl.System(
        {
            a: fnl.Problem(M.trace() + b - u, exact=BOWL),
            b: fnl.Problem(M.trace() + a - u, exact=WAVE),
        }
    )
    jacobi = {"fieldsplit_0_pc_type": "jacobi", "fieldsplit_1_pc_type": "jacobi"}
    default, chosen = (fnl.solve(system, perturbed(6), solver_parameters=o) for o in ({}, jacobi))
    assert chosen[a].krylov_iterations > 4 * default[a].krylov_iterations
    assert chosen[a].at([0.4, 0.4]) == pytest.approx(default[a].at([0.4, 0.4]), rel=1e-7)


def _line():
    return fd.UnitIntervalMesh(8)


def _with(F, **more):
    return fnl.System({a: fnl.Problem(F, 0, 0, **more), b: fnl.Problem(M1 + a, 0, 1)})


def _insulated(other):
    return fnl.Problem(M1 + other - u1, z, boundary=fnl.Neumann(0))


REFUSED = {
    "unknown symbol k": lambda: _with(M1 + k),
    "unknown symbol b": lambda: fnl.solve(fnl.Problem(M1 + b, 0, 0), _line()),
    "Second derivatives of b": lambda: _with(M1 + sp.Derivative(b, z, 2)),
    "time derivative of its own u": lambda: _with(M1 + sp.Derivative(b, t)),
    "cannot be a parameter too": lambda: _with(M1 + b, parameters={b: 1}),
    "cannot have a itself": lambda: fnl.System({a: fnl.Problem(M1, 0, a / 2 + 1)}),
    "outside the Derivative": lambda: _with(sp.Derivative(fnl.value_at(b, [0.5]) * p1, z)),
    "mixes problems": lambda: _with(M.trace()),
    "gradient of another unknown": lambda: fnl.solve(
        _with(M1 + sp.Derivative(b, z)), _line(), method="monotone"
    ),
    "unknown constant k": lambda: fnl.solve(_with(M1 + k, unknowns={k: fnl.integral(u1)}), _line()),
    "every equation evolves": lambda: fnl.evolve(_with(u_t - M1 + b), _line(), (0, 1), 0),
    "do not support a System": lambda: fnl.adapt(pair(), _line()),
    "derivative is not supported": lambda: fnl.solve(pair(), _line())[a].derivative(k),
    "which is no unknown": lambda: fnl.solve(pair(), _line(), initial_guess={k: 0}),
    "nothing fixes a constant": lambda: fnl.solve(
        fnl.System({a: _insulated(b), b: _insulated(a)}), _line()
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_refused(message):
    with pytest.raises(fnl.ProblemError, match=message):
        REFUSED[message]()


def test_the_tape_is_refused():
    mesh = _line()
    continue_annotation()
    try:
        with pytest.raises(fnl.ProblemError, match="tape does not support"):
            fnl.solve(pair(), mesh)
    finally:
        pause_annotation()
        get_working_tape().clear_tape()


def test_very_fast_switching_averages_the_equations():
    def regime(rate, other, f):
        return fnl.Problem(M1 + rate * (other - u1) - u1, f, boundary=fnl.Neumann(0))

    system = fnl.System({a: regime(1e6, b, -4), b: regime(3e6, a, 0)})
    assert fnl.solve(system, _line())[a].at(0.5) == pytest.approx(3, rel=1e-4)


def test_fast_switching_in_a_nonlinear_system_on_a_plane():
    def regime(rate, other, f):
        F = M.trace() + rate * (other - u) - u - u**3
        return fnl.Problem(F, f, boundary=fnl.Neumann(0))

    system = fnl.System({a: regime(1e5, b, -4), b: regime(1e5, a, 0)})
    assert fnl.solve(system, perturbed(6))[a].at([0.5, 0.5]) == pytest.approx(1, rel=1e-4)
