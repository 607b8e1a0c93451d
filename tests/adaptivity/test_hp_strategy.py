"""Asking for an accuracy. Most cases are in 1D, where a new degree compiles quickly."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.adaptivity.degrees import Degrees
from fnlsolve.cli.main import main
from problems import monge_ampere_blowup
from tests.support import M as M2

M, p, u, (x,) = fnl.variables(1)
t, u_t = fnl.time_variables()
LAYER = fnl.Problem(M[0], exact=sp.atan(20 * x - 7))
POINTS = np.linspace(0, 1, 2001)


def error_of(solution, exact):
    truth = sp.lambdify(x, exact)(POINTS)
    return np.abs(solution.at(POINTS) - truth).max() / np.ptp(truth)


@pytest.mark.parametrize("accuracy", [1e-3, 1e-6, 1e-9])
def test_the_accuracy_is_reached_with_few_unknowns(accuracy):
    solution = fnl.adapt(LAYER, fd.UnitIntervalMesh(2), accuracy=accuracy)
    assert error_of(solution, LAYER.exact) <= solution.levels[-1].estimate <= accuracy
    assert solution.dofs < 500


def test_a_given_degree_is_kept():
    solution = fnl.adapt(LAYER, fd.UnitIntervalMesh(2), accuracy=1e-4, degree=2)
    assert solution.u.ufl_element().degree() == 2
    assert 1e-6 < error_of(solution, LAYER.exact) <= 1e-4


def test_points_get_only_the_unknowns_that_matter_to_them():
    exact = 1 + x + sp.exp(-400 * (x - 0.9) ** 2)
    problem, mesh = fnl.Problem(M[0] - 900 * u, exact=exact), fd.UnitIntervalMesh(4)
    there, everywhere = (fnl.adapt(problem, mesh, accuracy=1e-7, at=at) for at in ([0.1], None))
    assert there.at(0.1) == pytest.approx(1.1, rel=1e-7) and there.dofs < everywhere.dofs / 2


def test_the_estimate_at_points():
    solution, points = fnl.solve(LAYER, fd.UnitIntervalMesh(40)), np.array([0.33, 0.38])
    errors = np.abs(solution.at(points) - np.arctan(20 * points - 7))
    assert solution.estimate_error(at=points).at == pytest.approx(errors, rel=0.3)
    assert solution.estimate_error().at is None


def test_a_corner_is_zoomed_into():
    solution = fnl.adapt(monge_ampere_blowup.problem, fd.UnitSquareMesh(2, 2), accuracy=1e-3)
    assert solution.errors().max < 1e-3 and len(solution.levels) <= 4


def test_a_kink_inside_a_cell_is_not_taken_for_one_at_a_vertex():
    solution = fnl.adapt(fnl.Problem(p[0] ** 2, 1, 0), fd.UnitIntervalMesh(3), accuracy=1e-4)
    assert error_of(solution, (1 - abs(2 * x - 1)) / 2) <= 1e-4


@pytest.mark.parametrize("exponent", [0.5, 2 / 3, 1.5])
def test_the_rate_of_the_degrees_shows_a_singular_exponent(exponent):
    first, second = np.diff(
        [3.0 ** (-2 * exponent), 5.0 ** (-2 * exponent), 7.0 ** (-2 * exponent)]
    )
    assert Degrees.first(2).singular_exponent(second / first) == pytest.approx(exponent, rel=0.01)


def test_an_error_that_all_degrees_share_is_found():
    # A point mass is spread over cells, whatever the degree.
    problem = fnl.Problem(-M[0], sp.DiracDelta(x - 0.5), 0)
    solution = fnl.adapt(problem, fd.UnitIntervalMesh(8), accuracy=1e-3)
    assert error_of(solution, sp.Min(x, 1 - x) / 2) <= 1e-3


def test_space_and_time_together_at_every_kept_time(tmp_path):
    exact = sp.exp(-t) * sp.sin(5 * x + 3 * t)
    problem, mesh = fnl.Problem(u_t - M[0], exact=exact), fd.UnitIntervalMesh(2)
    result = fnl.evolve(problem, mesh, (0, 1), accuracy=1e-5, times=[0.3, 1], output=tmp_path)
    assert result.times == [0.3, 1] and len(list(tmp_path.iterdir())) == 2
    assert all(error_of(s, exact.subs(t, s.time)) <= 1e-5 for s in result.solutions)


@pytest.mark.parametrize(
    ("options", "reason", "bound"),
    [
        ({"accuracy": 1e-9, "max_dofs": 60}, "max_dofs=60", 0.05),
        ({"accuracy": 1e-16}, "rounding", 1e-10),
    ],
)
def test_what_cannot_be_reached_ends_with_the_best_result_and_the_reason(options, reason, bound):
    with pytest.warns(fnl.AccuracyWarning, match=f"accuracy reached is about .*{reason}"):
        solution = fnl.adapt(LAYER, fd.UnitIntervalMesh(2), **options)
    assert error_of(solution, LAYER.exact) < bound and solution.dofs <= options.get(
        "max_dofs", 9999
    )


def test_memory_ends_the_search_and_is_named(monkeypatch):
    monkeypatch.setattr("fnlsolve.adaptivity.limits.available_to", lambda comm: 8e6)
    smooth = fnl.Problem(M[0], exact=sp.sin(9 * x))
    with pytest.warns(fnl.AccuracyWarning, match="accuracy reached is about .*fit in memory"):
        solution = fnl.adapt(smooth, fd.UnitIntervalMesh(2), accuracy=1e-11, degree=2)
    assert error_of(solution, smooth.exact) <= solution.levels[-1].estimate < 1e-4


def test_a_polygon_that_stands_for_a_disk_is_named():
    with pytest.warns(fnl.AccuracyWarning, match="polygon") as raised:
        solution = fnl.adapt(
            fnl.Problem(M2.trace(), 4, 0), fd.UnitDiskMesh(1), accuracy=1e-6, degree=2
        )
    reached = float(str(raised[0].message).split("about ")[1].split(",")[0])
    assert reached == pytest.approx(1 + solution.at([0, 0]), rel=0.5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "accuracy= or max_dofs="),
        ({"accuracy": 0}, "between 0 and 1"),
        ({"at": [0.5], "max_dofs": 99}, "Give accuracy= too"),
        ({"accuracy": 1e-3, "at": [2]}, "outside"),
        ({"accuracy": 1e-3, "tolerance": 1}, "not both"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(fnl.ProblemError, match=message):
        fnl.adapt(LAYER, fd.UnitIntervalMesh(2), **options)


def test_the_command_line(tmp_path, capsys):
    assert main(f"solve merton --accuracy 1e-6 --output {tmp_path}".split()) == 0
    assert "error about" in capsys.readouterr().err
    assert fnl.load(tmp_path / "merton.h5").errors().max < 1e-6


@pytest.mark.parametrize("centre", [0.02, 0.5])
def test_a_periodic_mesh_is_refined_locally(centre):
    exact = sp.exp(200 * (sp.cos(2 * sp.pi * (x - centre)) - 1))
    problem, mesh = fnl.Problem(M[0] - 100 * u, exact=exact), fd.PeriodicUnitIntervalMesh(8)
    solution = fnl.adapt(problem, mesh, accuracy=1e-6)
    assert error_of(solution, exact) <= 1e-6 and solution.dofs < 500
