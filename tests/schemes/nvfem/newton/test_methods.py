import copy
from dataclasses import replace
from functools import partial

import firedrake as fd
import pytest

import fnlsolve as fnl
from fnlsolve.schemes.nvfem import fnfem, nonvariational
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
    # With the shift, the sine's equation is linear in Δu, and takes a single step.
    compare = partial(fnl.compare, PROBLEMS[name], mesh, reformulate=name != "sine")
    exact = compare(preset="direct", solver_parameters=full_steps)
    assert len(exact.distances) > 2 and max(exact.distances) < 1e-9
    default = compare()
    assert default.distance < 1e-7
    assert distance(default.solutions["fnfem"], exact.solutions["fnfem"]) < 1e-7


def _spoil_fnfem(monkeypatch):
    original = fnfem.jacobian_of

    def without_first_order_terms(forms):
        forms, table = copy.copy(forms), copy.copy(forms.table)
        table.lower_order, forms.table = [0, 0, table.lower_order[-1]], table
        return original(forms)

    monkeypatch.setattr(fnfem, "jacobian_of", without_first_order_terms)


def _spoil_nvfem(monkeypatch):
    original = nonvariational.linearised_pde

    def without_first_order_terms(forms, hessian):
        pde = original(forms, hessian)
        return replace(pde, b=0 * pde.b, g=pde.g - fd.dot(pde.b, fd.grad(forms.u)))

    monkeypatch.setattr(nonvariational, "linearised_pde", without_first_order_terms)


@pytest.mark.parametrize(("spoil", "sound"), [(_spoil_fnfem, 1), (_spoil_nvfem, 0)])
def test_a_fault_in_one_linearisation_makes_the_iterates_differ(monkeypatch, spoil, sound):
    mesh = perturbed(6)
    options = {"preset": "direct", "solver_parameters": {"snes_linesearch_type": "basic"}}
    before = fnl.compare(bellman.problem, mesh, **options)
    spoil(monkeypatch)
    after = fnl.compare(bellman.problem, mesh, **options)
    assert 0 < max(before.distances) < 1e-9 and max(after.distances) > 1e-4
    assert after.solutions[METHODS[sound]].history == before.solutions[METHODS[sound]].history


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
    fnl.solve(SMOOTH, square(8))
    assert used == [("fieldsplit", "schur")]


@pytest.mark.parametrize("problem", [SMOOTH, cubic.problem], ids=lambda _: "")
def test_krylov_counts_do_not_grow(problem):
    options = {"reformulate": problem is SMOOTH}
    coarse, fine = (fnl.solve(problem, square(n), **options) for n in (24, 96))
    per_step = [s.krylov_iterations / s.newton_iterations for s in (coarse, fine)]
    assert per_step[1] <= 1.5 * per_step[0] and per_step[1] < 12


@pytest.mark.parametrize("diagonal", ["left", "right"])
def test_anisotropy_across_the_diagonals_does_not_stall_the_krylov_solver(diagonal):
    # In the corners F′ is nearly singular along a diagonal, where plain ILU is unstable.
    solution = fnl.solve(fnl.Problem(M.det(), 2, 0), fd.UnitSquareMesh(64, 64, diagonal=diagonal))
    assert max(step.krylov_iterations for step in solution.history) < 15
