"""Steady problems against closed forms: the order and the size of the error."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import fnlsolve as fnl
from problems import (
    growth,
    merton,
    obstacle_membrane,
    p_laplacian,
    pucci_jump,
    signorini,
    special_lagrangian,
)
from tests.schemes.monotone.support import SLOPE, error, solve, unwarned
from tests.support import (
    BOWL,
    CENTRE,
    WAVE,
    M,
    curved_disk,
    l_shape,
    on_a_coarse_mesh,
    p,
    perturbed,
    square,
    u,
    x,
)

X, Y = x
(M1,), (p1,), u1, (z,) = fnl.variables(1)
theta = sp.Symbol("theta")


def unit(n):
    return fd.UnitSquareMesh(n, n)


SMOOTH_OPERATORS = {
    "Monge–Ampère": (M.det(), BOWL, 1.8, 1e-4),
    "Pucci": (fnl.pucci_minus(M, 1, 4), WAVE, 1.7, 3e-4),
    "a pole": (M.det() / M.trace(), BOWL, 1.8, 1e-4),
    "exponentials": (sum(map(sp.exp, fnl.eigenvalues(M))), BOWL, 1.7, 1e-3),
    "a control": (fnl.sup(M.trace() + theta * M[0, 1] - theta**2, (theta, -1, 1)), WAVE, 1.7, 1e-3),
    "a game": (
        sp.Max(sp.Min(M.trace(), M[0, 0] + 3 * M[1, 1]), 2 * M[0, 0] + p[1]) - u,
        WAVE,
        0.9,
        0.01,
    ),
    "minimal surfaces": ((1 + p.dot(p)) * M.trace() - p.dot(M * p), WAVE, 1.5, 2e-3),
    "convex in p": (u + p.dot(p), WAVE, 0.9, 0.15),
    "neither": (u + p[0] ** 2 / 4 - sp.Abs(p[1]) + sp.sin(p[0]), WAVE, 0.8, 0.02),
    "a drift in u": (u + u * p[0] - M.trace() / 5, BOWL, 1.7, 1e-3),
}


@pytest.mark.parametrize("name", SMOOTH_OPERATORS)
def test_order_and_size_for_smooth_solutions(name):
    operator, exact, order, size = SMOOTH_OPERATORS[name]
    problem = fnl.Problem(operator, exact=exact)
    sizes = (16, 32) if name == "neither" else (8, 16)
    coarse, fine = (unwarned(solve, problem, unit(n)).errors().l2 for n in sizes)
    assert fine < size and np.log2(coarse / fine) > order


@pytest.mark.parametrize(
    ("mesh", "degree", "size"),
    [
        (lambda: perturbed(12), 2, 1e-3),
        (lambda: perturbed(12, quadrilateral=True), 2, 1e-3),
        (lambda: fd.UnitSquareMesh(24, 24, diagonal="crossed"), 1, 1e-3),
        (lambda: unit(12), 4, 3e-3),
        (lambda: fd.UnitSquareMesh(6, 96), 2, 3e-3),
        (lambda: curved_disk(3), 2, 3e-3),
        (lambda: l_shape(12), 2, 3e-3),
    ],
)
def test_every_kind_of_mesh(mesh, degree, size):
    solution = solve(fnl.Problem(M.det(), exact=BOWL), mesh(), degree=degree)
    assert solution.errors().l2 < size and solution.errors().hessian < 0.6


@pytest.mark.parametrize(
    ("module", "n", "size"),
    [
        (growth, 400, 1),
        (merton, 50, 5e-5),
        (p_laplacian, 8, 8e-3),
        (special_lagrangian, 32, 1e-6),
        (signorini, 16, 3e-5),
    ],
)
@on_a_coarse_mesh
def test_awkward_problems_of_the_catalogue(module, n, size):
    assert solve(module.problem, module.mesh(n)).errors().l2 < size


def test_three_dimensions():
    M, p, _, x = fnl.variables(3)
    assert (
        solve(fnl.Problem(M.det(), exact=sp.exp(x.dot(x) / 2)), fd.UnitCubeMesh(4, 4, 4))
        .errors()
        .l2
        < 3e-3
    )
    source = fnl.Problem(sp.sqrt(p.dot(p)), 1, {fnl.Point(0.1, 0.2, 0.3): 0}, boundary=fnl.Free())
    solution = solve(source, fd.UnitCubeMesh(10, 10, 10))
    assert (
        error(solution, lambda a, b, c: np.sqrt((a - 0.1) ** 2 + (b - 0.2) ** 2 + (c - 0.3) ** 2))
        < 0.04
    )


@pytest.mark.parametrize("n", [128, 512])
def test_a_kink_between_the_nodes(n):
    solution = solve(fnl.Problem(sp.Abs(p1), 1 + z, 0), fd.UnitIntervalMesh(n))
    assert error(solution, lambda s: np.minimum(s + s * s / 2, 1.5 - s - s * s / 2)) < 0.3 / n


def test_the_sign_of_a_first_order_equation_chooses_its_solution():
    for sign in 1, -1:
        assert solve(fnl.Problem(sign * (SLOPE - 1), 0, 0), unit(16)).at(CENTRE) == pytest.approx(
            sign / 2, abs=0.02
        )


def test_travel_time_through_a_slow_disk():
    slowness = sp.Piecewise((10, (X - 0.5) ** 2 + (Y - 0.5) ** 2 < 0.04), (1, True))
    solution = unwarned(solve, fnl.Problem(SLOPE, slowness, 0), unit(32))
    assert solution.at([CENTRE, [0.5, 0.4], [0.5, 0.2]]) == pytest.approx([2.3, 1.3, 0.2], abs=0.1)


def test_pucci_with_data_that_jump():
    problem = pucci_jump.problem.with_parameters({"alpha": 3})
    solution = solve(problem, square(32))
    # The value is extrapolated from finite differences on several grids.
    assert solution.at([0, 0]) == pytest.approx(0.864, abs=0.01)
    assert solution.u.dat.data_ro.min() > -1e-9 and solution.u.dat.data_ro.max() < 1 + 1e-9


def test_a_periodic_distance_goes_round_the_back():
    problem = fnl.Problem(SLOPE, 1, {fnl.Point(0.05, 0.93): 0})

    def truth(a, b):
        return np.hypot((a - 0.05 + 0.5) % 1 - 0.5, (b - 0.93 + 0.5) % 1 - 0.5)

    assert error(solve(problem, fd.PeriodicUnitSquareMesh(24, 24)), truth) < 0.02


@pytest.mark.parametrize(("length", "height"), [(1e-9, 1e-3), (1e6, 1e12), (1, 1e-20)])
@on_a_coarse_mesh
def test_units_do_not_matter(length, height):
    def scaled(problem_for, length, height):
        solution = solve(problem_for(length, height), fd.SquareMesh(12, 12, length))
        return solution.u.dat.data_ro / height

    for problem_for in (
        lambda L, H: fnl.Problem(p.dot(p), (H / L) ** 2 * (1 + X / L), 0),
        lambda L, H: fnl.Problem(M.det(), (H / L**2) ** 2, H * (X / L) ** 2),
        lambda L, H: fnl.Problem(M.det() / M.trace(), H / L**2, H * (x.dot(x) / L**2)),
        lambda L, H: fnl.Problem(sp.Min(-M.trace() + 9 * H / L**2, u + H / 4), 0, 0),
    ):
        assert scaled(problem_for, length, height) == pytest.approx(
            scaled(problem_for, 1, 1), abs=3e-4
        )


def test_obstacles_on_both_sides_and_their_contact():
    problem = fnl.Problem(sp.Max(sp.Min(-M1 - 200 * sp.sign(z), u1 + 1), u1 - 1), 0, 0)
    solution = solve(problem, fd.IntervalMesh(200, -1, 1))
    # The membrane is a parabola for a tenth at the end of each stretch of contact.
    assert solution.at([-0.95, -0.5, 0.05, 0.5]) == pytest.approx([-0.75, -1, 0.75, 1], abs=2e-3)
    assert fd.assemble(solution.contact * fd.dx) == pytest.approx(1.6, abs=0.03)


def test_a_bound_on_the_gradient():
    solution = solve(
        fnl.Problem(sp.Max(-M1 - 4, sp.Abs(p1) - 1), 0, 0), fd.IntervalMesh(100, -1, 1)
    )
    assert error(solution, lambda s: np.where(abs(s) > 0.25, 1 - abs(s), 0.875 - 2 * s * s)) < 5e-3
    assert fd.assemble(solution.contact * fd.dx) == pytest.approx(1.5, abs=0.03)


def test_a_point_mass_in_a_linear_equation():
    problem = fnl.Problem(-M1, sp.DiracDelta(z - 0.3), 0)
    assert solve(problem, fd.UnitIntervalMesh(100)).at(0.65) == pytest.approx(0.3 * 0.35, rel=1e-3)


def test_singular_data_at_a_node():
    problem = fnl.Problem(M.trace(), 1 / sp.sqrt(x.dot(x)), sp.sqrt(x.dot(x)))
    coarse, fine = (error(solve(problem, square(n)), np.hypot) for n in (32, 64))
    assert fine < 0.02 and np.log2(coarse / fine) > 0.75  # The error is of size h log h.


def test_a_field_that_jumps_between_cells():
    mesh, speed = unit(16), sp.Symbol("speed")
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    field.interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 2))
    problem = fnl.Problem(speed * SLOPE, 1, {1: 0}, boundary=fnl.Free(), parameters={speed: field})
    assert solve(problem, mesh).at([1, 0.3]) == pytest.approx(0.75, abs=0.02)


def test_a_coarse_mesh_is_warned_of():
    bump = sp.exp(-200 * (Y - 0.2) ** 2)
    problem = fnl.Problem(p[0] + p[1] / 2, 0, {(1, 3): bump}, boundary=fnl.Free())
    with pytest.warns(fnl.AccuracyWarning, match="The error of U is probably") as warned:
        solution = solve(problem, unit(8))
    stated = float(str(warned[0].message).split("about ")[1].split(",")[0])
    true = error(solution, lambda a, b: np.exp(-200 * (b - a / 2 - 0.2) ** 2))
    assert true / 2 < stated < 2 * true


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (fnl.Problem(M.det(), 1, boundary=fnl.Transport(p.dot(p) - 1)), {}, "no Transport"),
        (
            fnl.Problem(M.det(), sp.DiracDelta(X - 0.5) * sp.DiracDelta(Y - 0.5), 0),
            {},
            "Alexandrov",
        ),
        (fnl.Problem(M.det(), 1, 0), {"penalty": 1}, "penalty is an option of the finite"),
        (fnl.Problem(M.det(), 1, 0), {"smoothing": 0}, "smoothing is an option of the finite"),
        (fnl.Problem(M.det(), 1, 0), {"reformulate": False}, "reformulate"),
        (fnl.Problem(M.det(), 1, 0), {"solver_parameters": {"snes_type": "qn"}}, "no option"),
        (fnl.Problem(M.det(), 1, 0), {"solver_parameters": {"pc_type": "magic"}}, "PETSc refuses"),
        (fnl.Problem(M.det(), X - 0.5, 0), {}, "negative"),
        (fnl.Problem(M[0, 0] - M[1, 1], 1, 0), {}, "not.* elliptic"),
        (fnl.Problem((X - 0.4) * M.trace(), 1, 0), {}, "not.* elliptic"),
        (fnl.Problem(M.trace(), sp.log(X - 0.5), 0), {}, "not finite"),
        (fnl.Problem(sp.Min(M.trace(), u - 1), 0, 0), {}, "wrong sign"),
        (fnl.Problem(M.trace(), 1, {1: 0}, boundary=fnl.Free()), {}, "Free"),
        (fnl.Problem(p[0] + u, 1, boundary=fnl.Free()), {}, "flows in"),
    ],
)
def test_refusals(problem, options, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        solve(problem, unit(4), **options)


@pytest.mark.parametrize(
    "problem",
    [
        fnl.Problem(SLOPE, -1, 0),
        fnl.Problem(M.trace() + 10 * sp.exp(u), 0, 0),
        fnl.Problem(sp.atan(M.trace()), 2, 0),
        fnl.Problem(M.trace() + p.dot(p), -30, 0),
    ],
)
def test_a_problem_with_no_solution_raises(problem):
    with pytest.raises((fnl.ConvergenceError, fnl.ProblemError)):
        solve(problem, unit(8))


def test_petsc_options_are_obeyed():
    problem = fnl.Problem(M.det(), exact=BOWL)
    default, direct = solve(problem, unit(8)), solve(problem, unit(8), preset="direct")
    jacobi = solve(problem, unit(8), solver_parameters={"pc_type": "jacobi", "ksp_type": "bcgs"})
    assert direct.krylov_iterations == direct.newton_iterations < jacobi.krylov_iterations / 10
    for other in direct, jacobi:
        assert other.u.dat.data_ro == pytest.approx(default.u.dat.data_ro, abs=1e-8)
    with pytest.raises(fnl.ConvergenceError, match="after 1 iteration"):
        solve(problem, unit(8), solver_parameters={"snes_max_it": 1})


@pytest.mark.parametrize("F", [SLOPE, SLOPE + u / 1000])
def test_a_constant_guess_does_travel_times_no_harm(F):
    problem = fnl.Problem(F, 1, {fnl.Point(0.5, 0.5): 0}, boundary=fnl.Free())
    found = unwarned(solve, problem, unit(8), initial_guess=0).at([0.9, 0.9])
    assert found == pytest.approx(0.4 * 2**0.5, abs=0.01)


def test_a_slow_medium_behind_a_slanted_edge_needs_few_iterations():
    speed = sp.Piecewise((1, X < 0.35 + 0.3 * Y), (40, True))
    problem = fnl.Problem(speed * p.dot(p), 1, {fnl.Point(0.125, 0.5): 0}, boundary=fnl.Free())
    assert unwarned(solve, problem, unit(32)).newton_iterations < 40


@pytest.mark.parametrize("F", [M.det(), M.trace() + M[0, 1]])
@pytest.mark.parametrize("aspect", [4, 16])
def test_mixed_derivatives_converge_on_stretched_cells(F, aspect):
    problem = fnl.Problem(F, exact=BOWL)
    coarse, fine = (solve(problem, fd.UnitSquareMesh(n, aspect * n)).errors().l2 for n in (6, 12))
    assert fine < 1e-4 and np.log2(coarse / fine) > 1.8


@pytest.mark.parametrize("n", [16, 64, 256, 1024])
def test_a_double_well_converges_in_few_iterations(n):
    _, (slope,), value, _ = fnl.variables(1)
    problem = fnl.Problem((slope**2 - 1) ** 2 + value, 0, 0)
    solution = unwarned(solve, problem, fd.UnitIntervalMesh(n))
    # From each end u falls with the slope √(1 − √(−u)), and the two halves meet in a convex kink.
    half = solve_ivp(lambda _, v: -np.sqrt(1 - np.sqrt(np.abs(v))), (0, 0.5), [0], rtol=1e-9)
    assert solution.at(0.5) == pytest.approx(half.y[0, -1], abs=0.25 / n)
    assert solution.newton_iterations <= 8


@pytest.mark.parametrize("n", [40, 160, 320])
@pytest.mark.parametrize("has_guess", [False, True])
def test_no_viscosity_is_left_from_a_wild_iterate(n, has_guess):
    (curvature,), (slope,), _, (z,) = fnl.variables(1)
    problem, guess = fnl.Problem(-3 * slope**2 * curvature, 1, 0), z * (1 - z)
    solution = solve(problem, fd.UnitIntervalMesh(n), initial_guess=guess if has_guess else None)
    assert error(solution, lambda z: 0.75 * (0.5 ** (4 / 3) - abs(z - 0.5) ** (4 / 3))) < 0.3 / n


def test_a_free_boundary_on_a_fine_mesh_takes_few_iterations():
    solution = solve(obstacle_membrane.problem, obstacle_membrane.mesh(56))
    assert solution.errors().l2 < 4e-4 and solution.newton_iterations <= 5


def test_the_error_of_a_source_on_stretched_cells_is_warned_of():
    problem = fnl.Problem(SLOPE, 1, {fnl.Point(0.313, 0.42): 0}, boundary=fnl.Free())
    with pytest.warns(fnl.AccuracyWarning, match="is [4-9]% of"):
        solution = solve(problem, fd.UnitSquareMesh(100, 5))
    assert 0.05 < error(solution, lambda x, y: np.hypot(x - 0.313, y - 0.42)) < 0.06
