"""Members without M, degenerate diffusion, dominant convection, and starts that must be found."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.mesh.spaces import node_positions
from problems import (
    convex_envelope,
    merton,
    obstacle_membrane,
    perpetual_put,
    rank_one_diffusion,
    transport_ellipse,
    viscous_eikonal,
)
from tests.support import (
    BOWL,
    SMOOTH,
    WAVE,
    M,
    by_both_methods,
    on_a_coarse_mesh,
    p,
    perturbed,
    square,
    u,
    x,
)

M1, p1, u1, (X,) = fnl.variables(1)
R = sp.sqrt(x.dot(x))


def contact_radius(solution):
    return float(fd.assemble(solution.contact * fd.dx) / np.pi) ** 0.5


@pytest.mark.parametrize(
    ("case", "sizes", "bound", "method"),
    [
        (obstacle_membrane, (16, 64), 2e-3, "newton-nvfem"),
        (convex_envelope, (16, 64), 2e-3, "fnfem"),
        (perpetual_put, (100, 1600), 1e-4, "newton-nvfem"),
        (rank_one_diffusion, (8, 32), 4e-4, "fnfem"),
        (merton, (16, 64), 1e-6, "newton-nvfem"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_error_falls(case, sizes, bound, method):
    coarse, fine = (fnl.solve(case.problem, case.mesh(n), method=method) for n in sizes)
    assert fine.errors().max <= min(bound, coarse.errors().max / 3)
    assert fine.recoveries == (("the monotone solution",) if case is merton else ())


@pytest.mark.parametrize("options", [{}, {"method": "newton-nvfem"}, {"preset": "direct"}], ids=str)
@pytest.mark.parametrize("form", ["min", "max", "scaled", "nonlinear"])
def test_a_string_however_it_is_written(form, options):
    gap, edge = u1 - 0.5 + X**2, 1 - 0.5**0.5
    F = {
        "min": sp.Min(-M1[0], gap),
        "max": sp.Max(M1[0], -gap),
        "scaled": 3 * sp.Min(1e6 * gap + 1, 1 - M1[0]) - 3,
        "nonlinear": sp.Min(-M1[0] - M1[0] ** 3, sp.exp(gap) - 1),
    }[form]
    solution = fnl.solve(fnl.Problem(F, 0, 0), fd.IntervalMesh(100, -1, 1), **options)
    assert solution.at(0.5) == pytest.approx(edge, abs=1e-4)
    assert fd.assemble(solution.contact * fd.dx) == pytest.approx(2 * edge, abs=0.04)


def test_two_obstacles():
    # The string rests on the floor around −½ and on the ceiling around ½, and is straight between.
    floor, ceiling = 0.25 - 2 * (X + 0.5) ** 2, 2 * (X - 0.5) ** 2 - 0.25
    F = sp.Max(sp.Min(-M1[0], u1 - floor), u1 - ceiling)
    solution = fnl.solve(fnl.Problem(F, 0, 0), fd.IntervalMesh(200, -1, 1))
    slope = 4 * (0.125**0.5 - 0.5)
    assert solution.at([-0.5, -0.1, 0.1, 0.5]) == pytest.approx(
        [0.25, -slope / 10, slope / 10, -0.25], abs=1e-4
    )


@by_both_methods
def test_monge_ampere_under_a_ceiling(method):
    # Where the ceiling r² holds, its determinant 4 exceeds f. Outside, u′² = r² + 3a².
    a = 0.4
    root = sp.sqrt(R**2 + 3 * a**2)
    outside = (R * root + 3 * a**2 * sp.log((R + root) / (3 * a))) / 2
    exact = sp.Piecewise((R**2, a > R), (outside, True))
    problem = fnl.Problem(sp.Max(1 - M.det(), u - R**2), 0, exact=exact)
    solution = fnl.solve(problem, square(32), method=method)
    assert solution.errors().max < 5e-4 and contact_radius(solution) == pytest.approx(a, abs=0.05)


@on_a_coarse_mesh
def test_contact_is_drawn_and_saved(tmp_path):
    solution = fnl.solve(obstacle_membrane.problem, obstacle_membrane.mesh(32))
    assert contact_radius(solution) == pytest.approx(0.698, abs=0.05)
    solution.save(tmp_path / "membrane.h5")
    axis = fnl.plots.contours(fnl.load(tmp_path / "membrane.h5")).axes[0]
    radii = np.linalg.norm(axis.collections[-1].get_paths()[0].vertices, axis=1)
    assert radii == pytest.approx(0.698, abs=0.1) and axis.get_legend()
    assert not fnl.solve(SMOOTH, square(2)).contact.dat.data_ro.any()


@pytest.mark.parametrize(
    ("F", "cause"),
    [
        (sp.Min(M.trace(), u - x[0]), "wrong sign"),
        (sp.Min(-M.trace(), u - sp.log(x[0])), "not finite"),
    ],
    ids=["sign", "NaN"],
)
def test_obstacles_that_make_no_sense(F, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.solve(fnl.Problem(F, 0, 1), square(4))


def test_a_member_with_a_gradient_alone():
    """Elastoplastic torsion: the bar yields where r > ½."""
    problem = fnl.Problem(sp.Max(-M.trace() - 4, sp.sqrt(p.dot(p)) - 1), 0, 0)
    exact = sp.Piecewise((0.75 - R**2, R < 0.5), (1 - R, True))
    coarse, fine = (fnl.solve(problem, transport_ellipse.mesh(n)) for n in (4, 16))
    assert fine.errors(exact).max < min(8e-3, coarse.errors(exact).max / 2.5)
    assert contact_radius(fine) == pytest.approx(0.75**0.5, abs=0.03)


@by_both_methods
@on_a_coarse_mesh
def test_the_viscous_eikonal_equation(method):
    distance_to_boundary = 1 - sp.Max(abs(x[0]), abs(x[1]))
    solutions = (fnl.solve(viscous_eikonal.problem, square(n), method=method) for n in (16, 64))
    coarse, fine = (solution.errors(distance_to_boundary).max for solution in solutions)
    assert fine < min(0.01, coarse / 3)


@pytest.mark.parametrize("guess", [None, 0])
def test_control_with_little_noise(guess):
    P = (4.01**0.5 - 0.1) / 2
    problem = fnl.Problem(
        0.005 * M1[0] - p1[0] ** 2 / 4 + X**2 - 0.1 * u1, 0, exact=P * X**2 + 0.1 * P
    )
    assert fnl.solve(problem, fd.IntervalMesh(40, -2, 2), initial_guess=guess).errors().max < 1e-6


@pytest.mark.filterwarnings("ignore:The error of U")
def test_a_layer_from_convection_does_not_spread():
    problem = fnl.Problem(1e-5 * M.trace() - p[0], -1, {(1, 2): 0}, boundary=fnl.Neumann(0))
    solution = fnl.solve(problem, perturbed(16))
    points = node_positions(solution.u.function_space())[:, 0]
    assert np.abs(solution.u.dat.data_ro - points)[points < 0.7].max() < 0.01


def test_smooth_convection_keeps_its_order():
    study = fnl.convergence(
        fnl.Problem(1e-3 * M.trace() - p[0] - p[1] / 2, exact=WAVE), map(perturbed, (16, 32))
    )
    assert study.orders["l2"][0] > 2 and study.levels[1].errors.l2 < 2e-5


@by_both_methods
def test_the_p_laplacian(method):
    problem = fnl.Problem(-p.dot(p) * M.trace() - 2 * p.dot(M * p), 1, 0)
    solution = fnl.solve(problem, transport_ellipse.mesh(8), method=method)
    assert solution.at([0, 0]) == pytest.approx(0.595, abs=2e-3) and solution.method == method


def test_the_reflector():
    image = x - p / p.dot(p) + sp.Matrix([2, 0])
    F, onto_disk = (M - p.dot(p) * sp.eye(2) + 2 * p * p.T).det(), fnl.Oblique(image.dot(image) - 1)
    problem, errors = fnl.Problem(F, p.dot(p) ** 2, boundary=onto_disk, branch="concave"), []
    for mesh in map(transport_ellipse.mesh, (4, 16)):
        mesh.coordinates.dat.data[:, 0] += 2
        errors.append(fnl.solve(problem, mesh).errors(sp.log(x[0]) / 2).max)
    assert errors[1] < min(2e-5, errors[0] / 8)


def test_a_pole_at_the_edge_of_the_cone():
    low, high = fnl.eigenvalues(M)
    solution = fnl.solve(
        fnl.Problem(-1 / low - 1 / high, exact=BOWL + 3 * x[0] ** 2), perturbed(16)
    )
    assert solution.errors().max < 5e-5 and not solution.recoveries
