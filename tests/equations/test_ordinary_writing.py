import logging
import os
import signal
import xml.etree.ElementTree as ET

import firedrake as fd
import numpy as np
import pytest
import scipy.special
import sympy as sp

import fnlsolve as fnl
from fnlsolve.cli.main import main
from fnlsolve.schemes.nvfem.newton.stopping import StoppingRule
from tests.support import BOWL_DEPTH, CENTRE, METHODS, POISSON, SMOOTH, M, u, x

(M1,), (p1,), u1, (X,) = fnl.variables(1)


def test_an_equation():
    solution = fnl.solve(fnl.Problem(sp.Eq(M.det(), 1), dirichlet=0), fd.UnitSquareMesh(16, 16))
    assert solution.at(CENTRE) == pytest.approx(BOWL_DEPTH, abs=3e-3)
    with pytest.raises(fnl.ProblemError, match="Leave out rhs"):
        fnl.Problem(sp.Eq(M.det(), 1), 2)


def test_data_given_directly():
    mesh = fd.UnitSquareMesh(8, 8)
    one = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    for data in (one, fnl.Grid(np.ones((2, 2)), [(0, 1)] * 2), np.ones((3, 3)), fd.Constant(1)):
        solution = fnl.solve(fnl.Problem(M.trace(), data, data), mesh)
        assert solution.at(CENTRE) == pytest.approx(1 + POISSON, abs=1e-4)


@pytest.mark.parametrize(
    ("expr", "function"),
    [
        (sp.Mod(4 * X, 1), lambda z: 4 * z % 1),
        (sp.floor(4 * X) + sp.ceiling(2 * X), lambda z: np.floor(4 * z) + np.ceil(2 * z)),
        (sp.gamma(1 + X), lambda z: scipy.special.gamma(1 + z)),
        (sp.besselj(1, 5 * X), lambda z: scipy.special.jv(1, 5 * z)),
    ],
)
def test_stepped_and_special_functions(expr, function):
    z = (np.arange(4000) + 0.5) / 4000
    truth = -np.mean(np.minimum(z, 1 - z) / 2 * function(z))
    solution = fnl.solve(fnl.Problem(M1, expr, 0), fd.UnitIntervalMesh(16))
    assert solution.at(0.5) == pytest.approx(truth, rel=1e-4)


def test_a_special_function_as_the_exact_solution():
    problem = fnl.Problem(M1 - u1, exact=sp.besselj(0, 3 * X))
    assert fnl.solve(problem, fd.UnitIntervalMesh(16)).errors().l2 < 1e-4


def test_a_derivative_across_a_jump_is_refused_and_one_across_a_kink_is_not():
    k = sp.Piecewise((1.14, X < 0.5), (0.01, True))
    with pytest.raises(fnl.ProblemError, match="jumps where"):
        fnl.Problem(sp.Derivative(k * p1, X), dirichlet=X)
    kinked = sp.Derivative(sp.Piecewise((1, X < 0.5), (2 * X, True)) * p1, X)
    solution = fnl.solve(fnl.Problem(kinked, dirichlet=X), fd.UnitIntervalMesh(16))
    assert solution.at(0.5) == pytest.approx(1 / (1 + np.log(2)), abs=1e-4)


@pytest.mark.parametrize("name", ["Ampère", "R&D"])
def test_names_stay_text_in_vtk_files(tmp_path, name):
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    theta = sp.Symbol("θ")
    problem = fnl.Problem(fnl.sup(theta * M.trace(), (theta, 1, 2)), 1, 0)
    fnl.solve(problem, fd.UnitSquareMesh(4, 4)).write_vtk(tmp_path / f"{name}.pvd")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(
        str(tmp_path / ET.parse(tmp_path / f"{name}.pvd").find(".//DataSet").get("file"))
    )
    reader.Update()
    assert reader.GetOutput().GetPointData().GetArray("θ").GetRange()[1] == 2


@pytest.mark.parametrize("method", METHODS)
def test_an_interruption_inside_petsc(monkeypatch, method):
    judge, solver = StoppingRule.judge, fnl.Solver(SMOOTH, fd.UnitSquareMesh(4, 4), method=method)

    def pressed(rule, iterate, krylov=0, before=None):
        if before:
            os.kill(os.getpid(), signal.SIGINT)
        return judge(rule, iterate, krylov, before)

    with monkeypatch.context() as patch:
        patch.setattr(StoppingRule, "judge", pressed)
        with pytest.raises(KeyboardInterrupt):
            solver.solve()
        assert main(["solve", "monge_ampere_smooth", "-n", "4", "--method", method]) == 130
    assert solver.solve().errors().l2 < 1e-3


def test_a_torus_is_solved_in_silence(caplog):
    logger = logging.getLogger("firedrake")
    logger.addHandler(caplog.handler)
    try:
        fnl.solve(
            fnl.Problem(M.trace() - u, sp.sin(2 * sp.pi * x[0])), fd.PeriodicUnitSquareMesh(6, 6)
        )
    finally:
        logger.removeHandler(caplog.handler)
    assert "empty" not in caplog.text


def test_special_functions_of_the_unknown():
    (m,), (q,), v, (y,) = fnl.variables(1)
    problem = fnl.Problem(m - sp.gamma(v + 2) + sp.besselj(0, q), exact=sp.sin(y))
    assert fnl.solve(problem, fd.UnitIntervalMesh(20)).errors().max < 1e-7
