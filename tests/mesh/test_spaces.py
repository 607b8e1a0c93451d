import firedrake as fd
import numpy as np
import pytest

from fnlsolve.mesh.spaces import Spaces, resampled

MESHES = {
    "interval": lambda: fd.PeriodicUnitIntervalMesh(5),
    "triangles": lambda: fd.UnitDiskMesh(1),
    "quadrilaterals": lambda: fd.UnitSquareMesh(3, 2, quadrilateral=True),
    "tetrahedra": lambda: fd.UnitCubeMesh(2, 1, 1),
}


@pytest.mark.parametrize("name", MESHES)
def test_resampling_agrees_with_firedrakes_interpolation(name):
    spaces = Spaces(MESHES[name](), 3)
    given = spaces.function_of(np.random.default_rng(0).random(spaces.owned))
    for target in spaces.quadrature.space, fd.FunctionSpace(spaces.mesh, "CG", 4):
        truth = fd.Function(target).interpolate(given).dat.data_ro
        assert resampled(given, target) == pytest.approx(truth, abs=1e-12)
