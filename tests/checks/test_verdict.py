"""Each check, on a true solution that is then spoilt by hand."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.checks.verdict import first_fault
from fnlsolve.solvers.nonlinear import NonlinearSolver
from fnlsolve.solvers.settings import Settings
from tests.support import BOWL, SMOOTH, M, p, u


def verdict(problem, mesh=None, claimed=None, spoil=lambda candidate: candidate):
    """Solve the problem, and judge the result as a solution of the claimed one."""
    mesh = mesh or fd.UnitSquareMesh(8, 8)
    candidate = NonlinearSolver(problem, mesh, Settings()).solve(problem).inspection.candidate
    claimed = claimed or problem
    inspector = NonlinearSolver(claimed, mesh, Settings()).inspector
    return first_fault(inspector.inspect(spoil(replace(candidate, problem=claimed))))


def test_a_solution_passes_however_its_equation_is_written():
    f = SMOOTH.rhs
    for F, rhs in [(M.det(), f), (sp.log(M.det()), sp.log(f)), (1e-9 * (f - M.det()) / (1 + u), 0)]:
        assert verdict(SMOOTH, claimed=fnl.Problem(F, rhs, BOWL)) is None


@pytest.mark.parametrize(
    ("claimed", "fault"),
    [
        (fnl.Problem(M.det(), 1.5 * SMOOTH.rhs, BOWL), "does not balance"),
        (fnl.Problem(1e-30 * M.det(), 1.5e-30 * SMOOTH.rhs, BOWL), "does not balance"),
        (fnl.Problem(M.det() + 1e-20 * sp.log(2 - u), SMOOTH.rhs, BOWL), "part log(2 - u)"),
        (fnl.Problem(M.det(), SMOOTH.rhs, BOWL + 1e-6), "Dirichlet value"),
        (fnl.Problem(M.det(), SMOOTH.rhs, BOWL, boundary={2: fnl.Neumann(-BOWL)}), "does not hold"),
        (fnl.Problem(M.det(), SMOOTH.rhs, BOWL, branch="concave"), "not concave"),
        (fnl.Problem(M[0, 0] ** 3 - M[1, 1] ** 3, exact=BOWL), "not elliptic"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_solution_of_another_problem_fails(claimed, fault):
    assert fault in verdict(SMOOTH, claimed=claimed)


@pytest.mark.parametrize("name", ["u", "hessian"])
def test_nan_never_passes(name):
    def spoil(candidate):
        getattr(candidate, name).dat.data[100] = np.nan
        return candidate

    assert "finite" in verdict(SMOOTH, spoil=spoil)


def test_a_map_that_misses_part_of_its_target(disk):
    def onto(radius):
        return fnl.Problem(M.det(), 1, boundary=fnl.Transport(p.dot(p) - radius**2))

    assert verdict(onto(1), disk()) is None
    assert "mass does not balance" in verdict(onto(1), disk(), claimed=onto(1.25))
    assert "does not balance" in verdict(onto(1), disk(), spoil=lambda c: replace(c, factor=1.2))
