import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import METHODS, M, perturbed, x


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("F", [M.det(), M.trace(), fnl.pucci_minus(M, 1, 2)], ids=lambda _: "")
def test_a_quadratic_gives_back_every_entry(F, method):
    problem = fnl.Problem(F, exact=x[0] ** 2 + 3 * x[0] * x[1] + 5 * x[1] ** 2)
    hessian = fnl.solve(problem, perturbed(8), method=method).hessian
    assert np.abs(hessian.dat.data_ro - [[2, 3], [3, 10]]).max() < 1e-8


def test_a_quadratic_in_three_dimensions():
    M, _, _, x = fnl.variables(3)
    A = np.array([[4, 1, -2], [1, 3, 0.5], [-2, 0.5, 6]])
    solution = fnl.solve(
        fnl.Problem(M.det(), exact=x.dot(sp.Matrix(A) * x) / 2), fd.UnitCubeMesh(3, 3, 3)
    )
    assert np.abs(solution.hessian.dat.data_ro - A).max() < 1e-7


@pytest.mark.filterwarnings("ignore:The error of U")  # The mesh is very coarse.
def test_the_hessian_satisfies_its_definition():
    solution = fnl.solve(fnl.Problem(M.det(), 1, 0), perturbed(6))
    H, phi = solution.hessian, fd.TestFunction(solution.hessian.function_space())
    gradient, normal = fd.grad(solution.u), fd.FacetNormal(solution.mesh)
    inside = fd.inner(H, phi) + fd.dot(gradient, fd.div(phi))
    defect = fd.assemble(inside * fd.dx - fd.dot(gradient, phi * normal) * fd.ds)
    assert np.abs(defect.dat.data_ro).max() < 1e-9
