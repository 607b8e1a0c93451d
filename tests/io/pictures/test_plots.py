import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from matplotlib.figure import Figure

import fnlsolve as fnl
from tests.support import SMOOTH, on_a_coarse_mesh, square

OF_A_SOLUTION = [name for name in fnl.plots.__all__ if name not in ("convergence", "distribution")]
MESHES = {
    "intervals": lambda: fd.UnitIntervalMesh(4),
    "triangles": lambda: square(4),
    "quadrilaterals": lambda: fd.UnitSquareMesh(3, 3, quadrilateral=True),
    "tetrahedra": lambda: fd.UnitCubeMesh(2, 2, 2),
}


@pytest.mark.parametrize("kind", MESHES)
def test_every_picture_has_labelled_axes(kind):
    mesh = MESHES[kind]()
    M, _, _, x = fnl.variables(mesh.geometric_dimension)
    solution = fnl.solve(fnl.Problem(M.det(), exact=sp.exp(x.dot(x) / 2)), mesh)
    for name in OF_A_SOLUTION:
        axis = getattr(fnl.plots, name)(solution).axes[0]
        assert axis.get_xlabel() and axis.has_data(), name


@pytest.mark.parametrize(
    ("ending", "start"), [("png", b"\x89PNG"), ("PDF", b"%PDF"), ("svg", b"<?xml")]
)
@on_a_coarse_mesh
def test_formats(tmp_path, ending, start):
    fnl.solve(SMOOTH, square(2)).plot(tmp_path / "new" / f"u.{ending}")
    assert (tmp_path / "new" / f"u.{ending}").read_bytes().startswith(start)


def test_what_is_drawn_on_a_given_axis_is_the_data():
    study = fnl.convergence(SMOOTH, square(8), levels=2)
    section, errors, contours = Figure().subplots(1, 3)
    fnl.plots.section(study.solutions[1], ax=section, start=(0, -1), end=(0, 1))
    along, values = section.lines[0].get_data()
    assert np.abs(values - np.exp(along**2 / 2)).max() < 1e-3 and section.get_xlabel() == "$y$"
    study.plot(ax=errors)
    assert list(errors.lines[1].get_ydata()) == [level.errors.h1 for level in study.levels]
    assert f"order {study.orders['h1'][0]:.2f}" in errors.lines[1].get_label()
    study.solutions[1].plot(ax=contours)
    filled = contours.collections[0]
    assert (filled.zmin, filled.zmax) == pytest.approx((1, np.e), abs=1e-3)


@on_a_coarse_mesh
def test_an_unknown_ending(tmp_path):
    with pytest.raises(fnl.ProblemError, match=".png, .pdf, .svg"):
        fnl.solve(SMOOTH, square(2)).plot(tmp_path / "u.doc")


def test_a_long_thin_domain_fills_its_picture():
    M, _, _, x = fnl.variables(2)
    mesh = fd.RectangleMesh(20, 2, 9, 1.5, originX=-1, originY=0.5)
    figure = fnl.plots.contours(fnl.solve(fnl.Problem(M.trace(), exact=x.dot(x)), mesh))
    figure.draw_without_rendering()
    assert figure.axes[0].get_position().height > 0.6
