import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from problems import bellman_smears_suli, isaacs
from tests.support import METHODS, M, distance, perturbed, u, x


@pytest.mark.parametrize("method", METHODS)
def test_smears_suli_agrees_with_its_closed_form(method):
    low, high = fnl.eigenvalues(M)
    cost = sp.sqrt(3) / sp.pi**2
    sine = sp.Min((high - low) / (4 * cost), sp.sqrt(3) / 2)
    closed = M.trace() / 2 + sine * (high - low) / 2 - sp.pi**2 * u - cost * sine**2
    mesh, problem = perturbed(8), bellman_smears_suli.problem
    by_search = fnl.solve(problem, mesh, method=method)
    by_formula = fnl.solve(fnl.Problem(closed, exact=problem.exact), mesh, method=method)
    assert distance(by_search, by_formula) < 1e-8 and by_search.errors().l2 < 3e-3


def test_the_optimal_control_comes_back():
    theta, mesh = sp.Symbol("theta"), perturbed(8)
    F = fnl.sup(2 * M.trace() + theta * M[0, 1] - theta**2, (theta, -1, 0.25))
    solution = fnl.solve(fnl.Problem(F, exact=x[0] ** 2 * x[1] / 2), mesh, degree=3)
    control = solution.controls[theta]
    best = fd.min_value(fd.SpatialCoordinate(mesh)[0] / 2, 0.25)
    truth = fd.Function(control.function_space()).interpolate(best)
    assert np.abs(control.dat.data_ro - truth.dat.data_ro).max() < 1e-6
    assert solution.controls["theta"] is control


@pytest.mark.parametrize("method", METHODS)
def test_either_sign_convention(method):
    mesh, problem = perturbed(8), isaacs.problem
    negated = fnl.Problem(-problem.F, exact=problem.exact)
    assert distance(fnl.solve(problem, mesh), fnl.solve(negated, mesh, method=method)) < 1e-8


def test_the_special_lagrangian_equation_has_the_solution_of_monge_ampere():
    meshes, phase = map(perturbed, (16, 32)), sum(sp.atan(value) for value in fnl.eigenvalues(M))
    g = x.dot(x) / 2 + x[0] * x[1] * (x[0] - 1) * (x[0] - x[1]) / 10
    first, second = fnl.Problem(phase, sp.pi / 2, g), fnl.Problem(M.det(), 1, g)
    # The two have the same level set, so their shifts are the same function of M.
    assert all(distance(fnl.solve(first, m), fnl.solve(second, m)) < 1e-10 for m in meshes)
