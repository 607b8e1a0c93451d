"""Dirichlet data on regions and at points."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.schemes.monotone.support import unwarned
from tests.support import METHODS, M, on_a_coarse_mesh, p, square, x

X, Y = x
by_every_method = pytest.mark.parametrize("method", [*METHODS, "monotone"])


@by_every_method
@on_a_coarse_mesh
def test_a_conductor_inside_a_disk(method):
    problem = fnl.Problem(M.trace(), 0, {None: 0, x.dot(x) <= 0.09: 1})
    solution = fnl.solve(problem, fd.UnitDiskMesh(5), method=method)
    assert solution.at([[0, 0.1], [0.6, 0]]) == pytest.approx(
        [1, np.log(0.6) / np.log(0.3)], abs=0.015
    )


@by_every_method
@on_a_coarse_mesh
def test_a_region_in_a_nonlinear_equation(method):
    problem = fnl.Problem(fnl.pucci_plus(M, 1, 2), 0, {None: 1, x.dot(x) < 0.16: 0})
    # In the ring u is concave along the radius, and r⁻¹ solves u″ + 2u′/r = 0.
    solution = fnl.solve(problem, fd.UnitDiskMesh(4), method=method)
    assert solution.at([0.7, 0]) == pytest.approx((2.5 - 1 / 0.7) / 1.5, abs=0.05)


@by_every_method
def test_regions_can_take_the_place_of_tags(method):
    mesh = square(4)
    by_tags = fnl.Problem(M.trace(), 1, {1: Y, 2: 0}, boundary=fnl.Neumann(0))
    by_regions = fnl.Problem(M.trace(), 1, {sp.Eq(X, -1): Y, X >= 1: 0}, boundary=fnl.Neumann(0))
    one, other = (
        fnl.solve(each, mesh, method=method).u.dat.data_ro for each in (by_tags, by_regions)
    )
    assert one == pytest.approx(other, abs=1e-8)
    whole = fnl.Problem(M.trace(), 4, {sp.Max(abs(X), abs(Y)) >= 1: x.dot(x)})
    assert fnl.solve(whole, mesh, method=method).at([0.5, 0]) == pytest.approx(0.25)


@by_every_method
def test_a_goal_for_travel_times(method):
    problem = fnl.Problem(sp.sqrt(p.dot(p)), 1, {X <= -0.5: 0}, boundary=fnl.Free())
    assert fnl.solve(problem, square(16), method=method).at([0.5, 0.2]) == pytest.approx(
        1, abs=0.04
    )


@by_every_method
def test_a_node_in_one_dimension(method):
    problem = fnl.Problem(fnl.variables(1).M[0], 0, {fnl.Point(0.25): 1, None: 0})
    assert fnl.solve(problem, fd.UnitIntervalMesh(16), method=method).at(0.625) == pytest.approx(
        0.5, abs=1e-6
    )


def test_a_region_in_time():
    _, u_t = fnl.time_variables()
    (M,), _, _, (z,) = fnl.variables(1)
    problem = fnl.Problem(u_t - M, dirichlet={z <= 0: 1, 2: 0})
    final = fnl.evolve(problem, fd.IntervalMesh(60, -1, 2), (0, 0.1), 0).final
    assert final.at(0.4) == pytest.approx(float(sp.erfc(0.2 / 0.1**0.5)), abs=0.01)


@pytest.mark.parametrize(
    ("F", "place", "method", "cause"),
    [
        (M.trace(), fnl.Point(0, 0), "monotone", "Diffusion ignores"),
        (M.det(), fnl.Point(0, 0), "fnfem", "Diffusion ignores"),
        (M.trace(), sp.Eq(X, 0) & sp.Eq(Y, 0), "fnfem", "Diffusion ignores"),
        (p.dot(p), fnl.Point(0, 0), "fnfem", "method='monotone'"),
        (p.dot(p), fnl.Point(0, 3), "monotone", "outside the mesh"),
        (M.trace(), X > 2, "fnfem", "No node"),
        (M.trace(), sp.Eq(x.dot(x), 0.3), "fnfem", "passes between the nodes"),
    ],
)
def test_places_that_the_mesh_or_the_equation_would_miss(F, place, method, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.solve(fnl.Problem(F, 1, {None: 0, place: 1}), square(4), method=method)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (lambda: {"dirichlet": {fnl.Point(0): 0}}, "needs 2 coordinates"),
        (lambda: {"dirichlet": {fnl.Point([0, 0]): 0}}, "one finite number"),
        (lambda: {"dirichlet": {fnl.Point(0, np.nan): 0}}, "one finite number"),
        (lambda: {"dirichlet": {(0.5, 0.5): 0}}, "fnlsolve.Point"),
        (lambda: {"dirichlet": {X == 0: 0}}, "sympy.Eq"),
        (lambda: {"dirichlet": {sp.Symbol("r") > X: 0}}, "only on the x"),
        (lambda: {"boundary": {X > 0: fnl.Neumann(0)}}, "Only dirichlet="),
    ],
)
def test_bad_places(arguments, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.Problem(M.trace(), 1, **arguments())


def test_the_rest_of_the_boundary_still_needs_a_condition():
    with pytest.raises(fnl.ProblemError, match="The boundary needs a condition too.*Free"):
        fnl.solve(fnl.Problem(p.dot(p), 1, {X <= 0: 0}), square(4))


def test_a_problem_shows_its_places():
    text = repr(fnl.Problem(p.dot(p), 1, {fnl.Point(0, 0.5): 0, X > 1: 2}, boundary=fnl.Free()))
    assert "Point(0, 0.5)" in text and "the region x0 > 1" in text and "on the boundary" in text


def test_each_piece_of_a_region_needs_a_node():
    small = (X - 0.61) ** 2 + (Y - 0.61) ** 2 < 1e-4
    with pytest.raises(fnl.ProblemError, match="No node.* 0.61"):
        fnl.solve(fnl.Problem(M.trace(), 0, {None: 0, (X < 0) | small: 1}), square(4))


@pytest.mark.parametrize(
    ("place", "edges"),
    [
        (X >= 0.75, (0.75, 1)),
        (X <= 0.25, (0, 0.25)),
        (sp.Eq(X, 1), (1, 1)),
        (sp.Eq(X, 0.5), (0.5, 0.5)),
    ],
)
def test_a_region_beside_a_periodic_seam(place, edges):
    problem = fnl.Problem(p.dot(p), 1, {place: 0})
    solution = fnl.solve(problem, fd.PeriodicUnitSquareMesh(16, 16), method="monotone")
    beside = [[(edges[0] - 0.125) % 1, 0.3], [(edges[1] + 0.125) % 1, 0.3]]
    assert solution.at(beside) == pytest.approx([0.125, 0.125], abs=1e-6)


@pytest.mark.parametrize("position", [0.01, 0.99])
def test_a_point_beside_a_periodic_seam(position):
    (slope,) = fnl.variables(1).p
    problem = fnl.Problem(abs(slope), 1, {fnl.Point(position): 0})
    solution = fnl.solve(problem, fd.PeriodicUnitIntervalMesh(16), method="monotone")
    wanted = [(0.25 - position) % 1, (position - 0.75) % 1]
    assert solution.at([0.25, 0.75]) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("other", [fnl.Point(-0.99, 0), fnl.Point(-1, 0), 1, X <= -1])
def test_a_point_cannot_take_a_node_with_another_value(other):
    def problem(value):
        return fnl.Problem(
            p.dot(p), 1, {other: 0, fnl.Point(-0.98, 0.02): value}, boundary=fnl.Free()
        )

    with pytest.raises(fnl.ProblemError, match="has another value"):
        fnl.solve(problem(1), square(4))
    assert unwarned(fnl.solve, problem(0), square(4)).at([0, 0]) == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("union", [lambda a, b: sp.Min(a, b) <= 0, lambda a, b: sp.Max(-a, -b) > 0])
def test_each_piece_of_a_union_of_level_sets_needs_a_node(union):
    region = union(X, (X - 0.61) ** 2 + (Y - 0.61) ** 2 - 1e-4)
    with pytest.raises(fnl.ProblemError, match="No node.* 0.61"):
        fnl.solve(fnl.Problem(M.trace(), 0, {None: 0, region: 1}), square(4))


def test_a_line_of_data_can_be_solved_twice():
    # A balanced k-d tree on such points overflows the stack, once a kernel has been loaded.
    problem = fnl.Problem(M.trace(), 0, {(1, 2): 0, sp.Eq(X, 0.5): 1}, boundary=fnl.Neumann(0))
    for _ in range(2):
        solution = fnl.solve(problem, fd.UnitSquareMesh(8, 8), method="monotone")
        assert solution.at([0.25, 0.5]) == pytest.approx(0.5)


@pytest.mark.parallel(2)
def test_each_rank_may_have_its_own_piece():
    discs = sp.Or(*((X - c) ** 2 + (Y - d) ** 2 < 0.02 for c in (-0.5, 0.5) for d in (-0.5, 0.5)))
    solution = unwarned(fnl.solve, fnl.Problem(M.trace(), 0, {None: 0, discs: 1}), square(8))
    assert solution.at([[0.5, 0.5], [-0.5, 0.5]]) == pytest.approx([1, 1])


def test_diffusion_ignores_two_points_too():
    points = (sp.Eq(X, 0) & sp.Eq(Y, 0)) | (sp.Eq(X, 0.5) & sp.Eq(Y, 0.5))
    with pytest.raises(fnl.ProblemError, match="Diffusion ignores"):
        fnl.solve(fnl.Problem(M.trace(), 0, {None: 0, points: 1}), square(4))


def test_the_mesh_need_follow_only_the_slit():
    mesh = square(8)
    vertices = mesh.coordinates.dat.data
    vertices[:, 1] += 0.07 * (vertices[:, 0] > 0.1) * (1 - vertices[:, 1] ** 2)
    problem = fnl.Problem(M.trace(), 0, {None: 0, sp.Eq(Y, 0) & (X < 0): 1})
    assert unwarned(fnl.solve, problem, mesh).at([-0.4, 0]) == pytest.approx(1)
