import numpy as np
import pytest

import fnlsolve as fnl
from tests.support import M, square, x

PROBLEM = fnl.Problem(M.det(), exact=x[0] ** 2 + 2 * x[1] ** 2)


def test_csv(tmp_path):
    fnl.solve(PROBLEM, square(4)).write_csv(tmp_path / "values.csv", [[0.5, 0.25], [-1, 1]])
    table = np.genfromtxt(tmp_path / "values.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x0", "x1", "u", "p0", "p1")
    assert np.array(table.tolist()) == pytest.approx(
        np.array([[0.5, 0.25, 0.375, 1, 1], [-1, 1, 3, -2, 4]])
    )


def test_vtk(tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    fnl.solve(PROBLEM, square(4)).write_vtk(tmp_path / "solution.pvd")
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(next(tmp_path.rglob("*.vtu"))))
    reader.Update()
    points, data = (
        vtk_to_numpy(reader.GetOutput().GetPoints().GetData()),
        reader.GetOutput().GetPointData(),
    )
    assert vtk_to_numpy(data.GetArray("u")) == pytest.approx(points**2 @ [1, 2, 0], abs=1e-8)
    assert data.HasArray("hessian") and data.HasArray("gradient")
