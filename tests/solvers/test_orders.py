import firedrake as fd
import pytest
import sympy as sp

import fnlsolve as fnl
from problems import cubic, pucci_smooth, sine
from tests.support import METHODS, SMOOTH, square

PUCCI = pucci_smooth.problem.with_parameters({"alpha": 3})
# The orders in L², in H¹ and of the Hessian, and a bound on the finer mesh's L² error.
CASES = {
    "sine P1": (sine.problem, 1, square, 32, (2, 1, 2), 2e-3),
    "sine P2": (sine.problem, 2, square, 32, (3, 2, 1.9), 4e-5),
    "cubic P1": (cubic.problem, 1, square, 64, (2, 1, 2), 2e-3),
    "cubic P2": (cubic.problem, 2, square, 32, (2.9, 2, 1.3), 7e-5),
    "Monge–Ampère P2": (SMOOTH, 2, lambda n: square(n, "crossed"), 16, (2.1, 2, 1.2), 1e-4),
    "Monge–Ampère P3": (SMOOTH, 3, lambda n: square(n, "crossed"), 8, (4.1, 3, 2.2), 2e-6),
    "Monge–Ampère P4": (SMOOTH, 4, square, 8, (5, 4, 3), 3e-7),
    "Pucci P2": (PUCCI, 2, lambda n: fd.UnitSquareMesh(n, n), 16, (3, 2, 1.5), 3e-7),
}


@pytest.mark.filterwarnings("ignore:Degree 1")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_order_and_size_of_the_error(case, method):
    problem, degree, mesh, n, orders, bound = CASES[case]
    study = fnl.convergence(problem, [mesh(n), mesh(2 * n)], degree=degree, method=method)
    for norm, order in zip(("l2", "h1", "hessian"), orders, strict=True):
        assert study.orders[norm][0] >= order - 0.2, norm
    assert study.levels[1].errors.l2 < bound


@pytest.mark.parametrize("method", METHODS)
def test_one_dimension(method):
    M, p, u, x = fnl.variables(1)
    problem = fnl.Problem(M[0] ** 3 + M[0] + p[0] - u, exact=sp.sin(3 * x[0]))
    study = fnl.convergence(problem, fd.UnitIntervalMesh(32), levels=2, method=method)
    assert study.orders["h1"][0] > 1.9 and study.levels[1].errors.l2 < 1e-5
