import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.mesh.lookup import WholeFunction
from tests.support import M, distance, l_shape, p, perturbed, u, x

g = sp.Function("g")


@pytest.mark.parametrize("kind", ["triangles", "quadrilaterals", "notched", "curved", "cube"])
def test_values_agree_with_firedrake_and_slopes_with_differences(kind, disk):
    mesh = {
        "triangles": lambda: perturbed(7),
        "quadrilaterals": lambda: perturbed(7, quadrilateral=True),
        "notched": lambda: l_shape(8),
        "curved": lambda: disk(2),
        "cube": lambda: fd.UnitCubeMesh(3, 3, 3),
    }[kind]()
    d, random = mesh.geometric_dimension, np.random.default_rng(0)
    function = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    function.dat.data[:] = random.random(len(function.dat.data))
    points, whole = random.uniform(0.01, 0.7, (100, d)), WholeFunction(function, "f")
    values, slopes = whole.read(points)
    assert values[:, 0] == pytest.approx(
        fd.PointEvaluator(mesh, points).evaluate(function), abs=1e-8
    )
    beside, _ = whole.read(points + 1e-7 * np.eye(d)[0])
    assert slopes()[:, 0, 0] == pytest.approx((beside - values)[:, 0] / 1e-7, abs=1e-3)


def test_a_periodic_function_wraps():
    mesh = fd.PeriodicUnitSquareMesh(6, 6)
    wave = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(
        fd.sin(2 * np.pi * mesh.coordinates[0])
    )
    values, _ = WholeFunction(wave, "f").read(np.array([[1.25, -0.3], [-0.25, 0.5]]))
    assert values[:, 0] == pytest.approx([1, -1])


def test_a_function_called_on_an_expression_acts_like_its_formula():
    wide = fd.RectangleMesh(3, 3, 3, 3, originX=-3, originY=-3)
    y = fd.SpatialCoordinate(wide)
    data = fd.Function(fd.FunctionSpace(wide, "CG", 2)).interpolate(4 + y[0] * y[1] / 4 + y[0])

    def problem(of, **options):
        F = of(*(x + p)) * (sp.eye(2) + M).det()
        return fnl.Problem(
            F, 4, {(1, 3, 4): 0}, boundary={2: fnl.Oblique(of(p[0], u) - 4)}, **options
        )

    mesh = perturbed(6)
    formula = fnl.solve(problem(lambda a, b: 4 + a * b / 4 + a), mesh)
    solver = fnl.Solver(problem(g, parameters={g: data}), mesh)
    called = solver.solve()
    assert distance(called, formula) < 1e-8
    assert called.newton_iterations <= formula.newton_iterations + 1
    assert distance(solver.solve({g: fnl.Grid([[1, 1], [7, 7]], [(-3, 3)] * 2)}), formula) > 1e-4


@pytest.mark.parametrize(
    ("F", "parameters", "cause"),
    [
        (g(*p), {}, "function g in F"),
        (g(*p), {g: 2}, "must be a Function"),
        (g(u), {g: np.ones((2, 2))}, "takes 2"),
    ],
)
def test_refusals(F, parameters, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.Problem(M.trace() + F, 1, 0, parameters=parameters)
