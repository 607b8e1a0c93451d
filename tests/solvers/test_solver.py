import firedrake as fd
import pyop2.compilation
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import METHODS, SMOOTH, M, distance, square, x

a = sp.Symbol("a")


def _problem(value):
    return fnl.Problem(fnl.pucci_minus(M, 1, a), a + x[0], a * x[0] * x[1], parameters={a: value})


@pytest.mark.parametrize("method", METHODS)
def test_a_new_value_compiles_nothing_and_starts_from_the_last_solution(method, monkeypatch):
    mesh, value = square(8), fd.Constant(2)
    solver = fnl.Solver(_problem(value), mesh, method=method)
    first = solver.solve()
    kept = first.u.dat.data_ro.copy()
    solver.solve({a: 2.01})
    monkeypatch.setattr(pyop2.compilation, "make_so", lambda *_, **__: pytest.fail("compiled"))
    second, fresh = (
        solver.solve({a: value.assign(2.1)}),
        fnl.solve(_problem(2.1), mesh, method=method),
    )
    assert distance(second, fresh) < 1e-8 and second.newton_iterations < fresh.newton_iterations
    assert distance(first, second) > 1e-3 and (first.u.dat.data_ro == kept).all()
    value.assign(2)
    assert distance(solver.solve(), first) < 1e-8


@pytest.mark.filterwarnings("ignore:The error of U")  # The mesh is very coarse.
def test_a_solver_survives_bad_values():
    solver = fnl.Solver(fnl.Problem(M.det(), a, 0, parameters={a: 1}), square(4))
    first = solver.solve()
    for changes, cause in [({a: -1}, "negative"), ({"b": 1}, "no parameter b")]:
        with pytest.raises(fnl.ProblemError, match=cause):
            solver.solve(changes)
    assert solver.solve({a: 4}).at([0, 0]) == pytest.approx(2 * first.at([0, 0]))


def test_a_moved_mesh_is_noticed():
    mesh = square(4)
    solver = fnl.Solver(SMOOTH, mesh)
    mesh.coordinates.dat.data[:] *= 2
    with pytest.raises(fnl.ProblemError, match="moved"):
        solver.solve()


def test_the_wrong_mesh():
    for mesh, cause in [(fd.UnitIntervalMesh(4), "dimension"), ("disk.msh", "read_mesh")]:
        with pytest.raises(fnl.ProblemError, match=cause):
            fnl.solve(SMOOTH, mesh)


def test_a_solution_prints_well():
    solution = fnl.solve(SMOOTH, square(4))
    assert "81 unknowns" in repr(solution) and "Newton steps" in solution._repr_html_()
