"""A problem at resonance has no solution, and one near it has a large but true one."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.solvers import screen
from tests.support import M, u

(M1,), (p1,), u1, (x,) = fnl.variables(1)
a, b, z = sp.symbols("a b z")
RESONANT = {
    "right side": fnl.Problem(M1 + sp.pi**2 * u1, 1, 0),
    "Dirichlet data": fnl.Problem(M1 + sp.pi**2 * u1, 0, x),
    "Neumann": fnl.Problem(M1 + sp.pi**2 * u1, x, boundary=fnl.Neumann(0)),
    "Robin": fnl.Problem(M1, 1, {1: 0}, boundary={2: fnl.Neumann(u1)}),
    "offset": fnl.Problem(M1 + sp.pi**2 * (u1 - 1e5), 1, 1e5),
    "mirror": fnl.Problem(M1 + sp.pi**2 * fnl.value_at(u1, [1 - x]), 1, 0),
    "system": fnl.System(
        {a: fnl.Problem(M1 + sp.pi**2 * b, 1, 0), b: fnl.Problem(M1 + sp.pi**2 * a, 1, 0)}
    ),
}


@pytest.mark.parametrize("method", ["auto", "monotone"])
@pytest.mark.parametrize("name", RESONANT)
def test_no_solution_passes_in_silence(name, method):
    # Discrete equations that are singular too may raise an error instead, as rounding decides.
    with pytest.raises((fnl.AccuracyWarning, fnl.ConvergenceError)) as raised:
        fnl.solve(RESONANT[name], fd.UnitIntervalMesh(32), method=method)
    assert "resonance" in str(raised.value) or name == "Robin"


@pytest.mark.parametrize(
    ("problem", "n", "degree"),
    [
        (fnl.Problem(M1 + sp.pi**2 * u1, sp.sin(2 * sp.pi * x) + 1e-4, 0), 8, 2),
        (fnl.Problem(M1 / 200 - (x - 0.5) * p1, -1, 0), 160, 1),
        (
            fnl.System(
                {
                    a: fnl.Problem(M1 + 2 * sp.pi * sp.Derivative(b, x), 1, 0),
                    b: fnl.Problem(M1 - 2 * sp.pi * sp.Derivative(a, x), 0, 0),
                }
            ),
            16,
            2,
        ),
        (fnl.System({s: fnl.Problem(M1 + 248 * o, 3 + x, 0) for s, o in ((a, b), (b, a))}), 35, 1),
    ],
    ids=["hardly excited", "a deep well", "through gradients", "a high mode of a system"],
)
def test_other_nearly_singular_problems(problem, n, degree):
    with pytest.warns(fnl.AccuracyWarning):
        fnl.solve(problem, fd.UnitIntervalMesh(n), degree=degree)


def test_a_diffusion_that_varies_greatly_is_no_resonance():
    solution = fnl.solve(fnl.Problem(sp.exp(30 * x) * M1 - u1, 1, 0), fd.UnitIntervalMesh(200))
    # The term in u changes the solution by less than 0.1%.
    assert solution.at(0.2) == pytest.approx((np.exp(-6) - 0.8) / 900, rel=2e-3)


def test_resonance_on_a_square():
    with pytest.warns(fnl.AccuracyWarning, match="resonance"):
        fnl.solve(fnl.Problem(M.trace() + 2 * sp.pi**2 * u, 1, 0), fd.UnitSquareMesh(16, 16))


@pytest.mark.parametrize("n", [16, 2000])
def test_near_resonance_the_solution_is_large_and_right(n):
    solution = fnl.solve(fnl.Problem(M1 + 9.86 * u1, 1, 0), fd.UnitIntervalMesh(n))
    assert solution.at(0.5) == pytest.approx((1 - 1 / np.cos(9.86**0.5 / 2)) / 9.86, rel=3e-3)


def test_data_within_a_coupling_term_count_as_data(monkeypatch):
    monkeypatch.setattr(screen, "finer_solutions", lambda *_: pytest.fail("solved again"))
    line = fd.UnitIntervalMesh(8)
    inside = fnl.Problem(M1 + sp.Integral(fnl.value_at(u1, [z]) + z, (z, 0, 1)), 0, 0)
    assert fnl.solve(inside, line).at(0.5) == pytest.approx(3 / 44)
    ends = {a: fnl.Problem(M1, 0, {1: 0, 2: b + 1}), b: fnl.Problem(M1, 0, {1: 0, 2: a / 2})}
    assert fnl.solve(fnl.System(ends), line)[a].at(1) == pytest.approx(2)
