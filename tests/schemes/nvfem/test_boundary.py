import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import BOWL, METHODS, WAVE, M, p, perturbed, u, x

PUCCI = fnl.pucci_plus(M, 1, 2)


def assert_converges(problem, make_mesh=perturbed, error=2e-4, **options):
    study = fnl.convergence(problem, [make_mesh(8), make_mesh(16)], **options)
    assert study.orders["h1"][0] > 1.8 and study.levels[1].errors.l2 < error
    return study.solutions[1]


@pytest.mark.parametrize("method", METHODS)
def test_three_kinds_of_condition_on_one_mesh(method):
    slope = [WAVE.diff(axis) for axis in x]
    B = p[1] + p[0] / 2 + u + u**3 / 10
    B -= B.subs({p[0]: slope[0], p[1]: slope[1], u: WAVE})
    boundary = {2: fnl.Neumann(slope[0]), 4: fnl.Oblique(B)}
    assert_converges(fnl.Problem(PUCCI, boundary=boundary, exact=WAVE), error=5e-4, method=method)


def test_each_part_gets_its_own_values():
    problem = fnl.Problem(M.trace(), 0, {1: 2, 2: 5}, boundary={(3, 4): fnl.Neumann(0)})
    assert fnl.solve(problem, perturbed(4)).at([0.25, 0.7]) == pytest.approx(2.75)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("preset", ["fieldsplit", "direct"])
def test_pure_neumann_has_mean_zero_and_reports_the_factor(method, preset):
    exact = sp.cos(sp.pi * x[0]) * sp.cos(sp.pi * x[1]) / 40
    F = (sp.eye(2) + M).det()
    rhs = 4 * fnl.Problem(F, exact=exact).rhs
    problem = fnl.Problem(F, rhs, boundary=fnl.Neumann(0), exact=exact + 7)
    solution = assert_converges(problem, error=1e-5, method=method, preset=preset)
    assert solution.compatibility_factor == pytest.approx(0.25, rel=1e-4)
    assert abs(fd.assemble(solution.u * fd.dx)) < 1e-13


def test_other_equations_report_a_shift():
    problem = fnl.Problem(M.trace(), 3, boundary=fnl.Neumann(1))
    with pytest.warns(UserWarning, match="not compatible"):
        assert fnl.solve(problem, perturbed(4)).compatibility_shift == pytest.approx(1)


def test_neumann_data_that_admit_no_convex_solution_are_refused():
    with pytest.raises((fnl.ProblemError, fnl.ConvergenceError), match="no convex solution"):
        fnl.solve(fnl.Problem(M.det(), 1, boundary=fnl.Neumann(0)), perturbed(6))


def test_periodic_meshes():
    exact = sp.sin(2 * sp.pi * x[0]) * sp.cos(2 * sp.pi * x[1]) / 150
    problem = fnl.Problem((sp.eye(2) + M).det(), exact=exact)
    solution = assert_converges(problem, lambda n: fd.PeriodicUnitSquareMesh(n, n), 2e-5)
    assert solution.compatibility_factor == pytest.approx(1, abs=1e-3)
    strip = fnl.Problem(PUCCI, exact=sp.sin(2 * sp.pi * x[0]) * sp.exp(x[1]) / 10)
    assert_converges(strip, lambda n: fd.PeriodicUnitSquareMesh(n, n, direction="x"))


def test_quadrilaterals():
    assert_converges(fnl.Problem(M.det(), exact=BOWL), lambda n: perturbed(n, quadrilateral=True))


@pytest.mark.parametrize("method", METHODS)
def test_transport_with_a_map_that_is_not_affine(disk, method):
    r2 = x.dot(x)
    exact = r2 / 2 + r2**2 / 4 + x[0]  # Maps the unit disk onto the one of radius 2 about (1, 0).
    onto = fnl.Transport((p[0] - 1) ** 2 + p[1] ** 2 - 4)
    problem = fnl.Problem(M.det(), boundary=onto, exact=exact)
    study = fnl.convergence(problem, [disk(2, 4), disk(2, 8)], method=method)
    solution = study.solutions[1]
    assert study.orders["h1"][0] > 1.7 and solution.errors().l2 < 3e-3
    assert solution.compatibility_factor == pytest.approx(1, abs=1e-2)
    radii = np.linalg.norm(solution.gradient.dat.data_ro - [1, 0], axis=1)
    assert radii.max() == pytest.approx(2, abs=0.02)


@pytest.mark.parametrize(
    ("conditions", "cause"),
    [
        ({}, "no boundary data"),
        ({"dirichlet": {1: 0, 2: 0}}, "no boundary condition on tag 3, tag 4"),
        ({"dirichlet": {9: 0}}, "no boundary 9. It has tag 1, tag 2, tag 3, tag 4"),
        ({"dirichlet": 1 / x[0]}, "not finite at x = "),
        ({"boundary": fnl.Transport(p[0] - 1)}, "empty or unbounded"),
        ({"boundary": fnl.Neumann(sp.sqrt(-1 - x[0]))}, "not finite"),
    ],
)
def test_bad_conditions(conditions, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.solve(fnl.Problem(M.det(), 1, **conditions), perturbed(4))
