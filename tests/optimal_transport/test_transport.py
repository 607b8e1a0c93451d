import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from PIL import Image
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from scipy.stats import qmc, truncnorm

import fnlsolve as fnl
from fnlsolve.cli.main import main
from tests.support import METHODS, M, annulus, grid, l_shape, mesh_of, p, side_by_side, x

M1, p1, _, (X,) = fnl.variables(1)
DISK = x.dot(x) - 1
SLIDING = {(1, 3): fnl.Neumann(0), (2, 4): fnl.Neumann(1)}


def gaussian(z, centre, sigma):
    return sp.exp(-((z[0] - centre) ** 2 + (z[1] - centre) ** 2) / (2 * sigma**2))


def marginals(sigma):
    return [truncnorm(-c / sigma, (1 - c) / sigma, c, sigma) for c in (0.4, 0.6)]


def lattice(n):
    return (np.indices((n, n)).reshape(2, -1).T + 0.5) / n


def pixels(density, n=96):
    return density(np.indices((n, n)).reshape(2, -1).T / (n - 1)).reshape(n, n)


def bars(points):
    return 1 + 19.0 * ((points[:, 0] * 5 % 2 > 1) & (abs(points[:, 1] - 0.5) < 0.3))


def spot(points):
    return 1.0 * (np.hypot(*(points - 0.5).T) < 0.3)


def along_a_ray(radii):
    return np.outer(radii, [np.cos(0.3), np.sin(0.3)])


@pytest.mark.parametrize(("sigma", "method"), [(0.2, METHODS[1]), (0.08, METHODS[0])])
def test_gaussians_against_the_quantile_map(sigma, method):
    mesh, (a, b) = fd.UnitSquareMesh(24, 24), marginals(sigma)
    result = fnl.transport(
        mesh, gaussian(x, 0.4, sigma), 7 * gaussian(x, 0.6, sigma), method=method
    )
    shares, points = (np.arange(10_000) + 0.5) / 10_000, np.array([[0.4, 0.4], [0.3, 0.5]])
    assert result.distance == pytest.approx(
        np.sqrt(2 * np.mean((a.ppf(shares) - b.ppf(shares)) ** 2)), rel=2e-3
    )
    assert result.at(points) == pytest.approx(b.ppf(a.cdf(points)), abs=1e-3)


def test_a_plain_problem_with_a_high_contrast():
    problem = fnl.Problem(
        gaussian(p, 0.6, 0.15) * M.det(), gaussian(x, 0.4, 0.15), boundary=SLIDING
    )
    solution, (a, b) = fnl.solve(problem, fd.UnitSquareMesh(24, 24)), marginals(0.15)
    assert solution.compatibility_factor == pytest.approx(1, abs=0.01)
    slope = (solution.at([0.41, 0.4]) - solution.at([0.39, 0.4])) / 0.02
    assert slope == pytest.approx(b.ppf(a.cdf(0.4)), abs=3e-3)


def test_an_annulus_onto_a_disk_and_back():
    radii = np.array([0.55, 0.6, 0.75, 0.9, 0.99])
    inner = np.sqrt((radii**2 - 0.25) / 0.75)
    there = fnl.transport(annulus(8), onto=DISK)
    assert there.at(along_a_ray(radii)) == pytest.approx(along_a_ray(inner), abs=0.01)
    back = fnl.transport(fd.UnitDiskMesh(4), onto=annulus(8))
    assert back.at(along_a_ray(inner)) == pytest.approx(along_a_ray(radii), abs=0.005)
    assert back.is_inverse and back.distance == pytest.approx(there.distance, rel=0.03)


def test_an_l_shape():
    assert fnl.transport(l_shape(24), onto=DISK).at([0.25, 0.01]) == pytest.approx(
        [0.52, -0.505], abs=0.015
    )


def test_a_source_in_two_pieces_closes_up():
    pieces = mesh_of(*side_by_side(grid(8, (-1.5, 0)), grid(8, (0.5, 0))))
    result = fnl.transport(pieces, onto=[(-1, 0), (1, 0), (1, 1), (-1, 1)])
    assert result.at([[-1, 0.3], [1.2, 0.8]]) == pytest.approx(
        np.array([[-0.5, 0.3], [0.7, 0.8]]), abs=0.015
    )
    assert result.distance == pytest.approx(0.5, rel=0.01)


@pytest.mark.parametrize("density", [bars, spot])
def test_each_part_of_a_two_tone_image_gets_its_mass(density):
    images = fnl.transport(fd.UnitSquareMesh(32, 32), target=pixels(density)).at(lattice(120))
    fine = lattice(400)
    arrived = np.histogram2d(*images.T, 7, [(0, 1)] * 2, density=True)[0]
    wanted = np.histogram2d(*fine.T, 7, [(0, 1)] * 2, density=True, weights=density(fine))[0]
    assert np.abs(arrived - wanted).mean() < 0.04


def test_a_polygon_against_an_assignment():
    square = qmc.Sobol(2, seed=0).random(1024)
    root = np.sqrt(square[:, :1])
    triangle = root * (1 - square[:, 1:]) * [2, 0] + root * square[:, 1:] * [1, 1.5]
    costs = cdist(square, triangle, "sqeuclidean")
    result = fnl.transport(
        fd.UnitSquareMesh(12, 12, quadrilateral=True), onto=[(0, 0), (2, 0), (1, 1.5)]
    )
    assert result.distance == pytest.approx(
        np.sqrt(costs[linear_sum_assignment(costs)].mean()), rel=5e-3
    )


