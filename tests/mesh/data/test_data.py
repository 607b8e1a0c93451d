import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import M, distance, perturbed, square, x

f = sp.Symbol("f")
FORMULA = 1 + x[0] + 2 * x[0] * x[1]


def _problem(data, **options):
    return fnl.Problem(data * M[0, 0] + M[1, 1], data, dirichlet=data**2, **options)


def _function(mesh):
    a, b = fd.SpatialCoordinate(mesh)
    return fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(1 + a + 2 * a * b)


def _array(low, high):
    a, b = np.meshgrid(np.linspace(low, high, 5), np.linspace(low, high, 8), indexing="ij")
    return 1 + a + 2 * a * b


DATA = {
    "same mesh": _function,
    "other mesh": lambda mesh: _function(square(3)),
    "array": lambda mesh: _array(0, 1),
    "grid": lambda mesh: fnl.Grid(_array(-1, 2), [(-1, 2), (-1, 2)]),
}


@pytest.mark.parametrize("kind", DATA)
def test_data_act_as_their_formula_and_follow_refinement(kind):
    mesh = perturbed(6)
    problem = _problem(f, parameters={f: DATA[kind](mesh)})
    assert distance(fnl.solve(problem, mesh), fnl.solve(_problem(FORMULA), mesh)) < 1e-9
    adapted = fnl.adapt(problem, mesh, max_dofs=350)
    assert (
        adapted.dofs > 200 and distance(adapted, fnl.solve(_problem(FORMULA), adapted.mesh)) < 1e-8
    )


def test_data_in_a_neumann_condition():
    mesh = perturbed(6)
    first, second = (
        fnl.solve(
            fnl.Problem(
                M.trace(), 0, {1: 0}, boundary=fnl.Neumann(g), parameters={f: _array(0, 1)}
            ),
            mesh,
        )
        for g in (f, FORMULA)
    )
    assert distance(first, second) < 1e-9


def test_a_removable_singularity_on_the_boundary_gets_its_limit():
    r2 = x.dot(x)
    solution = fnl.solve(fnl.Problem(M.trace(), exact=r2 * sp.log(r2)), perturbed(8))
    assert solution.errors().max < 2e-3 and abs(solution.at([0, 0])) < 1e-12


def test_bad_data_are_named():
    mesh = perturbed(4)
    spoilt = _function(mesh)
    spoilt.dat.data[7] = np.nan
    for data, cause in [
        (spoilt, "parameter f is not finite at x = "),
        (_function(fd.RectangleMesh(4, 4, 0.5, 1)), "does not cover"),
        (fnl.Grid(np.ones((3, 3)), [(0, 0.5), (0, 1)]), "grid of f does not cover the domain"),
        (np.ones((3, 3, 3)), "3 axes"),
    ]:
        with pytest.raises(fnl.ProblemError, match=cause):
            fnl.solve(_problem(f, parameters={f: data}), mesh)
    with pytest.raises(fnl.ProblemError, match=r"not finite at x = .*log"):
        fnl.solve(fnl.Problem(M.trace(), sp.log(x[0] - 0.5), 0), mesh)
