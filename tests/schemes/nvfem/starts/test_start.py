"""Kinds of input that trip a first Newton step."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import BOWL, METHODS, WAVE, M, p, perturbed, square, x

c, q = sp.Symbol("c"), M[0, 1] ** 2
PUCCI, STEEPNESS = fnl.pucci_plus(M, 1, 3), M.trace() + c * sp.sqrt(p.dot(p))
BOX = sp.Piecewise((3, sp.And(x[0] > 0.25, x[0] < 0.75, x[1] > 0.5)), (1, True))
CLIPPED = sp.Piecewise(
    (1 + sp.Min(x[0], x[1]), x[0] < 0.5), (2, sp.Min(x[0], x[1]) > 0.7), (1, True)
)
SINC = sp.Piecewise((1, sp.Eq(q, 0)), (sp.sin(q) / q, True))
KINDS = {
    "Pucci": fnl.Problem(PUCCI, exact=WAVE),
    "0 |p|": fnl.Problem(STEEPNESS, exact=WAVE, parameters={c: 0}),
    "1 |p|": fnl.Problem(STEEPNESS, exact=WAVE, parameters={c: 1}),
    "sinc": fnl.Problem(M.trace() + 0.1 * SINC, exact=WAVE),
    "And": fnl.Problem(BOX * M[0, 0] + M[1, 1], exact=WAVE),
    "Min": fnl.Problem(CLIPPED * M[0, 0] + M[1, 1], exact=WAVE),
    "atan2": fnl.Problem(PUCCI, exact=sp.atan2(x[1] + 0.5, x[0] - 0.5)),
    "Abs": fnl.Problem(PUCCI, exact=abs(x[0] - 0.4) ** 3 + x[1] ** 2),
    "Max": fnl.Problem(M.det(), exact=sp.Max(x[0] - 0.4, 0) ** 3 + x.dot(x)),
}  # fmt: skip
every_way = pytest.mark.parametrize(
    "options",
    [{"initial_guess": guess, "method": method} for guess in (None, 0) for method in METHODS],
    ids=lambda options: "-".join(map(str, options.values())),
)


@every_way
@pytest.mark.parametrize("kind", KINDS)
def test_kind(kind, options):
    assert fnl.solve(KINDS[kind], perturbed(12), **options).errors().l2 < 2e-4


@pytest.mark.parametrize("method", METHODS)
def test_pucci_from_equal_eigenvalues(method):
    problem = fnl.Problem(PUCCI, 1, dirichlet=x.dot(x) / 2)
    start = fnl.solve(problem, perturbed(8), initial_guess=x.dot(x) / 2, method=method)
    assert not start.recoveries
    assert start.at([0.5, 0.5]) == pytest.approx(fnl.solve(problem, perturbed(8)).at([0.5, 0.5]))


@every_way
@pytest.mark.parametrize("last", [1, 2])
def test_pucci_in_3d_with_repeated_eigenvalues(last, options):
    M, _, _, x = fnl.variables(3)
    exact = (x[0] ** 2 + x[1] ** 2 + last * x[2] ** 2) / 2
    problem = fnl.Problem(fnl.pucci_plus(M, 1, c), exact=exact, parameters={c: 3})
    assert fnl.solve(problem, fd.UnitCubeMesh(3, 3, 3), **options).errors().max < 1e-8


@every_way
@pytest.mark.parametrize("F", [M.det(), PUCCI], ids=["Monge–Ampère", "Pucci"])
def test_the_scale_of_data_and_domain_changes_nothing(F, options):
    def solve(size, length):
        mesh = square(8)
        mesh.coordinates.dat.data[:] *= length
        exact = size * BOWL.subs({axis: axis / length for axis in x}, simultaneous=True)
        solution = fnl.solve(fnl.Problem(F, exact=exact), mesh, **options)
        return solution.u.dat.data_ro / size, solution.newton_iterations

    values, steps = solve(1, 1)
    for size, length in [(1e-8, 1), (1e8, 1), (1, 1e-3), (1, 1e3)]:
        scaled_values, scaled_steps = solve(size, length)
        assert np.abs(scaled_values - values).max() < 1e-8 and abs(scaled_steps - steps) <= 1


def test_every_kind_of_guess():
    mesh, problem = perturbed(8), KINDS["Pucci"]
    solution, coarse = fnl.solve(problem, mesh), fnl.solve(problem, perturbed(4))
    for guess in (3.5, x[0], coarse, coarse.u, fd.Constant(1), fd.SpatialCoordinate(mesh)[0]):
        found = fnl.solve(problem, mesh, initial_guess=guess)
        assert np.abs(found.u.dat.data_ro - solution.u.dat.data_ro).max() < 1e-8
    assert fnl.solve(problem, mesh, initial_guess=solution).newton_iterations <= 1
