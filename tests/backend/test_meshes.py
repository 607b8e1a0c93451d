import firedrake as fd
import numpy as np
import pytest
from firedrake import pointquery_utils
from firedrake.mg.utils import get_level, has_level

from fnlsolve.backend.meshes import as_first_built, refined_outside_hierarchy, share_locators

POINTS = np.random.default_rng(0).uniform(-0.2, 1.2, (40, 2))


def test_a_shared_locator_finds_firedrakes_cells_and_generates_no_code(monkeypatch):
    first, second, plain = (fd.UnitSquareMesh(n, 3) for n in (2, 5, 5))
    theirs, their_places, _ = plain.locate_cells_ref_coords_and_dists(POINTS)
    share_locators(first)
    first.locate_cells_ref_coords_and_dists(POINTS)
    monkeypatch.setattr(pointquery_utils, "src_locate_cell", lambda *_, **__: pytest.fail("anew"))
    share_locators(second)
    cells, places, _ = second.locate_cells_ref_coords_and_dists(POINTS)
    assert np.array_equal(cells, theirs) and (cells < 0).any()
    assert np.array_equal(places[cells >= 0], their_places[cells >= 0])


def test_uniform_refinement_is_firedrakes_own_but_makes_no_hierarchy():
    mesh = fd.UnitSquareMesh(2, 3)
    fine, theirs = refined_outside_hierarchy(mesh), fd.MeshHierarchy(fd.UnitSquareMesh(2, 3), 1)[1]
    assert np.array_equal(fine.coordinates.dat.data_ro, theirs.coordinates.dat.data_ro)
    assert not has_level(mesh) and not has_level(fine)


def test_a_refined_mesh_stays_in_the_users_hierarchy():
    hierarchy = fd.MeshHierarchy(fd.UnitSquareMesh(2, 2), 1)
    for level, mesh in enumerate(hierarchy):
        refined_outside_hierarchy(mesh)
        assert get_level(mesh) == (hierarchy, level)


def test_a_moved_mesh_is_recovered_as_first_built():
    mesh = fd.UnitSquareMesh(2, 3)
    before = mesh.coordinates.dat.data_ro.copy()
    mesh.coordinates.dat.data[:] *= 2
    assert np.array_equal(as_first_built(mesh).coordinates.dat.data_ro, before)
    assert np.array_equal(mesh.coordinates.dat.data_ro, 2 * before)
