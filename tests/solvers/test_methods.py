import firedrake as fd
import pytest

import fnlsolve as fnl
from problems import bellman, cubic, linear_steep, pucci_smooth, sine
from tests.support import METHODS, SMOOTH, WAVE, M, distance, p, perturbed, square, u

PROBLEMS = {
    "sine": sine.problem,
    "cubic": cubic.problem,
    "Monge–Ampère": SMOOTH,
    "Pucci": pucci_smooth.problem,
    "Bellman": bellman.problem,
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_two_methods_agree(name):
    mesh, full_steps = perturbed(12), {"snes_linesearch_type": "basic"}
    exact = fnl.compare(PROBLEMS[name], mesh, preset="direct", solver_parameters=full_steps)
    assert len(exact.distances) > 2 and max(exact.distances) < 1e-9
    default = fnl.compare(PROBLEMS[name], mesh)
    assert default.distance < 1e-7
    assert distance(default.solutions["fnfem"], exact.solutions["fnfem"]) < 1e-7


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "problem", [linear_steep.problem, fnl.Problem(M.trace() + p[0] - u, exact=WAVE)]
)
def test_a_linear_equation_takes_one_step(problem, method):
    assert fnl.solve(problem, square(12), method=method).newton_iterations == 1


def test_only_fnfem_runs_firedrakes_solver_and_on_a_schur_fieldsplit(monkeypatch):
    used, original = [], fd.NonlinearVariationalSolver.solve

    def spy(solver):
        original(solver)
        used.append((solver.snes.ksp.pc.getType(), solver.parameters["pc_fieldsplit_type"]))

    monkeypatch.setattr(fd.NonlinearVariationalSolver, "solve", spy)
    fnl.solve(SMOOTH, square(4), method="newton-nvfem")
    assert used == []
    fnl.solve(SMOOTH, square(4))
    assert used == [("fieldsplit", "schur")]


@pytest.mark.parametrize("problem", [SMOOTH, cubic.problem], ids=lambda _: "")
def test_krylov_counts_do_not_grow(problem):
    coarse, fine = (fnl.solve(problem, square(n)) for n in (24, 96))
    per_step = [s.krylov_iterations / s.newton_iterations for s in (coarse, fine)]
    assert per_step[1] <= 1.5 * per_step[0] and per_step[1] < 12


@pytest.mark.parametrize("diagonal", ["left", "right"])
def test_anisotropy_across_the_diagonals_does_not_stall_the_krylov_solver(diagonal):
    # In the corners F′ is nearly singular along a diagonal, where plain ILU is unstable.
    solution = fnl.solve(fnl.Problem(M.det(), 2, 0), fd.UnitSquareMesh(64, 64, diagonal=diagonal))
    assert max(step.krylov_iterations for step in solution.history) < 15
