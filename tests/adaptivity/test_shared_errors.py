"""Errors that the solutions of all degrees share on one mesh. The truths are closed forms."""

import warnings

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from accuracy import with_unseen_data

import fnlsolve as fnl
from fnlsolve.mesh.data_error import ProblemData
from tests import support

(M,), (p,), u, (x,) = fnl.variables(1)
t, u_t = fnl.time_variables()
X, Y = support.x
POINTS = np.linspace(0, 1, 1001)
STRIP = fnl.Problem(
    support.M.trace(), 0, sp.Piecewise((1, (X > 0.27) & (X < 0.31) & (Y < 1e-9)), (0, True))
)


def error_of(solution, truth):
    return np.abs(solution.at(POINTS) - truth).max() / np.ptp(truth)


@pytest.mark.parametrize(
    ("initial", "coefficient"),
    [
        (sp.DiracDelta(x - 0.3137), lambda k: 1),
        (
            sp.exp(-((x - 0.3137) ** 2) / 1e-6),
            lambda k: 1e-3 * np.pi**0.5 * np.exp(-1e-6 * k**2 / 4),
        ),
        (
            sp.Piecewise((1, abs(x - 0.3137) < 0.004), (0, True)),
            lambda k: 2 * np.sin(0.004 * k) / k,
        ),
    ],
    ids=["point mass", "Gaussian", "box"],
)
def test_narrow_initial_data(initial, coefficient):
    k = np.pi * np.arange(1, 40)
    truth = np.sin(np.outer(POINTS, k)) @ (
        2 * coefficient(k) * np.sin(0.3137 * k) * np.exp(-0.02 * k**2)
    )
    run = fnl.evolve(
        fnl.Problem(u_t - M, 0, 0), fd.UnitIntervalMesh(8), (0, 0.02), initial, accuracy=1e-4
    )
    assert error_of(run.final, truth) < 1e-4


@pytest.mark.parametrize(("rate", "end", "accuracy"), [(0, 1.5, 1e-2), (30, 1, 1e-4)])
def test_decay_and_growth(rate, end, accuracy):
    problem, mesh = fnl.Problem(u_t - M - rate * u, 0, 0), fd.UnitIntervalMesh(2)
    final = fnl.evolve(problem, mesh, (0, end), sp.sin(sp.pi * x), accuracy=accuracy).final
    assert error_of(final, np.exp((rate - np.pi**2) * end) * np.sin(np.pi * POINTS)) < accuracy


@pytest.mark.parametrize(("c", "accuracy"), [(0.502, 1e-4), (0.49999, 1e-6)])
def test_a_jump_beside_a_vertex(c, accuracy):
    problem = fnl.Problem(-M, sp.Heaviside(x - c), 0)
    solution = fnl.adapt(problem, fd.UnitIntervalMesh(2), accuracy=accuracy)
    truth = (1 - c) ** 2 * POINTS / 2 - np.maximum(POINTS - c, 0) ** 2 / 2
    assert error_of(solution, truth) < accuracy


def test_boundary_data_between_the_nodes():
    with pytest.warns(fnl.AccuracyWarning, match="that no node sees"):
        fnl.solve(STRIP, fd.UnitSquareMesh(8, 8))
    k = np.pi * np.arange(1, 40)
    truth = ((np.cos(0.27 * k) - np.cos(0.31 * k)) / k * np.sin(k / 2) / np.cosh(k / 2)).sum()
    solution = fnl.adapt(STRIP, fd.UnitSquareMesh(2, 2), accuracy=1e-2, at=[0.5, 0.5])
    assert solution.at([0.5, 0.5]) == pytest.approx(truth, rel=1e-2)


def test_a_large_constant_in_u():
    problem = fnl.Problem(sp.Min(2 - M, u - 1e4), 0, {1: 1e4 + 0.3137**2, 2: 1e4})
    solution = fnl.adapt(problem, fd.UnitIntervalMesh(2), accuracy=1e-6)
    assert error_of(solution, 1e4 + np.maximum(0.3137 - POINTS, 0) ** 2) < 1e-6


def test_a_loose_tolerance_of_the_users_is_named():
    problem, loose = fnl.Problem(M - sp.exp(u), exact=sp.sin(3 * x)), {"snes_rtol": 1e-3}
    with pytest.warns(fnl.AccuracyWarning, match="solver_parameters may be too loose"):
        fnl.adapt(problem, fd.UnitIntervalMesh(2), accuracy=1e-9, solver_parameters=loose)


@pytest.mark.parametrize(
    ("f", "is_seen"),
    [
        (sp.Heaviside(X - 0.5) + sp.exp(X * Y) + (X**2 + Y**2) ** -2, True),
        (sp.Heaviside(X - 0.501), False),
        (sp.exp(-1e8 * ((X - 0.3) ** 2 + (Y - 0.4) ** 2)), False),
        (sp.Piecewise((1, (X - 0.3) ** 2 + (Y - 0.4) ** 2 < 1e-6), (0, True)), False),
    ],
)
@pytest.mark.parametrize("quadrilateral", [False, True])
def test_the_error_of_data(f, is_seen, quadrilateral):
    data = ProblemData(fnl.Problem(support.M.trace(), f, 0))
    size = data.error(fd.UnitSquareMesh(2, 2, quadrilateral=quadrilateral), [4], False).size
    assert size < 1e-4 if is_seen else size > 1e-3


@pytest.mark.parallel(2)
def test_two_ranks_resolve_the_data():
    problem = fnl.Problem(-M, sp.Heaviside(x - 0.502), 0)
    solution = fnl.adapt(problem, fd.UnitIntervalMesh(2), accuracy=1e-4, degree=2)
    assert solution.at(0.25) == pytest.approx(0.498**2 / 8, abs=1e-5)


def test_a_region_whose_edge_is_beside_a_vertex():
    problem = fnl.Problem(M, 0, {"on_boundary": 0, (x >= 0.247) & (x <= 0.503): 1})
    solution = fnl.adapt(problem, fd.UnitIntervalMesh(4), accuracy=1e-3)
    assert error_of(solution, np.interp(POINTS, [0, 0.247, 0.503, 1], [0, 1, 1, 0])) < 1e-3


def test_a_small_term_that_decides_the_answer():
    box = sp.Piecewise((1, abs(x - 0.8137) < 5e-4), (0, True))
    problem = fnl.Problem(u - M / 2500, box + 1000 * sp.exp(-((x / 0.05) ** 2)), 0)
    solution = fnl.adapt(problem, fd.UnitIntervalMesh(4), accuracy=1e-3, at=[0.8])
    assert solution.at(0.8) == pytest.approx(np.sinh(0.025) * np.exp(-50 * 0.0137), rel=1e-3)


def test_a_spike_that_shares_its_function_with_u():
    square, mesh = ((x - 0.3137) / 5e-4) ** 2, fd.UnitIntervalMesh(4)
    solution = fnl.adapt(fnl.Problem(-M - 1000 * sp.exp(-square - u), 1, 0), mesh, accuracy=1e-3)
    # In the limit of a point source, the value v there solves v = G (½ + 0.886 exp(−v)).
    assert solution.at(0.3137) == pytest.approx(0.2554, abs=5e-4)


def test_rounding_in_tiny_cells_does_not_replace_a_confirmed_result():
    ((_, solve, accuracy, error_of),) = with_unseen_data(5109, 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fnl.AccuracyWarning)
        assert error_of(solve(accuracy=accuracy, max_dofs=7000)) < accuracy
