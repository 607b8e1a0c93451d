"""Inputs on which Newton's method can stop at something that is no solution."""

import warnings

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import (
    BOWL,
    BOWL_DEPTH,
    CENTRE,
    M,
    annulus,
    by_both_methods,
    edges_where,
    grid,
    l_shape,
    msh,
    on_a_coarse_mesh,
    p,
    side_by_side,
    u,
    x,
)

REFUSED = (fnl.ProblemError, fnl.ConvergenceError)
s = sp.Symbol("s")


def unit(n=8):
    return fd.UnitSquareMesh(n, n)


@by_both_methods
@pytest.mark.parametrize("straight_start", [False, True])
def test_a_huge_slope_does_not_hide_the_residual(method, straight_start):
    M, p, u, x = fnl.variables(1)
    merton = fnl.Problem(-(p[0] ** 2) / M[0] - u, 0, sp.sqrt(x[0]))
    guess = (x[0] + 2) / 3 if straight_start else None
    solution = fnl.solve(merton, fd.IntervalMesh(100, 1, 4), method=method, initial_guess=guess)
    assert solution.at(2.25) == pytest.approx(1.5, abs=1e-6)


@pytest.mark.parametrize(
    ("rhs", "data", "part"),
    [(sp.sqrt(u), x.dot(x) - 5, r"sqrt\(u\)"), ((1 - u) ** 1.5, 2 * x.dot(x), r"\(1 - u\)")],
)
def test_a_right_side_that_is_not_real(rhs, data, part):
    with pytest.raises(REFUSED, match=rf"not real and finite at x = .* part {part}"):
        fnl.solve(fnl.Problem(M.det(), rhs, data), unit())


def test_a_right_side_that_is_real_only_just():
    # The solution touches u = 0, where the discrete one may dip below.
    exact = ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) ** 2
    problem = fnl.Problem(M.det(), 48 * sp.sqrt(u) * sp.sqrt(exact), exact=exact)
    assert fnl.solve(problem, unit(16)).errors().max < 2e-3


def test_an_iterate_that_is_not_finite_is_placed_and_its_part_named():
    with pytest.raises(fnl.ConvergenceError, match=r"at x = .* part log\(u\)"):
        fnl.solve(fnl.Problem(M.trace() - sp.log(u), 1, -1), unit(4))


@by_both_methods
def test_the_scale_of_a_density_does_not_matter(method):
    rhs = s * (2 + sp.cos(sp.pi * x[0]))
    problem = fnl.Problem((sp.eye(2) + M).det(), rhs, boundary=fnl.Neumann(0), parameters={s: 1})
    for scale in (1, 1e20, 1e-20):
        solution = fnl.solve(problem.with_parameters({s: scale}), unit(6), method=method)
        assert solution.at([0, 0]) == pytest.approx(-0.5 / np.pi**2, abs=1e-4)
        assert solution.compatibility_factor == pytest.approx(0.5 / scale, rel=1e-3)


def two_pieces(tmp_path):
    points, cells = side_by_side(grid(4), grid(4, corner=(2, 0)))
    rims = [
        edges_where(
            points, cells, lambda x, y, c=c: np.isclose(np.maximum(abs(x - c), abs(y - 0.5)), 0.5)
        )
        for c in (0.5, 2.5)
    ]
    rims = [rim[(np.diff(points[rim], axis=1)[:, 0] == 0).any(axis=1)] for rim in rims]
    (tmp_path / "two.msh").write_text(
        msh(points, cells, [("left", 1, rims[0]), ("right", 2, rims[1])])
    )
    return fnl.read_mesh(tmp_path / "two.msh")


