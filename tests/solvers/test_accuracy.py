"""The screen of every solve, and the estimate on request."""

import importlib

import firedrake as fd
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.solvers import screen
from problems import bellman_boundary_layer, monge_ampere_cusp
from tests.support import (
    SMOOTH,
    M,
    square,
    u,
    x,
)


def test_a_layer_that_the_mesh_misses_brings_a_warning_with_its_place():
    with pytest.warns(fnl.AccuracyWarning, match=r"near x = \(.*, 0\.[89].*adapt") as raised:
        fnl.solve(
            bellman_boundary_layer.problem.with_parameters({"delta": 0.01}),
            fd.UnitSquareMesh(16, 16),
        )
    assert raised[0].filename == __file__ and issubclass(fnl.AccuracyWarning, UserWarning)


@pytest.mark.parametrize(
    ("problem", "mesh"),
    [
        (monge_ampere_cusp.problem, lambda: square(32, "crossed")),
        (fnl.Problem(M.trace() + 400 * u, 1, 0), lambda: fd.UnitSquareMesh(8, 8)),
        (fnl.Problem(M.trace(), exact=sp.sin(30 * x[0]) * x[1]), lambda: fd.UnitSquareMesh(4, 4)),
    ],
    ids=["cusp", "resonance", "waves"],
)
def test_other_large_errors_bring_one_too(problem, mesh):
    with pytest.warns(fnl.AccuracyWarning):
        fnl.solve(problem, mesh())


def test_a_smooth_solve_is_not_solved_again(monkeypatch):
    monkeypatch.setattr(screen, "finer_solutions", lambda *_: pytest.fail("solved again"))
    assert fnl.solve(SMOOTH, fd.UnitSquareMesh(8, 8)).errors().l2 < 1e-4


@pytest.mark.filterwarnings("ignore::fnlsolve.errors.AccuracyWarning")
@pytest.mark.parametrize(
    ("name", "n"),
    [("sine", 16), ("monge_ampere_cusp", 16), ("monge_ampere_corners", 8), ("monge_ampere_3d", 3)],
)
def test_the_estimate_is_near_the_error(name, n):
    module = importlib.import_module(f"problems.{name}")
    blind = fnl.Problem(
        module.problem.F,
        module.problem.rhs,
        module.problem.exact,
        parameters=module.problem.parameters,
    )
    solution = fnl.solve(blind, module.mesh(n))
    estimate, errors = solution.estimate_error(), solution.errors(module.problem.exact)
    for norm in ("l2", "h1", "max"):
        assert 1 / 3 < getattr(estimate, norm) / getattr(errors, norm) < 3, norm


@pytest.mark.parametrize("kind", ["quadrilaterals", "periodic", "stretched periodic", "interval"])
def test_the_estimate_on_other_meshes(kind):
    M, _, u, x = fnl.variables(1 if kind == "interval" else 2)
    mesh = {
        "quadrilaterals": lambda: fd.UnitSquareMesh(6, 6, quadrilateral=True),
        "interval": lambda: fd.UnitIntervalMesh(8),
    }.get(kind, lambda: fd.PeriodicUnitSquareMesh(12, 12))()
    mesh.coordinates.dat.data[:] *= 2 if kind == "stretched periodic" else 1
    solution = fnl.solve(fnl.Problem(M.trace() - u, exact=sp.sin(2 * sp.pi * x[0])), mesh)
    assert solution.estimate_error().l2 == pytest.approx(solution.errors().l2, rel=0.3)


def test_the_estimate_is_saved(tmp_path):
    solution = fnl.solve(SMOOTH, square(4))
    solution.save(tmp_path / "before.h5")
    estimate = solution.estimate_error()
    solution.save(tmp_path / "after.h5")
    assert fnl.load(tmp_path / "after.h5").estimate_error() == estimate
    assert f"estimated errors: {estimate}" in repr(solution)
    with pytest.raises(fnl.ProblemError, match="before save"):
        fnl.load(tmp_path / "before.h5").estimate_error()
