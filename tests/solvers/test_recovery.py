import logging
from dataclasses import replace

import firedrake as fd
import pytest

import fnlsolve as fnl
from fnlsolve.schemes.nvfem.newton.endings import Ending, Reason
from fnlsolve.schemes.nvfem.newton.solver import Newton
from problems import monge_ampere_flat, p_laplacian
from tests.support import BOWL, METHODS, SMOOTH, M, on_a_coarse_mesh, p, square, u, x


@pytest.mark.parametrize("method", METHODS)
@on_a_coarse_mesh
def test_a_root_on_the_wrong_branch_is_left_and_the_recovery_recorded(method, caplog):
    problem = fnl.Problem(SMOOTH.F, 1, 0)
    concave = fnl.solve(fnl.Problem(SMOOTH.F, 1, 0, branch="concave"), square(6))
    with caplog.at_level(logging.INFO, "fnlsolve"):
        options = {"initial_guess": concave, "reformulate": False, "method": method}
        solution = fnl.solve(problem, square(6), **options)
    assert solution.recoveries[0] == "the default start" and "Recovering with" in caplog.text
    assert solution.at([0, 0]) == pytest.approx(-concave.at([0, 0]), rel=0.1)


def test_smoothing_that_was_needed_is_reported(caplog):
    caplog.set_level(logging.INFO, "fnlsolve")
    mesh = fd.UnitSquareMesh(16, 16, diagonal="crossed")
    solution = fnl.solve(monge_ampere_flat.problem, mesh, method="fnfem")
    assert solution.smoothing > 0 and solution.penalty == 0 and not solution.recoveries
    assert "smoothed" in repr(solution) and "Stabilising" in caplog.text


def test_the_papers_method_fails_on_a_cube_and_says_what_to_try():
    with pytest.raises(fnl.ConvergenceError, match="smoothing='auto'"):
        fnl.solve(
            fnl.Problem(fnl.variables(3).M.det(), 1, 0), fd.UnitCubeMesh(4, 4, 4), smoothing=0
        )


def test_the_library_is_quiet_by_default(capfd):
    assert fnl.solve(SMOOTH, square(4), initial_guess=BOWL).recoveries == ()
    assert capfd.readouterr() == ("", "")


def test_the_p_laplacian_needs_few_steps():
    solution = fnl.solve(p_laplacian.problem, p_laplacian.mesh())
    assert solution.newton_iterations <= 25 and solution.method == "fnfem"


def test_long_run_risk_needs_no_guess():
    m, v = x
    a, b = 0.528**2 * v / 2, 0.00354**2 * v / 2
    F = 1 + u * (m / 3 - 0.024 - 1.25 * v) + 0.252 * (0.018 - m) * p[0]
    F += 0.156 * (0.00073 - v) * p[1] + a * M[0, 0] + b * M[1, 1]
    F -= 20.5 * (a * p[0] ** 2 + b * p[1] ** 2) / u
    mesh = fd.RectangleMesh(16, 16, 0.0647471, 0.00118618, originX=-0.0287471)
    solution = fnl.solve(fnl.Problem(F, 0, boundary=fnl.Neumann(0)), mesh)
    assert solution.at([0.018, 0.00073]) == pytest.approx(47.4095, rel=1e-4)


def failing(monkeypatch, when):
    """Make Newton's method stall where ``when(stage, roots so far)`` holds. Return the roots."""
    solve, roots = Newton.solve, []

    def stalling(newton, system, start, stage, *rest, **options):
        run = solve(newton, system, start, stage, *rest, **options)
        if run.converged and when(stage, len(roots)):
            return replace(run, ending=Ending(Reason.STALLED))
        if run.converged:
            roots.append(run)
        return run

    monkeypatch.setattr(Newton, "solve", stalling)
    return roots


@pytest.mark.parametrize("method", METHODS)
def test_a_named_method_starts_again_from_the_monotone_solution(monkeypatch, method):
    failing(monkeypatch, lambda stage, count: stage == "Newton")
    solution = fnl.solve(SMOOTH, square(8), method=method)
    assert solution.recoveries == ("the monotone solution",) and solution.method == method
    assert solution.errors().l2 < 2e-3 and solution.reason is None
