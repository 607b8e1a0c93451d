import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.io import export
from tests.support import M, area, square, x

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


def test_a_control_named_u_keeps_its_array(tmp_path):
    control = sp.Symbol("u")
    F = fnl.sup(2 * M.trace() + control * M[0, 1] - control**2, (control, -1, 1))
    fnl.solve(fnl.Problem(F, exact=x.dot(x)), square(2)).write_vtk(tmp_path / "solution.pvd")
    header = next(tmp_path.rglob("*.vtu")).read_bytes()
    assert header.count(b'Name="u"') == header.count(b'Name="control_u"') == 1


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("kind", ["triangles", "quadrilaterals", "tetrahedra", "curved"])
def test_the_mesh_can_be_read_back(tmp_path, disk, kind, degree):
    mesh = {
        "tetrahedra": lambda: fd.UnitCubeMesh(2, 2, 2),
        "curved": lambda: disk(order=2, rings=2),
    }.get(kind, lambda: fd.UnitSquareMesh(3, 3, quadrilateral=kind == "quadrilaterals"))()
    export.write_vtk(
        [(None, [fd.Function(fd.FunctionSpace(mesh, "CG", degree))])], tmp_path / "u.pvd", mesh.comm
    )
    read = fnl.read_mesh(next(tmp_path.rglob("*.vtu")))
    assert area(read) == pytest.approx(area(mesh), rel=1e-12)
    assert read.num_vertices() == mesh.num_vertices()
