"""Evolutions by the monotone scheme."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from problems import american_put, curvature_flow, parabolic_monge_ampere
from tests.schemes.monotone.support import SLOPE, error, evolve, unwarned
from tests.support import M, p, square, x

t, u_t = fnl.time_variables()
(M1,), (p1,), u1, (z,) = fnl.variables(1)


def test_the_error_falls_with_the_spacing_and_with_the_tolerance():
    def heat_error(n, **options):
        run = evolve(
            fnl.Problem(u_t - M1, dirichlet=0),
            fd.UnitIntervalMesh(n),
            (0, 0.1),
            sp.sin(sp.pi * z),
            **options,
        )
        return error(run.final, lambda s: np.exp(-0.1 * np.pi**2) * np.sin(np.pi * s))

    coarse, fine, tight = heat_error(20), heat_error(40), heat_error(40, tolerance=2e-5)
    assert coarse < 5e-3 and fine < 0.6 * coarse and tight < 0.3 * fine


def test_a_front_moves_by_explicit_steps():
    problem, radius = fnl.Problem(u_t + SLOPE, boundary=fnl.Free()), sp.sqrt(x.dot(x))
    run = evolve(problem, square(24), (0, 0.5), radius - 0.25)
    assert error(run.final, lambda a, b: np.maximum(np.hypot(a, b) - 0.5, 0) - 0.25) < 0.07
    assert run.final.history[-1].stage == "explicit step" and run.steps < 40


def test_a_hamiltonian_that_is_not_convex_gives_the_viscosity_solution():
    # At a convex kink, Hopf's formula gives u(0, t) = −t min H over the slopes between its sides.
    problem = fnl.Problem(u_t + (p1**2 - 1) * (p1**2 - 4) / 4, boundary=fnl.Neumann(2))
    run = evolve(problem, fd.IntervalMesh(200, -4, 4), (0, 1), 2 * sp.Abs(z))
    assert run.final.at(0) == pytest.approx(9 / 16, abs=0.05)
    problem = fnl.Problem(problem.F, boundary=fnl.Neumann(-2))
    run = evolve(problem, fd.IntervalMesh(200, -4, 4), (0, 1), -2 * sp.Abs(z))
    assert run.final.at(0) == pytest.approx(-1, abs=0.07)


def test_curvature_flow_shrinks_a_circle():
    problem = fnl.Problem(curvature_flow.F, boundary=fnl.Neumann(0))
    # The kink at the outer edge is smeared by 6% of the range.
    with pytest.warns(fnl.AccuracyWarning, match="is [5-7]% of"):
        final = evolve(problem, square(16), (0, 0.1), sp.Min(sp.sqrt(x.dot(x)), 0.95) - 0.7).final
    area = fd.assemble(fd.conditional(final.u < 0, 1, 0) * fd.dx(degree=12))
    assert area == pytest.approx(np.pi * (0.49 - 0.2), rel=0.03)


def test_an_american_put():
    run = evolve(
        american_put.problem, american_put.mesh(200), american_put.span, american_put.initial
    )
    truth = fnl.evolve(
        american_put.problem, american_put.mesh(400), american_put.span, american_put.initial
    )
    assert run.final.at(100) == pytest.approx(truth.final.at(100), rel=2e-3)
    assert fd.assemble(run.final.contact * fd.dx) > 0 and run.steps < 600


def test_an_equation_that_is_nonlinear_in_u_t():
    module = parabolic_monge_ampere
    assert evolve(module.problem, module.mesh(8), module.span).final.errors().l2 < 5e-3


def test_reinitialising_a_level_set_function():
    circle = x.dot(x) - 0.3
    problem = fnl.Problem(u_t + sp.sign(circle) * (SLOPE - 1), boundary=fnl.Free())
    run = unwarned(evolve, problem, square(16), (0, 2), circle * (2 + x[0]))
    assert error(run.final, lambda a, b: np.hypot(a, b) - 0.3**0.5) < 0.06


def test_data_that_move_on_a_region():
    problem = fnl.Problem(u_t + p1, dirichlet={z <= 0.25: t}, boundary=fnl.Free())
    final = evolve(problem, fd.UnitIntervalMesh(100), (0, 0.5), 0).final
    assert error(final, lambda s: np.clip(0.75 - s, 0, 0.5)) < 0.02


def test_a_shock_is_warned_of():
    problem = fnl.Problem(u_t + u1 * p1, dirichlet={1: 1}, boundary=fnl.Free())
    with pytest.warns(fnl.AccuracyWarning, match="shock"):
        evolve(problem, fd.UnitIntervalMesh(50), (0, 1), sp.Max(1 - 4 * z, 0))


def test_backward_diffusion_is_refused():
    with pytest.raises(fnl.ProblemError, match="ill posed"):
        evolve(fnl.Problem(u_t + M.trace(), dirichlet=0), square(4), (0, 1), 1 - x.dot(x))


@pytest.mark.parametrize("steps", [5, 40])
def test_a_derivative_through_implicit_and_explicit_steps(steps):
    a = sp.Symbol("a")
    problem = fnl.Problem(
        u_t + a * SLOPE - M.trace() / 50 + p[0], boundary=fnl.Neumann(0), parameters={a: 1}
    )

    def final(value):
        changed = problem.with_parameters({a: value})
        return unwarned(
            evolve, changed, square(6), (0, 0.5), sp.cos(a * x[0] + x[1]), steps=steps
        ).final

    difference = (final(1.001).u.dat.data_ro - final(0.999).u.dat.data_ro) / 0.002
    assert final(1).derivative(a).dat.data_ro == pytest.approx(difference, abs=0.02)


def test_a_free_side_is_a_state_constraint():
    _, (slope,), _, (z,) = fnl.variables(1)
    problem = fnl.Problem(u_t + abs(slope), boundary=fnl.Free())
    final = unwarned(evolve, problem, fd.UnitIntervalMesh(40), (0, 0.2), z).final
    assert final.at([0, 0.1, 0.5]) == pytest.approx([0, 0, 0.3], abs=2e-3)


@pytest.mark.parametrize("n", [100, 200])
def test_held_policies_make_no_oscillations(n):
    problem = fnl.Problem(u_t + (p1**2 - 1) * (p1**2 - 4) / 4, boundary=fnl.Neumann(2))
    run = unwarned(evolve, problem, fd.IntervalMesh(n, -4, 4), (0, 1), 2 * sp.Abs(z), degree=1)
    # A kink stays at 0. Viscosity raises it by less than a cell's width, and an oscillation would
    # lower it.
    assert 0 < run.final.at(0) - 9 / 16 < 8 / n


def test_a_constant_in_the_data_does_not_lengthen_the_steps():
    wave, problem = sp.sin(2 * sp.pi * z) / 10, fnl.Problem(u_t + p1)
    run = evolve(problem, fd.PeriodicUnitIntervalMesh(40), (0, 0.5), 1e4 + wave)
    assert run.final.errors(1e4 - wave).max < 0.005
