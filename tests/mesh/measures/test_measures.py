import firedrake as fd
import numpy as np
import pytest

import fnlsolve as fnl
from tests.support import M, perturbed, x

QUADRATIC = x[0] ** 2 + 3 * x[1] ** 2


def test_errors_have_their_known_values():
    solution = fnl.solve(fnl.Problem(M.det(), exact=QUADRATIC), perturbed(4))
    errors = solution.errors(QUADRATIC + x[0] * x[1])
    found = errors.l2, errors.h1, errors.hessian, errors.max
    assert found == pytest.approx((1 / 3, (2 / 3) ** 0.5, 2**0.5, 1), abs=1e-8)


@pytest.mark.parametrize("sign", [1, -1])
def test_ellipticity_and_convexity_have_their_known_values(sign):
    solution = fnl.solve(fnl.Problem(sign * M.det(), exact=QUADRATIC), perturbed(4))
    test = solution.convexity
    assert test.convex and not test.concave
    found = solution.ellipticity, test.least_eigenvalue, test.least_h11, test.least_determinant
    assert found == pytest.approx((2, 2, 2, 12), abs=1e-7)


def test_a_saddle_is_neither_convex_nor_concave():
    test = fnl.solve(fnl.Problem(M.trace(), exact=x[0] * x[1]), perturbed(4)).convexity
    assert not test.convex and not test.concave and test.least_determinant == pytest.approx(-1)


def test_values_at_points():
    solution = fnl.solve(fnl.Problem(M.det(), exact=QUADRATIC), fd.UnitSquareMesh(4, 4))
    assert solution.at([[0.1, 0.2], [1, 1]]) == pytest.approx([0.13, 4])
    columns = np.array([[0.1, 0.3, 0.9], [0.5, 0.7, 0.2]])
    assert solution.at(columns.T) == pytest.approx([1, 3] @ columns**2)
    for points, cause in [([2, 2], "does not cover"), ([1, 1, 1], "2 finite coordinates")]:
        with pytest.raises(fnl.ProblemError, match=cause):
            solution.at(points)
