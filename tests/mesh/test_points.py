import firedrake as fd
import numpy as np
import pytest

from fnlsolve.mesh.points import probe
from fnlsolve.mesh.spaces import Spaces

MESHES = {
    "periodic": lambda: fd.PeriodicUnitIntervalMesh(5),
    "triangles": lambda: fd.UnitDiskMesh(1),
    "quadrilaterals": lambda: fd.UnitSquareMesh(3, 2, quadrilateral=True),
    "tetrahedra": lambda: fd.UnitBallMesh(1),
}


@pytest.mark.parametrize("name", MESHES)
def test_values_at_points_are_firedrakes_own(name):
    mesh, random = MESHES[name](), np.random.default_rng(0)
    function = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 3, dim=2))
    function.dat.data_wo[:] = random.normal(size=function.dat.data_ro.shape)
    points = random.uniform(0, 0.5, (30, mesh.geometric_dimension))
    points[7] = 9
    found = probe(function, points)
    theirs = fd.PointEvaluator(mesh, points, missing_points_behaviour="ignore").evaluate(function)
    assert found == pytest.approx(theirs, nan_ok=True) and np.isnan(found).sum() == 2
    assert probe(function, points[:0]).shape == (0, 2)


@pytest.mark.parametrize("name", ["triangles", "tetrahedra"])
def test_quadrature_weights_are_firedrakes_own(name):
    rule = Spaces(MESHES[name](), 2).quadrature
    theirs = fd.assemble(fd.TestFunction(rule.space) * rule.dx).dat.data_ro
    assert rule.weights == pytest.approx(theirs, rel=1e-12)
