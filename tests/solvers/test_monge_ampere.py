import firedrake as fd
import pytest
import sympy as sp

import fnlsolve as fnl
from problems import (
    monge_ampere_3d,
    monge_ampere_c1,
    monge_ampere_corners,
    monge_ampere_cusp,
    monge_ampere_flat,
)
from tests.support import (
    BOWL,
    SMOOTH,
    M,
    by_both_methods,
    distance,
    p,
    perturbed,
    square,
    u,
    x,
)


@by_both_methods
@pytest.mark.parametrize(
    ("case", "most"), [(monge_ampere_corners, 8), (monge_ampere_cusp, 8), (monge_ampere_c1, 15)]
)
@pytest.mark.filterwarnings("ignore:The error of U")  # The cusp needs adapt.
def test_rough_problems_take_few_steps(case, most, method):
    study = fnl.convergence(case.problem, map(case.mesh, (8, 16, 32, 64)), method=method)
    assert all(level.newton_iterations <= most for level in study.levels)
    assert all(order > 0.15 for order in study.orders["l2"])
    if case is monge_ampere_c1:
        assert study.levels[2].errors.max <= 1e-4


@pytest.mark.parametrize(("diagonal", "method"), [("left", "fnfem"), ("crossed", "newton-nvfem")])
def test_the_flat_problem_converges(diagonal, method):
    meshes = [fd.UnitSquareMesh(n, n, diagonal=diagonal) for n in (8, 16, 32)]
    study = fnl.convergence(monge_ampere_flat.problem, meshes, method=method)
    errors = [level.errors.l2 for level in study.levels]
    # The crease allows order ½. One step's order varies, as the filter is weaker on a coarse mesh.
    assert all(error < 0.042 / n**0.5 for error, n in zip(errors, (8, 16, 32), strict=True))
    assert errors[-1] < errors[0] / 2 and study.levels[-1].errors.max < 2e-2


@by_both_methods
@pytest.mark.parametrize("reformulate", [True, False])
@pytest.mark.parametrize(("branch", "side"), [(None, 1), ("concave", -1)])
def test_the_branch_is_found_from_a_start_on_the_other(disk, branch, side, reformulate, method):
    root = side * (x.dot(x) - 1) / 2
    problem = fnl.Problem(M.det(), 1, 0, branch=branch)
    options = {"initial_guess": -root, "reformulate": reformulate, "method": method}
    solution = fnl.solve(problem, disk(order=2), **options)
    assert solution.errors(root).max < 1e-3
    assert (solution.convexity.convex, solution.convexity.concave) == (side > 0, side < 0)


@pytest.mark.filterwarnings("ignore:The error of U")  # The mesh is very coarse.
def test_an_exact_solution_on_the_other_branch_gets_a_warning():
    with pytest.warns(UserWarning, match="branch='concave'"):
        fnl.solve(fnl.Problem(M.det(), exact=-BOWL), perturbed(4))


@by_both_methods
def test_the_literal_form_is_another_discretisation_of_the_same_solution(method):
    mesh = square(16)
    literal, default = (
        fnl.solve(SMOOTH, mesh, reformulate=r, method=method) for r in (False, True)
    )
    assert 1e-9 < distance(literal, default) < 1e-3 and literal.errors().l2 < 5e-4


@by_both_methods
def test_a_shift_and_a_right_side_in_p_and_u(method):
    F = (M + p * p.T / 10).det() * sp.exp(-u) / (1 + p.dot(p))
    assert fnl.solve(fnl.Problem(F, exact=BOWL), perturbed(16), method=method).errors().max < 2e-4


def test_three_dimensions():
    solution = fnl.solve(monge_ampere_3d.problem, monge_ampere_3d.mesh(12))
    assert (
        solution.errors().max <= 2e-4 and solution.ellipticity > 0.5 and solution.convexity.convex
    )


def test_sigma2_finds_an_admissible_solution_that_is_not_convex():
    M, _, _, x = fnl.variables(3)
    exact = 2 * x[0] ** 2 + 2 * x[1] ** 2 - x[2] ** 2 / 2
    problem = fnl.Problem(M.trace() ** 2 - (M * M).trace(), exact=exact)
    solution = fnl.solve(problem, fd.UnitCubeMesh(3, 3, 3), method="newton-nvfem")
    assert solution.errors().max < 1e-8 and not solution.convexity.convex


@by_both_methods
def test_the_penalty_does_not_depend_on_the_size_of_f(method):
    mesh, scale = perturbed(8), sp.Symbol("scale")
    problem = fnl.Problem(scale * fnl.pucci_plus(M, 1, 3), exact=BOWL, parameters={scale: 1})
    solver = fnl.Solver(problem, mesh, penalty=1, method=method)
    first, second = solver.solve(), solver.solve({scale: -1e6}, initial_guess=0)
    assert distance(first, second) < 1e-8 < 1e-6 < distance(first, fnl.solve(problem, mesh))
    assert first.errors().max < 2e-3