def test_each_piece_needs_its_constant_fixed(tmp_path):
    mesh, insulated = two_pieces(tmp_path), fnl.Neumann(0)
    with pytest.raises(fnl.ProblemError, match=r"piece of the mesh around x = \(2"):
        fnl.solve(fnl.Problem(M.trace(), 1, {"left": 0}, boundary={"right": insulated}), mesh)
    with pytest.raises(fnl.ProblemError, match="piece of the mesh"):
        fnl.solve(fnl.Problem(M.trace(), 0, boundary=insulated), mesh)
    screened = fnl.Problem(M.trace() - u, 1, {"left": 0}, boundary={"right": insulated})
    assert fnl.solve(screened, mesh).at([2.5, 0.5]) == pytest.approx(-1)


def test_a_parameter_of_zero_frees_the_constant():
    problem = fnl.Problem(M.trace() - s * u, 1, boundary=fnl.Neumann(0), parameters={s: 0})
    with pytest.raises(fnl.ProblemError, match="nothing fixes the constant"):
        fnl.solve(problem, unit(4))


def test_dirichlet_data_on_a_tag_without_facets():
    problem = fnl.Problem(M.trace(), 1, {1: 0}, boundary=fnl.Neumann(0))
    with pytest.raises(fnl.ProblemError, match="tag 1|no boundary 1"):
        fnl.solve(
            problem,
            fd.RelabeledMesh(
                mesh := unit(4), [fd.Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))], [1]
            ),
        )


@by_both_methods
@pytest.mark.parametrize("size", [1e30, 1e12, -1e20])
@on_a_coarse_mesh
def test_a_huge_start(method, size):
    solution = fnl.solve(
        fnl.Problem(M.det(), 1, 0), unit(), initial_guess=size * x.dot(x), method=method
    )
    assert solution.at(CENTRE) == pytest.approx(BOWL_DEPTH, abs=4e-3)


@by_both_methods
@pytest.mark.parametrize("F", [M.trace(), fnl.pucci_plus(M, 1, 2) + p[0]], ids=["Laplace", "Pucci"])
@pytest.mark.parametrize("data", [0, 7, 1e6 + x[1]])
def test_flat_solutions_pass(method, F, data):
    solution = fnl.solve(fnl.Problem(F, 0, data), unit(), initial_guess=x.dot(x), method=method)
    assert solution.errors(data).max <= 1e-9 * float(sp.S(data).subs(x[1], 1))


def test_a_tangential_condition():
    problem = fnl.Problem(M.trace(), 1, 0, boundary={2: fnl.Oblique(p[1] - 1)})
    with pytest.raises(fnl.ProblemError, match=r"tangential at x = \(1, "):
        fnl.solve(problem, unit())


@pytest.mark.parametrize("mesh", [lambda: l_shape(8), annulus], ids=["L", "annulus"])
def test_no_convex_function_has_these_data(mesh):
    with pytest.raises(fnl.ConvergenceError, match="domain is not convex"):
        fnl.solve(fnl.Problem(M.det(), 1, 0), mesh(), method="fnfem")
    with pytest.warns(fnl.AccuracyWarning, match="cannot be attained: the domain is not convex"):
        assert fnl.solve(fnl.Problem(M.det(), 1, 0), mesh()).method == "monotone"


@pytest.mark.parametrize("mesh", [lambda: l_shape(8), annulus], ids=["L", "annulus"])
def test_data_from_a_convex_function_are_fine_on_any_domain(mesh):
    assert fnl.solve(fnl.Problem(M.det(), exact=BOWL), mesh()).errors().max < 5e-3


@pytest.mark.parametrize("which", ["source", "target"])
def test_transport_between_sets_that_are_not_convex(disk, which):
    two_disks = sp.Min(*[(p[0] - c) ** 2 + p[1] ** 2 - 0.25 for c in (-1, 1)])
    mesh, b = (annulus(), p.dot(p) - 1) if which == "source" else (disk(rings=4), two_disks)
    with (
        warnings.catch_warnings(),
        pytest.raises((fnl.AccuracyWarning, *REFUSED), match=f"{which}.* not convex"),
    ):
        warnings.simplefilter("error", fnl.AccuracyWarning)
        fnl.solve(fnl.Problem(M.det(), 1, boundary=fnl.Transport(b)), mesh)
