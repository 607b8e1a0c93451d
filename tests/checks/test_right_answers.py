"""Layers and corners that the mesh does not resolve are a matter of accuracy, not of refusal."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import M, curved_disk, p, x

t, u_t = fnl.time_variables()
(M1,), (p1,), u1, (X,) = fnl.variables(1)
INSULATED = fnl.Neumann(0)


@pytest.mark.parametrize("n", [16, 100])
def test_insulated_heat_from_data_that_break_the_condition(n):
    heat = fnl.Problem(u_t - M1, 0, boundary=INSULATED)
    result = fnl.evolve(heat, fd.UnitIntervalMesh(n), (0, 0.1), X)
    assert result.final.at(0) == pytest.approx(0.34894, abs=1e-4) and result.steps < 150


def test_the_same_on_a_square():
    heat = fnl.Problem(u_t - M.trace(), 0, boundary=INSULATED)
    result = fnl.evolve(heat, fd.UnitSquareMesh(16, 16), (0, 0.1), x[0])
    assert result.final.at([0, 0.5]) == pytest.approx(0.34894, abs=1e-4)


def heated(time):
    """u(1) after a unit flux there for so long, by Fourier's series."""
    k = np.pi * np.arange(1, 50)
    return time + 1 / 3 - 2 * np.sum(np.exp(-(k**2) * time) / k**2)


def cooled(time):
    """u(1) with u′ = −u there, from 1. Each wave number has k tan k = 1."""
    k = np.array([0.86033359, 3.42561846])
    return np.sum(4 * np.sin(k) * np.cos(k) / (2 * k + np.sin(2 * k)) * np.exp(-(k**2) * time))


@pytest.mark.parametrize(
    ("flux", "initial", "value"),
    [(1, 0, heated(1)), (-u1, 1, cooled(1)), (sp.Heaviside(t - 0.3), 0, heated(0.7))],
    ids=["constant", "cooling", "switched on"],
)
def test_a_flux_that_begins_at_once(flux, initial, value):
    heat = fnl.Problem(u_t - M1, 0, boundary={1: INSULATED, 2: fnl.Neumann(flux)})
    result = fnl.evolve(heat, fd.UnitIntervalMesh(20), (0, 1), initial)
    assert result.final.at(1) == pytest.approx(value, abs=3e-4)


def test_tiny_initial_data_do_not_free_the_constant():
    heat = fnl.Problem(u_t - M1, sp.Heaviside(t - 0.5), boundary=INSULATED)
    result = fnl.evolve(heat, fd.UnitIntervalMesh(8), (0, 1), 1e-20)
    assert result.final.at(0.5) == pytest.approx(0.5, abs=1e-4)


def test_a_flame_that_ignites_late_does_not_blow_up():
    flame = fnl.Problem(u_t - M1 - u1**2 + u1**3, 0, boundary=INSULATED)
    result = fnl.evolve(flame, fd.UnitIntervalMesh(4), (0, 2e5), 1e-5)
    assert result.final.at(0.5) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("refinements", [2, 3])
def test_a_reflector_with_a_target_condition(refinements):
    s = p.dot(p)
    hit = x - p / s
    problem = fnl.Problem(
        (M - s * sp.eye(2) + 2 * p * p.T).det(),
        s**2,
        boundary=fnl.Oblique((hit[0] + 2) ** 2 + hit[1] ** 2 - 1),
        branch="concave",
    )
    solution = fnl.solve(problem, curved_disk(refinements, (2, 0)))
    assert solution.errors(sp.log(x[0]) / 2).l2 < 2e-3
