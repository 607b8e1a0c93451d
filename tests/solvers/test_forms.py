"""The plain forms and the fast path share no form, so each checks the other."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import SMOOTH, M, p, square, u, x

X, Y = x
a, theta = sp.symbols("a theta")
BOWL = sp.exp(x.dot(x) / 2)
M3, _, _, x3 = fnl.variables(3)
(M1,), (p1,), u1, (z,) = fnl.variables(1)
PROBLEMS = {
    "Monge–Ampère": SMOOTH,
    "Pucci": fnl.Problem(fnl.pucci_plus(M, 1, 3), exact=sp.sin(X + 2 * Y) + X**2),
    "lower order": fnl.Problem(
        M.trace() + sp.sin(M[0, 1]) / 2 + a * p[0] - u**3, exact=BOWL, parameters={a: 0.5}
    ),
    "control": fnl.Problem(
        fnl.sup(theta * M[0, 0] - theta**2, (theta, 1, 9)) + M[1, 1], exact=2 * BOWL
    ),
    "Robin": fnl.Problem(M.trace() - u, X, {1: 0}, boundary=fnl.Neumann((1 + X - u**3) / 9)),
    "oblique": fnl.Problem(
        M.trace(), 1, {(1, 3, 4): 0}, boundary={2: fnl.Oblique(2 * p[0] + p[1] / 2 + u)}
    ),
    "1D": fnl.Problem(M1 + M1**3 - u1, exact=sp.exp(z)),
    "3D": fnl.Problem(M3.trace() + fnl.eigenvalues(M3)[2], exact=sp.exp(x3[0]) + x3[1] ** 2 / 9),
}
NEWTON = {"snes_linesearch_type": "basic", "snes_rtol": 1e-11, "snes_max_it": 12}


def solved(system, options=NEWTON):
    own = fd.NonlinearVariationalProblem(
        system.residual, system.unknown, system.bcs, J=system.jacobian
    )
    fd.NonlinearVariationalSolver(own, solver_parameters=options).solve()
    return system.unknown.subfunctions


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_forms_have_the_root_of_the_fast_path(name):
    problem = PROBLEMS[name]
    mesh = {1: fd.UnitIntervalMesh(8), 2: square(6), 3: fd.UnitCubeMesh(2, 2, 2)}[problem.dimension]
    U, H = solved(fnl.forms(problem, mesh))
    fast = fnl.solve(problem, mesh, reformulate=False, smoothing=0)
    assert fd.errornorm(fast.u, U) < 1e-8 and fd.norm(fast.hessian - H) < 1e-5


@pytest.mark.parametrize("name", ["Pucci", "lower order", "Robin"])
def test_the_jacobian_is_the_derivative_of_the_residual(name):
    system = fnl.forms(PROBLEMS[name], square(6))
    change = fd.Function(system.unknown.function_space())
    for dat in change.dat:
        dat.data[:] = np.random.default_rng(0).normal(size=dat.data.shape)

    def entries(form):
        return np.concatenate([dat.data_ro.ravel() for dat in fd.assemble(form).dat])

    system.unknown.assign(system.unknown + change / 10)
    derived = entries(fd.action(system.jacobian, change))
    system.unknown.assign(system.unknown + 1e-6 * change)
    above = entries(system.residual)
    system.unknown.assign(system.unknown - 2e-6 * change)
    assert derived == pytest.approx((above - entries(system.residual)) / 2e-6, abs=1e-6)


def test_the_forms_follow_a_constant_and_a_function():
    mesh, height = square(6), fd.Constant(0)
    source = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    system = fnl.forms(fnl.Problem(M.trace(), source, a + x.dot(x), parameters={a: height}), mesh)
    height.assign(2), source.assign(4)
    U, _ = solved(system)
    assert fd.norm(U - 2 - fd.SpatialCoordinate(mesh) ** 2) < 1e-10


@pytest.mark.parametrize(
    ("problem", "name"),
    [
        (
            fnl.Problem(M.trace() + a * u, 0, 0, unknowns={a: fnl.integral(u) - 1}),
            "unknown constant a",
        ),
        (fnl.Problem(M.det(), sp.DiracDelta(X - 0.5) * sp.DiracDelta(Y - 0.5), 0), "point mass"),
        (fnl.Problem(M.det(), 1, boundary=fnl.Transport(p.dot(p) - 1)), "Transport"),
        (fnl.Problem(M.trace(), 0, boundary=fnl.Neumann(0)), "up to a constant"),
        (fnl.Problem(M.trace(), sp.besselj(0, X), 0), "besselj"),
        (fnl.Problem(M.trace(), np.ones((3, 3)), 0), "array"),
        (fnl.Problem(M.trace(), 1, {X < 0.5: 0, None: 0}), "region"),
        (
            fnl.Problem(
                fnl.sup((2 + sp.sin(theta)) * M[0, 0] + sp.exp(theta) * M[1, 1], (theta, 0, 3)),
                1,
                0,
            ),
            "theta",
        ),
        (fnl.Problem(fnl.time_variables()[1] - M.trace(), 0, 0), "evolve"),
    ],
)
def test_what_ufl_cannot_state_is_refused_by_name(problem, name):
    with pytest.raises(fnl.ProblemError, match=name):
        fnl.forms(problem, square(2))
