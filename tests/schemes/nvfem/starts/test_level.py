"""Without Dirichlet data, a dependence on u fixes the constant."""

import firedrake as fd
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import METHODS, M, u, x

RIPPLE = 2 + sp.cos(2 * sp.pi * x[0]) * sp.cos(2 * sp.pi * x[1]) / 100
SHIFTED = (sp.eye(2) + M).det()
EXPONENTIAL = fnl.Problem(
    SHIFTED,
    SHIFTED.subs(zip(M, sp.hessian(RIPPLE, x), strict=True)) * sp.exp(u - RIPPLE),
    exact=RIPPLE,
    boundary=fnl.Neumann(0),
)
PROBLEMS = {
    "exponential": EXPONENTIAL,
    "no slope at 0": fnl.Problem(M.trace() - u**3, exact=RIPPLE, boundary=fnl.Neumann(0)),
    "boundary": fnl.Problem(M.trace(), exact=RIPPLE, boundary=fnl.Neumann(RIPPLE**3 - u**3)),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_default_start_finds_the_constant(name, method):
    solution = fnl.solve(PROBLEMS[name], fd.UnitSquareMesh(16, 16), method=method)
    assert solution.errors().l2 < 1e-4 and solution.newton_iterations <= 5


def test_on_a_torus():
    assert fnl.solve(EXPONENTIAL, fd.PeriodicUnitSquareMesh(16, 16)).errors().l2 < 1e-4


def test_rounding_errors_do_not_excuse_a_huge_constant():
    assert fnl.solve(EXPONENTIAL, fd.UnitSquareMesh(16, 16), initial_guess=-1e13).errors().l2 < 1e-4


def test_no_constant_fits():
    problem = fnl.Problem(M.trace() - sp.exp(u), 2, boundary=fnl.Neumann(0))
    with pytest.raises(fnl.ConvergenceError):
        fnl.solve(problem, fd.UnitSquareMesh(4, 4))
