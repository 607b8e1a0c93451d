"""Data that the mesh cannot hold give a warning, and data that contradict each other an error."""

import firedrake as fd
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import M, u, x

(M1,), (p1,), u1, (X,) = fnl.variables(1)


def test_an_obstacle_between_the_nodes():
    problem = fnl.Problem(sp.Min(-M1, u1 - sp.exp(-(((X - 0.508) / 0.01) ** 2))), dirichlet=0)
    with pytest.warns(fnl.AccuracyWarning, match="Between the nodes"):
        fnl.solve(problem, fd.UnitIntervalMesh(32))
    assert fnl.solve(problem, fd.UnitIntervalMesh(500)).at(0.508) == pytest.approx(1, abs=1e-3)


def test_a_point_mass_beside_a_jump():
    a = sp.Piecewise((1, X < 0.52), (10, True))
    problem = fnl.Problem(-a * M1, sp.DiracDelta(X - 0.5), 0)
    with pytest.warns(fnl.AccuracyWarning, match="point mass"):
        fnl.solve(problem, fd.UnitIntervalMesh(32))
    assert fnl.solve(problem, fd.UnitIntervalMesh(400)).at(0.25) == pytest.approx(0.125, rel=1e-3)


def test_a_light_negative_mass_is_refused():
    delta = sp.DiracDelta(x[0] - 0.5) * sp.DiracDelta(x[1] - 0.5)
    with pytest.raises(fnl.ProblemError, match="negative"):
        fnl.solve(fnl.Problem(M.det(), 1 - delta / 100, 0), fd.UnitSquareMesh(32, 32))


def test_an_obstacle_above_the_data_is_refused():
    with pytest.raises(fnl.ProblemError, match="wrong side of the obstacle"):
        fnl.solve(fnl.Problem(sp.Min(-M1, u1 - 1), dirichlet=0), fd.UnitIntervalMesh(16))


def test_zero_is_a_solution_below_an_eigenvalue():
    solution = fnl.solve(fnl.Problem(M.det(), 7 * u**2, 0), fd.UnitDiskMesh(3))
    assert abs(solution.u.dat.data_ro).max() < 1e-12
