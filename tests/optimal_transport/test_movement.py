import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import M, area, l_shape, x

RING = 1 + 20 / sp.cosh(200 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2 - 0.16)) ** 2
BUMP = 1 + 10 * sp.exp(-10 * ((x[0] - 0.6) ** 2 + (x[1] - 0.5) ** 2))


def by_cell(mesh, integrand):
    test = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    return fd.assemble(
        integrand * test * fd.dx(degree=20 if mesh.geometric_dimension < 3 else 6)
    ).dat.data_ro


def points_of(mesh):
    return mesh.coordinates.dat.data_ro.copy()


def moved_well(mesh, monitor, bound, **options):
    before, moved = points_of(mesh), fnl.move_mesh(mesh, monitor, **options)
    assert (points_of(mesh) == before).all()
    corners = [
        fd.FunctionSpace(
            m,
            m.coordinates.ufl_element()
            .sub_elements[0]
            .reconstruct(
                family="DG" if m.ufl_cell().is_simplex else "DQ", degree=1, variant="equispaced"
            ),
        )
        for m in (mesh, moved)
    ]
    old, new = (
        fd.Function(V).interpolate(fd.det(fd.Jacobian(V.mesh()))).dat.data_ro for V in corners
    )
    assert (new / old).min() > 0
    position = {fnl.variables(mesh.geometric_dimension).x: fd.SpatialCoordinate(moved)}
    masses = by_cell(moved, fnl.to_ufl(monitor, position)) / by_cell(mesh, 1)
    assert masses.std() / masses.mean() < bound
    return moved


@pytest.mark.parametrize(("n", "bound"), [(10, 0.3), (20, 0.15), (40, 0.12)])
def test_the_ring(n, bound):
    mesh = fd.UnitSquareMesh(n, n)
    before, after = points_of(mesh), points_of(moved_well(mesh, RING, bound))
    on_a_side = np.abs(before - 0.5) > 0.5 - 1e-12
    assert np.abs(after - before)[on_a_side].max() < 1e-14


@pytest.mark.parametrize(
    "make",
    [
        lambda: fd.PeriodicUnitSquareMesh(16, 16),
        lambda: fd.PeriodicUnitSquareMesh(16, 16, direction="x"),
        lambda: fd.UnitSquareMesh(16, 16, quadrilateral=True),
    ],
    ids=["torus", "cylinder", "quadrilaterals"],
)
def test_the_ring_on_other_meshes(make):
    assert area(moved_well(make(), RING, 0.2)) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("slant", [0, 1])
def test_a_periodic_mesh_covers_its_box_still(slant):
    monitor = 2 + 1.5 * sp.sin(2 * sp.pi * (x[0] + slant * x[1]))
    moved = moved_well(fd.PeriodicUnitSquareMesh(16, 16), monitor, 0.1)
    assert np.array([points_of(moved).min(0), points_of(moved).max(0)]).tolist() == [[0, 0], [1, 1]]
    bump = sp.exp(-40 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2))
    problem, places = (
        fnl.Problem(M.trace() - 50 * fnl.variables(2).u, -50 * bump),
        [[0.02, 0.5], [0.5, 0.99]],
    )
    original = fnl.solve(problem, fd.PeriodicUnitSquareMesh(16, 16))
    assert fnl.solve(problem, moved).at(places) == pytest.approx(original.at(places), abs=1e-3)


@pytest.mark.parametrize("order", [1, 2])
def test_a_disk_keeps_its_circle_and_its_names(disk, order):
    moved = moved_well(disk(order), BUMP, 0.11)
    rim = fd.DirichletBC(moved.coordinates.function_space(), 0, 7).nodes
    assert np.linalg.norm(points_of(moved)[rim], axis=1) == pytest.approx(1, abs=1e-13)
    assert fnl.solve(fnl.Problem(M.trace(), 4, {"rim": 1}), moved).at([0, 0]) == pytest.approx(
        0, abs=0.02
    )


def test_a_curved_ellipse_keeps_its_boundary(disk):
    mesh = disk(2)
    mesh.coordinates.dat.data[:, 0] *= 1.5
    moved = moved_well(mesh, BUMP, 0.11)
    rim = fd.DirichletBC(moved.coordinates.function_space(), 0, 7).nodes
    assert np.linalg.norm(points_of(moved)[rim] / [1.5, 1], axis=1) == pytest.approx(1, abs=1e-5)
    assert np.abs(points_of(moved) - points_of(mesh))[rim].max() > 0.1


def test_fixed_parts_and_corners_stay():
    mesh = fd.UnitSquareMesh(12, 12)
    before, after = points_of(mesh), points_of(moved_well(mesh, BUMP, 0.15, fixed=[2, 3]))
    stays = (before == after).all(axis=1)
    assert (
        stays[(before[:, 0] == 1) | (before[:, 1] == 0)].all()
        and not stays[before[:, 1] == 1].all()
    )
    mesh = l_shape(12)
    moved = moved_well(mesh, 1 + 10 * sp.exp(-10 * x.dot(x)), 0.11)
    assert area(moved) == pytest.approx(3, abs=1e-12)


def test_a_limit_is_told():
    with pytest.warns(fnl.AccuracyWarning, match="weakened.*fixed parts"):
        moved_well(fd.UnitSquareMesh(3, 3), sp.exp(6 * x[0]), 10, fixed="on_boundary")


def test_one_and_three_dimensions():
    X, y = fnl.variables(1).x[0], fnl.variables(3).x
    mesh = fd.UnitIntervalMesh(16)
    after = points_of(moved_well(mesh, 1 + 2 * X, 0.01))
    assert (after + after**2) / 2 == pytest.approx(points_of(mesh), abs=1e-3)
    cube = moved_well(fd.UnitCubeMesh(4, 4, 4), 1 + 10 * sp.exp(-10 * y.dot(y)), 0.15)
    assert area(cube) == pytest.approx(1, abs=1e-12)


def test_a_constant_monitor_moves_nothing(disk):
    mesh = disk(2)
    assert points_of(fnl.move_mesh(mesh, 3)) == pytest.approx(points_of(mesh), abs=1e-14)


@pytest.mark.filterwarnings("ignore:The error of U")
def test_moving_to_a_computed_layer_lowers_its_error():
    problem = fnl.Problem(fnl.pucci_plus(M, 1, 2), exact=sp.exp(40 * (x[1] - 1)) * (1 + x[0]))
    mesh = fd.UnitSquareMesh(12, 12)
    first = fnl.solve(problem, mesh)
    monitor = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(
        fd.sqrt(1 + first.gradient**2 / 4)
    )
    assert fnl.solve(problem, fnl.move_mesh(mesh, monitor)).errors().l2 < first.errors().l2 / 3


@pytest.mark.parametrize(
    ("monitor", "fixed", "cause"),
    [(x[0] - 0.5, (), "negative at"), (1, [9], "no boundary 9"), (1, [0.5], "tags or names")],
)
def test_refusals(monitor, fixed, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.move_mesh(fd.UnitSquareMesh(4, 4), monitor, fixed=fixed)
