import warnings

import firedrake as fd
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import METHODS, SMOOTH, M, p, perturbed, square, x


@pytest.mark.parametrize("reformulate", [True, False])
def test_a_negative_right_side_is_refused_with_its_place(reformulate):
    with pytest.raises(fnl.ProblemError, match=r"negative at x = \(0\.0"):
        fnl.solve(fnl.Problem(M.det(), x[0] - 0.2, 0), perturbed(8), reformulate=reformulate)


def test_a_right_side_that_the_solution_makes_negative():
    with pytest.raises((fnl.ProblemError, fnl.ConvergenceError), match="negative"):
        fnl.solve(fnl.Problem(M.det(), -1 - p.dot(p), 0), perturbed(4))


@pytest.mark.parametrize(
    "F",
    [
        M[0, 0] - M[1, 1],
        M[0, 0] + (x[0] - 0.5) * M[1, 1],
        M[0, 0] ** 3 - M[1, 1] ** 3 + M[0, 1],
    ],
    ids=str,
)
def test_an_operator_that_is_not_elliptic_is_refused(F):
    with pytest.raises(fnl.ProblemError, match="not elliptic"):
        fnl.solve(fnl.Problem(F, 1, x[0]), perturbed(6))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("F", "rhs"),
    [(sp.atan(M.trace()), 2), (M.det(), 9 * (1 + p.dot(p)) ** 2)],
    ids=["range", "Gauss"],
)
def test_a_problem_without_a_solution_raises(F, rhs, method):
    with pytest.raises(fd.ConvergenceError, match="did not converge.* try ") as caught:
        fnl.solve(fnl.Problem(F, rhs, 0), square(6), method=method)
    assert caught.value.history and isinstance(caught.value.last_iterate, fd.Function)


def test_degree_one_without_smoothing_warns_unless_only_the_trace_matters():
    with pytest.warns(UserWarning, match="Degree 1") as raised:
        fnl.Solver(SMOOTH, square(4), degree=1, smoothing=0)
    assert raised[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        fnl.Solver(fnl.Problem(sp.sinh(M.trace()), 1, 0), square(4), degree=1, smoothing=0)
