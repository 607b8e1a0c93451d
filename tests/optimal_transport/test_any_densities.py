"""Densities that both vanish, and regions whose parts lie far apart."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from hunting.maps import drawing, squared_distance
from PIL import Image

import fnlsolve as fnl
from fnlsolve.cli.main import main
from fnlsolve.equations.grids.measures import GridMeasure, conjugate
from fnlsolve.optimal_transport.duality import distance_of, optimal_potential
from tests.support import x

UNIT = np.array([[0.0, 1.0]] * 2)


def mask(n, a, b):
    points = np.indices((n, n)) / (n - 1) - 0.5
    return 1.0 * ((points[0] / a) ** 2 + (points[1] / b) ** 2 <= 1)


def test_the_conjugate_against_all_pairs():
    here = GridMeasure(np.ones((5, 7, 4)), np.array([[0, 1], [2, 5], [-1, 1.0]]))
    there = GridMeasure(np.ones((6, 3, 8)), np.array([[0, 9], [0, 4], [0, 2.0]]))
    u = np.random.default_rng(0).normal(size=here.masses.shape)
    table = there.offsets @ here.offsets.reshape(-1, 3).T - u.ravel()
    values, index = conjugate(u, here, there)
    assert values == pytest.approx(table.max(axis=-1)) and np.all(index == table.argmax(axis=-1))


@pytest.mark.parametrize("seed", range(20))
def test_the_dual_descent_against_an_exact_solver(seed):
    random = np.random.default_rng(seed)
    images = drawing(random), drawing(random)
    f, g = (GridMeasure(image, UNIT).cropped() for image in images)
    share = distance_of(optimal_potential(f, g), f, g) / squared_distance(*images) ** 0.5
    assert 0.99 < share < 1 + 1e-9


def test_two_drawings_on_black(tmp_path, capsys):
    random = np.random.default_rng(100)
    images = [np.rint(255 * drawing(random)).astype(np.uint8) for _ in range(2)]
    files = [str(tmp_path / name) for name in ("a.png", "b.png")]
    Image.fromarray(images[0]).save(files[0])
    # White on a transparent ground.
    Image.fromarray(np.dstack([np.full((28, 28), 255, np.uint8), images[1]])).save(files[1])
    assert main(["transport", *files, "--output", str(tmp_path)]) == 0
    text = capsys.readouterr().out
    assert float(text.split()[3].rstrip(".")) == pytest.approx(
        squared_distance(*images) ** 0.5, rel=0.01
    )
    assert "on grids" in text and fnl.load(tmp_path / "a_to_b.h5").convexity


@pytest.mark.parametrize("n", [50, 128])
def test_a_disk_and_an_ellipse_as_masks(n):
    result = fnl.transport(fd.UnitSquareMesh(16, 16), mask(n, 0.5, 0.5), mask(n, 0.5, 0.3))
    assert result.distance == pytest.approx(0.1, rel=0.015)
    assert result.at([0.7, 0.8]) == pytest.approx([0.7, 0.68], abs=0.01)


def test_histograms_with_gaps():
    bins = np.array([0, 3, 1, 0, 0, 2, 0, 5, 0, 0, 0])
    same = fnl.transport(fd.UnitIntervalMesh(20), bins, bins)
    assert same.distance < 1e-7 and same.at([0.1, 0.7]) == pytest.approx([0.1, 0.7], abs=1e-3)
    shifted = fnl.transport(fd.UnitIntervalMesh(20), bins, np.roll(bins, 2))
    assert shifted.distance == pytest.approx(0.2) and 0 < shifted.floor <= 0.3


def test_two_shells_in_space():
    X = fnl.variables(3).x

    def shell(centre):
        return sp.Heaviside(0.08 - abs(sp.sqrt(sum((z - centre) ** 2 for z in X)) - 0.2))

    result = fnl.transport(fd.UnitCubeMesh(4, 4, 4), shell(0.35), shell(0.6))
    assert result.distance == pytest.approx(0.25 * 3**0.5, rel=5e-3)
    assert result.at([0.35, 0.35, 0.55]) == pytest.approx([0.6, 0.6, 0.8], abs=0.02)


@pytest.mark.parametrize("c", [4, 5, 6, 10, 11, 11.8, 12])
def test_two_far_disks_are_both_found(c):
    disks = sp.Min(x.dot(x) - 0.25, (x[0] - c) ** 2 + x[1] ** 2 - 0.25)
    result = fnl.transport(fd.UnitDiskMesh(3), onto=disks)
    # Each half goes to one disk. Its centroid and its variances give nearly all of the cost.
    m = 4 / (3 * np.pi)
    cost = (m**2 + (c - m) ** 2) / 2 + (np.sqrt(1 / 4 - m**2) - 1 / 4) ** 2 + 1 / 16
    assert result.distance == pytest.approx(cost**0.5, rel=4e-3)
    assert result.at([[-0.5, 0], [0.5, 0]])[:, 0] == pytest.approx([0, c], abs=0.25)


def test_a_thin_ring():
    result = fnl.transport(fd.UnitDiskMesh(3), onto=abs(sp.sqrt(x.dot(x)) - 5) - 0.1)
    assert result.at([0.5, 0]) == pytest.approx([4.95, 0], abs=0.05)


def test_a_thin_ellipse():
    result = fnl.transport(fd.UnitDiskMesh(3), onto=x[0] ** 2 / 400 + x[1] ** 2 - 1)
    assert result.at([0.3, 0.4]) == pytest.approx([6, 0.4], rel=0.01)


def test_clouds_of_points_are_noticed():
    clouds = np.random.default_rng(0).random((2, 200, 2))
    with pytest.warns(UserWarning, match="histogramdd"):
        fnl.transport(fd.UnitSquareMesh(4, 4), *clouds)
