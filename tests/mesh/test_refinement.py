import firedrake as fd
import numpy as np
import pytest

from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.refinement import refine_at_vertex, refine_locally


def stretched():
    mesh = fd.UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:] **= 2
    return mesh


@pytest.mark.parametrize(
    ("make", "point"),
    [(stretched, [0.25, 0.25]), (lambda: fd.PeriodicUnitSquareMesh(4, 4), [0, 0.5])],
)
def test_halving_at_a_vertex_is_repeated_local_refinement(make, point):
    def at_point(mesh):
        gaps = np.abs(Geometry(mesh).corners - point)
        return np.minimum(gaps, np.abs(gaps - 1)).max(axis=2) < 1e-9

    stepwise = mesh = make()
    for _ in range(3):
        stepwise = refine_locally(stepwise, at_point(stepwise).any(axis=1))
    meshes = stepwise, refine_at_vertex(mesh, at_point(mesh), 3)
    one, other = (np.sort(Geometry(each).centres, axis=0) for each in meshes)
    assert one == pytest.approx(other) and len(one) > 2 * mesh.num_cells()
    assert fd.assemble(1 * fd.dx(meshes[1])) == pytest.approx(1)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("d", [1, 2, 3])
def test_halving_at_a_vertex_does_not_depend_on_the_ranks(d):
    def node_count(comm):
        make = {1: fd.UnitIntervalMesh, 2: fd.UnitSquareMesh, 3: fd.UnitCubeMesh}[d]
        mesh = make(*[2] * d, comm=comm)
        # The centre is on the border between the ranks.
        is_centre = (Geometry(mesh).corners[: mesh.cell_set.size] == 0.5).all(axis=2)
        return fd.FunctionSpace(refine_at_vertex(mesh, is_centre, 3), "CG", 2).dim()

    assert node_count(fd.COMM_WORLD) == node_count(fd.COMM_SELF) > 5**d
