"""The shift, for operators with poles, branches and fast growth."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.equations.structure.equation import equation_for
from tests.support import M, p, u, x

BOWL = sp.exp(x.dot(x) / 2) + x[0] ** 4 / 3
LOW, HIGH = fnl.eigenvalues(M)
QUOTIENT, a = M.det() / M.trace(), sp.Symbol("a")
CURVED = [
    QUOTIENT,
    sp.exp(LOW) + sp.exp(HIGH),
    -1 / LOW - 2 / HIGH,
    M.trace() - 40 / LOW**2,
    -sp.log(LOW) - 2 * sp.log(HIGH),
]
PLAIN = [
    (1 + p.dot(p)) * M.trace() - u**3,
    fnl.pucci_minus(M, 1, 3) + p[0],
    sp.Max(M[0, 0] + 1, 2 * M[1, 1]),
    fnl.sup(a * M[0, 0] + M[1, 1] - a**2, (a, 1, 2)),
]


@pytest.mark.parametrize("F", [*CURVED, *PLAIN])
def test_which_operators_are_shifted(F):
    problem = fnl.Problem(F, exact=BOWL)
    assert equation_for(problem, True, False).needs_shift == (F in CURVED)
    assert not equation_for(problem, False, False).needs_shift


@pytest.mark.parametrize("F", CURVED)
def test_the_default_start_leads_to_the_right_root(F):
    problem = fnl.Problem(F, exact=BOWL)
    coarse, fine = (fnl.solve(problem, fd.UnitSquareMesh(n, n)) for n in (8, 16))
    assert fine.newton_iterations <= 8 and not fine.recoveries
    assert fine.errors().l2 < 3e-5 and np.log2(coarse.errors().l2 / fine.errors().l2) > 2.5


def test_a_concave_solution_keeps_its_branch():
    solution = fnl.solve(fnl.Problem(QUOTIENT, exact=-BOWL), fd.UnitSquareMesh(8, 8))
    assert solution.errors().l2 < 2e-4 and solution.convexity.concave


def test_a_derivative_through_the_shift():
    problem = fnl.Problem(sp.exp(a * LOW) + sp.exp(HIGH), 9 + u, x.dot(x), parameters={a: 1})
    solver = fnl.Solver(problem, fd.UnitSquareMesh(6, 6), smoothing=0)
    slope = solver.solve().derivative(a).dat.data_ro
    above, below = (solver.solve({a: 1 + step}).u.dat.data_ro for step in (1e-4, -1e-4))
    assert slope == pytest.approx((above - below) / 2e-4, abs=1e-5)


@pytest.mark.parametrize("term", [sp.tan, lambda z: z / (1.3 - z**2), lambda z: 1 / (1.4 - z)])
def test_a_branch_that_ends_at_a_pole_above(term):
    saddle = 0.5 * x[0] ** 2 - 0.4 * x[1] ** 2 + sp.sin(x[0] + 2 * x[1]) / 40
    solution = fnl.solve(fnl.Problem(term(LOW) + term(HIGH), exact=saddle), fd.UnitSquareMesh(8, 8))
    assert solution.errors().max < 1e-5 and solution.reason is None
