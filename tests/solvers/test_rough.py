"""Corners, edges, jumps and point masses, against exact solutions and reference values."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.mesh.spaces import node_positions
from problems import (
    cubic,
    monge_ampere_c1,
    monge_ampere_cone,
    monge_ampere_cube,
    pucci_exact_jump,
    pucci_l_shape,
)
from tests.support import (
    METHODS,
    SMOOTH,
    M,
    by_both_methods,
    distance,
    l_shape,
    perturbed,
    square,
    x,
)

may_be_inaccurate = pytest.mark.filterwarnings("ignore::fnlsolve.errors.AccuracyWarning")
f = sp.Symbol("f")


def nodal_error(solution, where, exact=None):
    points, problem = node_positions(solution.u.function_space()).T, solution.problem
    exact = (problem.exact if exact is None else exact).subs(dict(problem.parameters))
    chosen = where(*points)
    return np.abs(
        sp.lambdify(list(x), exact)(*points[:, chosen]) - solution.u.dat.data_ro[chosen]
    ).max()


@may_be_inaccurate
@pytest.mark.parametrize(("flip", "method"), list(zip([False, True], METHODS, strict=True)))
def test_the_l_shape(flip, method):
    solution = fnl.solve(pucci_l_shape.problem, l_shape(64, flip), method=method)
    assert solution.at([-0.1, 0.1]) == pytest.approx(0.131, rel=0.03)
    assert solution.u.dat.data_ro.max() == pytest.approx(0.165, rel=0.03)
    assert solution.smoothing > 0 and not solution.recoveries


def test_without_smoothing_the_l_shape_is_far_off_and_says_so():
    with pytest.warns(fnl.AccuracyWarning):
        solution = fnl.solve(pucci_l_shape.problem, pucci_l_shape.mesh(32), smoothing=0)
    assert solution.smoothing == 0 and solution.at([-0.1, 0.1]) == pytest.approx(0.227, abs=2e-3)


@may_be_inaccurate
@pytest.mark.parametrize(("pucci", "method"), list(zip([False, True], METHODS, strict=True)))
def test_the_cube(pucci, method):
    problem = (
        fnl.Problem(fnl.pucci_plus(fnl.variables(3).M, 1, 8), -1, 0)
        if pucci
        else monge_ampere_cube.problem
    )
    solution = fnl.solve(problem, monge_ampere_cube.mesh(8), method=method)
    assert solution.at([0.5] * 3) == pytest.approx(0.0575 if pucci else -0.245, rel=0.03)
    assert solution.newton_iterations <= 10 and not solution.recoveries


def test_the_cube_warns_of_its_faces_and_keeps_the_better_scheme():
    # The true values are by the method of Oliker and Prussner, on a graded grid of 33³ points. The
    # monotone scheme has −0.232 at the centre, and hardly improves with its degree.
    with pytest.warns(fnl.AccuracyWarning, match="probably about"):
        solution = fnl.solve(monge_ampere_cube.problem, monge_ampere_cube.mesh(12))
    assert solution.method == "fnfem"
    assert solution.at([0.5] * 3) == pytest.approx(-0.245, abs=2e-3)
    assert abs(solution.at([1 / 16, 0.5, 0.5]) + 0.112) > 0.04 * 0.245


@pytest.mark.parametrize("options", [{}, {"method": "newton-nvfem"}, {"preset": "direct"}], ids=str)
def test_a_number_smooths_by_the_stated_filter(options):
    mesh, c = perturbed(6), 0.7
    solution = fnl.solve(SMOOTH, mesh, smoothing=c, reformulate=False, **options)
    H, space = solution.hessian, solution.hessian.function_space()
    trial, phi = fd.TrialFunction(space), fd.TestFunction(space)
    both = fd.inner(trial, phi) + c**2 * 2 * fd.CellVolume(mesh) * fd.inner(
        fd.grad(trial), fd.grad(phi)
    )

    def S(D):
        result = fd.Function(space)
        fd.solve(both * fd.dx == fd.inner(D, phi) * fd.dx, result)
        return result

    once = S(fd.dev(H))
    smoothed = fd.tr(H) / 2 * fd.Identity(2) + 2 * once - S(once)
    rhs = fnl.to_ufl(SMOOTH.rhs, {x: fd.SpatialCoordinate(mesh)})
    V = solution.u.function_space()
    rows = fd.assemble(
        (fd.det(smoothed) - rhs) * fd.TestFunction(V) * fd.dx(degree=6),
        bcs=fd.DirichletBC(V, 0, "on_boundary"),
    )
    assert np.abs(rows.dat.data_ro).max() < 1e-8 and solution.smoothing == c


@pytest.mark.parametrize(
    ("problem", "guess"), [(SMOOTH, None), (cubic.problem, None), (cubic.problem, 0)]
)
def test_smooth_problems_end_without_smoothing(problem, guess):
    auto, plain = (
        fnl.solve(problem, square(24), initial_guess=guess, smoothing=s) for s in ("auto", 0)
    )
    assert auto.smoothing == 0 and distance(auto, plain) < 1e-7


def test_degree_one_converges_on_irregular_meshes():
    meshes = [perturbed(n, diagonal="crossed") for n in (32, 64, 128)]
    study = fnl.convergence(SMOOTH, meshes, degree=1)
    assert min(study.orders["l2"]) > 1.7 and study.levels[-1].errors.l2 < 2e-5


def test_degree_one_has_order_two_at_the_nodes_of_criss_cross_meshes():
    errors = [fnl.solve(SMOOTH, square(n, "crossed"), degree=1).errors().max for n in (16, 32, 64)]
    assert np.log2(np.divide(errors[:-1], errors[1:])).min() > 1.85


def test_a_degenerate_equation_on_a_fine_mesh():
    solution = fnl.solve(monge_ampere_c1.problem, monge_ampere_c1.mesh(128))
    assert solution.newton_iterations <= 12 and solution.errors().max <= 3e-5


@may_be_inaccurate
@pytest.mark.parametrize(("alpha", "method"), [(2, "fnfem"), (5, "newton-nvfem")])
def test_a_jump(alpha, method):
    problem = pucci_exact_jump.problem.with_parameters({"alpha": alpha})
    coarse, fine = (fnl.solve(problem, fd.UnitSquareMesh(n, n), method=method) for n in (32, 64))
    errors = [nodal_error(solution, lambda x, y: y > 0.25) for solution in (coarse, fine)]
    assert errors[1] <= min(0.025, 0.8 * errors[0])
    top, values = 1 - np.exp(-(alpha - 1) / alpha**0.5 * np.pi), fine.u.dat.data_ro
    assert values.min() >= -0.01 * top and values.max() <= 1.01 * top


@may_be_inaccurate
def test_jumps_in_data_and_between_parts_are_found_too():
    mesh, F = fd.UnitSquareMesh(32, 32), fnl.pucci_plus(M, 1, 5)
    step = sp.Piecewise((1, (x[1] <= 0) & (x[0] < 0.4)), (0, True))
    pixels = np.zeros((500, 500))
    pixels[:200, 0] = 1
    bottom = sp.Piecewise((1, x[1] <= 0), (0, True))
    for formula, given, parameters in [
        (step, f, {f: pixels}),
        (bottom, {3: 1, "on_boundary": 0}, {}),
    ]:
        first = fnl.solve(fnl.Problem(F, 0, formula), mesh)
        second = fnl.solve(fnl.Problem(F, 0, given, parameters=parameters), mesh)
        assert second.at([0.4, 0.4]) == pytest.approx(first.at([0.4, 0.4]), abs=0.02)
        assert second.u.dat.data_ro.max() <= 1.01


@may_be_inaccurate
def test_a_jump_in_three_dimensions():
    M, _, _, x = fnl.variables(3)
    exact = sp.atan2(x[1], x[0] - 0.45)
    solution = fnl.solve(fnl.Problem(M.trace(), 0, exact), fd.UnitCubeMesh(8, 8, 8), method="fnfem")
    assert solution.at([0.7, 0.6, 0.5]) == pytest.approx(np.arctan2(0.6, 0.25), abs=0.03)
    assert 0.2 < solution.at([0.5, 0, 0.5]) < np.pi / 2


@may_be_inaccurate
@pytest.mark.parametrize(
    "data", [sp.tanh(500 * (x[0] - 0.51)), sp.sqrt(abs(x[0] - 0.5)), f], ids=str
)
def test_continuous_data_are_untouched(data):
    problem, mesh = (
        fnl.Problem(M.trace(), 0, data, parameters={f: np.eye(4)}),
        fd.UnitSquareMesh(16, 16),
    )
    assert distance(fnl.solve(problem, mesh), fnl.solve(problem, mesh, smoothing=0)) < 1e-12


def test_the_cone():
    solution = fnl.solve(monge_ampere_cone.problem, monge_ampere_cone.mesh(64))
    assert nodal_error(solution, lambda x, y: np.hypot(x - 0.5, y - 0.5) > 0.2) <= 3e-3


def test_the_cone_adaptively():
    assert (
        fnl.adapt(monge_ampere_cone.problem, fd.UnitSquareMesh(8, 8), max_dofs=16_000).errors().max
        <= 3e-3
    )


@may_be_inaccurate
@by_both_methods
def test_point_masses_in_a_linear_equation(method):
    a, places = sp.Symbol("a"), [(0.317, 0.43), (0.7, 0.61)]
    first = (1 + x[0]) * sp.DiracDelta(x[0] - a) * sp.DiracDelta(2 * x[1] - 0.86)
    rhs = first - sp.DiracDelta(x[0] - 0.7) * sp.DiracDelta(0.61 - x[1])
    green = [sp.log((x[0] - c) ** 2 + (x[1] - d) ** 2) / (4 * sp.pi) for c, d in places]
    exact = 1.317 / 2 * green[0] - green[1]
    problem = fnl.Problem(M.trace(), rhs, exact, parameters={a: 0.317})
    solution = fnl.solve(problem, perturbed(32), method=method)
    far = nodal_error(
        solution, lambda x, y: np.min([np.hypot(x - c, y - d) for c, d in places], 0) > 0.15, exact
    )
    assert far < 1e-3 and problem.rhs.has(sp.DiracDelta)


def test_a_point_mass_on_a_line():
    M, _, _, x = fnl.variables(1)
    solution = fnl.solve(
        fnl.Problem(-M[0], sp.DiracDelta(x[0] - 0.303), 0), fd.UnitIntervalMesh(100)
    )
    assert solution.at(0.8) == pytest.approx(0.303 * 0.2, abs=1e-9)


@pytest.mark.parametrize(
    ("F", "rhs", "cause"),
    [
        (M.trace(), sp.DiracDelta(x[0] - 0.5), "not a point mass"),
        (M.trace(), sp.DiracDelta(x[0] - 2) * sp.DiracDelta(x[1]), "outside the mesh"),
        (
            fnl.pucci_plus(M, 1, 2),
            sp.DiracDelta(x[0] - 0.5) * sp.DiracDelta(x[1] - 0.5),
            "narrow bump",
        ),
        (sp.sqrt(M.det()), sp.DiracDelta(x[0] - 0.5) * sp.DiracDelta(x[1] - 0.5), "narrow bump"),
    ],
    ids=lambda _: "",
)
def test_masses_that_have_no_meaning(F, rhs, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.solve(fnl.Problem(F, rhs, 0), fd.UnitSquareMesh(4, 4))