def test_a_formula_with_a_pole_outside_its_region():
    oval = p[0] ** 2 / (4 * (1 - 0.3 * p[1])) + p[1] ** 2 / 4 - 1
    plain = fnl.solve(fnl.Problem(M.det(), 1, boundary=fnl.Transport(oval)), fd.UnitDiskMesh(3))
    assert plain.compatibility_factor == pytest.approx(3.952, rel=5e-3)
    result = fnl.transport(fd.UnitDiskMesh(3), onto=oval.subs(zip(p, x, strict=True)))
    slope = (plain.at([0.2, 0.31]) - plain.at([0.2, 0.29])) / 0.02
    assert result.at([0.2, 0.3])[1] == pytest.approx(slope, abs=2e-3)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_other_units_and_a_function_as_density(unit):
    mesh = fd.RectangleMesh(8, 8, 2 * unit, unit)
    density = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(
        mesh.coordinates[1] + unit / 2
    )
    image = fnl.transport(mesh, 1e-9, density).at([unit, 0.375 * unit])
    assert image / unit == pytest.approx([1, 0.5], abs=2e-3)


def test_one_and_three_dimensions(tmp_path):
    line = fnl.transport(fd.UnitIntervalMesh(50), 1, sp.Heaviside(abs(X - 2) - 0.5), onto=[1, 3])
    assert line.at([0.2, 0.7]) == pytest.approx([1.2, 2.7], abs=2e-3)
    assert fnl.transport(fd.UnitIntervalMesh(50), 2 * X).at(0.5) == pytest.approx(0.25, abs=1e-3)
    cube = fnl.transport(fd.UnitCubeMesh(4, 4, 4), target=1 + 2 * fnl.variables(3).x[0])
    assert cube.at([0.375, 0.3, 0.6]) == pytest.approx([0.5, 0.3, 0.6], abs=5e-3)
    assert len(line.plot(tmp_path / "line.png").axes) == 2 and cube.plot(tmp_path / "cube.png")


@pytest.mark.parametrize(
    ("F", "rhs", "boundary", "factor"),
    [
        (M1[0], 1 + X, fnl.Transport(p1[0] ** 2 - 1), 2 / 1.5),
        ((1 + X + p1[0]) * (1 + M1[0]), 1, fnl.Neumann(0), 1.5),
        (1 + M1[0], 4 * X, fnl.Neumann(0), 0.5),
        (sp.exp(p1[0]) * M1[0], 1, {1: fnl.Neumann(0), 2: fnl.Neumann(1)}, np.e - 1),
    ],
)
def test_monge_ampere_on_a_line_gets_a_factor(F, rhs, boundary, factor):
    solution = fnl.solve(fnl.Problem(F, rhs, boundary=boundary), fd.UnitIntervalMesh(32))
    assert solution.compatibility_factor == pytest.approx(factor, rel=1e-3)


def test_poisson_on_a_line_keeps_its_shift():
    with pytest.warns(UserWarning, match="not compatible"):
        solution = fnl.solve(fnl.Problem(M1[0], X, boundary=fnl.Neumann(0)), fd.UnitIntervalMesh(8))
    assert solution.compatibility_shift == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"source": x[0] - 0.5}, "source is negative at"),
        ({"target": sp.log(x[0] - 0.5)}, "target is not finite at"),
        ({"target": 0}, "no mass"),
        ({"source": p[0]}, "cannot depend on p0"),
        ({"source": np.ones(5)}, "1 axes"),
        ({"onto": x[0]}, "empty or unbounded"),
        ({"onto": [(0, 0), (1, 1), (1, 0), (0, 1)]}, "crosses itself"),
        ({"onto": [(0, 0), (1, 1), (2, 2)]}, "enclose nothing"),
        ({"onto": "disk"}, "onto must be"),
        ({"onto": sp.Min(DISK, 5 - x[0])}, "empty or unbounded"),
        ({"onto": sp.Min(DISK, (x[0] - 1e4) ** 2 + (x[1] + 1e4) ** 2 - 1)}, "too small"),
        ({"degre": 3}, "Did you mean 'degree'"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.transport(fd.UnitSquareMesh(4, 4), **arguments)


def test_a_periodic_mesh_and_a_point_outside_are_refused():
    with pytest.raises(fnl.ProblemError, match="periodic"):
        fnl.transport(fd.PeriodicUnitSquareMesh(4, 4))
    with pytest.raises(fnl.ProblemError, match="outside"):
        fnl.transport(fd.UnitSquareMesh(4, 4)).at([2, 0])


def test_the_command(tmp_path, capsys):
    ramp = np.tile(np.linspace(85, 255, 32).astype(np.uint8), (32, 1))
    Image.fromarray(ramp).save(tmp_path / "ramp.png")
    Image.new("L", (40, 40), 200).save(tmp_path / "grey.png")
    files = [str(tmp_path / name) for name in ("grey.png", "ramp.png")]
    assert main(["transport", *files, "--output", str(tmp_path)]) == 0
    shares = np.linspace(0, 1, 1001)
    distance = np.sqrt(np.mean((np.sqrt(0.25 + 2 * shares) - 0.5 - shares) ** 2))
    assert float(capsys.readouterr().out.split()[3].rstrip(".")) == pytest.approx(
        distance, rel=0.01
    )
    assert (tmp_path / "grey_to_ramp.png").exists()
    assert main(["transport", files[0], "none.png"]) == 2
