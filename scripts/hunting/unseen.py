"""Problems with errors that all degrees share on a coarse mesh, and their solutions as series.

Each family takes the dimension of its draw. In 2D the steady ones are insulated at the top and the
bottom, so that their solutions depend on the first coordinate alone.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

import fnlsolve as fnl
from hunting.draws import Draw

# The wave numbers of the sine series.
WAVES = np.pi * np.arange(1, 20_001)


class Case(NamedTuple):
    """A solve that takes the accuracy, and the true values at some points, a row each."""

    solve: Callable[..., fnl.Solution]
    points: np.ndarray
    truth: np.ndarray
    is_at_points: bool = False


class _Profile(NamedTuple):
    """A function of one coordinate, and its coefficients in the sine series."""

    expr: sp.Expr
    coefficients: np.ndarray


def _mesh(r: Draw) -> tuple[fd.MeshGeometry, int]:
    n = round(2 ** r.random.uniform(1, 5))
    return (fd.UnitIntervalMesh(n) if r.d == 1 else fd.UnitSquareMesh(n, n)), n


def _jump(r: Draw, n: int, x: sp.Symbol) -> _Profile:
    """A jump close beside a vertex."""
    c = (r.random.integers(1, n) + r.random.choice([-1, 1]) * 10 ** r.random.uniform(-4, -1)) / n
    return _Profile(sp.Heaviside(x - c), 2 * (np.cos(WAVES * c) - np.cos(WAVES)) / WAVES)


def _narrow(r: Draw, n: int, x: sp.Symbol) -> _Profile:
    """A narrow box, hat or Gaussian."""
    c, width, k = r.random.uniform(0.2, 0.8), 10 ** r.random.uniform(-3.5, -1.5), WAVES
    expr, transform = [
        (sp.Piecewise((1, abs(x - c) < width), (0, True)), 2 * np.sin(k * width) / k),
        (sp.Max(1 - abs(x - c) / width, 0), width * np.sinc(k * width / 2 / np.pi) ** 2),
        (sp.exp(-(((x - c) / width) ** 2)), width * np.pi**0.5 * np.exp(-((k * width / 2) ** 2))),
    ][r.random.integers(3)]
    return _Profile(expr, 2 * np.sin(k * c) * transform)


def _mass(r: Draw, n: int, x: sp.Symbol) -> _Profile:
    c = r.random.uniform(0.2, 0.8)
    return _Profile(sp.DiracDelta(x - c), 2 * np.sin(WAVES * c))


def _wave(r: Draw, n: int, x: sp.Symbol) -> _Profile:
    coefficients = np.zeros(len(WAVES))
    coefficients[:2] = 1, r.random.uniform(-1, 1)
    return _Profile(sp.sin(sp.pi * x) + coefficients[1] * sp.sin(2 * sp.pi * x), coefficients)


def _points(r: Draw) -> np.ndarray:
    return r.random.random((300, r.d))


def _steady(
    profile: Callable[[Draw, int, sp.Symbol], _Profile], r: Draw, offset: float = 0
) -> Case:
    """−Δu + c (u − offset) = f, with u = offset at both ends."""
    mesh, n = _mesh(r)
    source, c = profile(r, n, r.x[0]), r.coefficient(0, 1)
    r.parameters[c] = r.random.choice([0, 10 ** r.random.uniform(0, 3)])
    sides: dict[str, Any] = {"boundary": fnl.Neumann(0)} if r.d == 2 else {}
    F = c * (r.u - offset) - r.M.trace()
    problem = fnl.Problem(F, source.expr, {(1, 2): offset}, parameters=r.parameters, **sides)
    points, amplitudes = _points(r), source.coefficients / (WAVES**2 + r.parameters[c])
    truth = offset + np.sin(np.outer(points[:, 0], WAVES)) @ amplitudes
    return Case(partial(fnl.adapt, problem, mesh), points, truth)


def _evolution(
    profile: Callable[[Draw, int, sp.Symbol], _Profile], r: Draw, end: float, rate: float = 0
) -> Case:
    """u_t = Δu + rate · u from a product of profiles, with u = 0 on the boundary."""
    mesh, n = _mesh(r)
    factors, points, growth = [profile(r, n, x) for x in r.x], _points(r), r.coefficient(rate, rate)
    F = fnl.time_variables()[1] - r.M.trace() - growth * r.u
    problem = fnl.Problem(F, 0, 0, parameters=r.parameters)
    initial, k = sp.Mul(*(factor.expr for factor in factors)), WAVES[:100]
    along = [
        np.sin(np.outer(axis, k)) @ (factor.coefficients[:100] * np.exp(-end * k**2))
        for axis, factor in zip(points.T, factors, strict=True)
    ]

    def solve(**request: Any) -> fnl.Solution:
        return fnl.evolve(problem, mesh, (0, end), initial, **request).final

    return Case(solve, points, np.exp(rate * end) * np.prod(along, axis=0))


def jump_beside_a_vertex(r: Draw) -> Case:
    return _steady(_jump, r)


def narrow_source(r: Draw) -> Case:
    return _steady(_narrow, r)


def offset(r: Draw) -> Case:
    profile = [_jump, _wave][r.random.integers(2)]
    return _steady(profile, r, offset=10 ** r.random.uniform(1, 5))


def narrow_boundary_data(r: Draw) -> Case:
    """Laplace's equation, with narrow data on the bottom side, at the centre."""
    mesh, n = _mesh(r)
    data, centre, k = _narrow(r, n, r.x[0]), np.array([[0.5, 0.5]]), WAVES[:100]
    problem = fnl.Problem(r.M.trace(), 0, {3: data.expr, (1, 2, 4): 0})
    truth = (np.sin(k / 2) / (2 * np.cosh(k / 2))) @ data.coefficients[:100]
    return Case(partial(fnl.adapt, problem, mesh, at=centre), centre, np.array([truth]), True)


def rough_initial_data(r: Draw) -> Case:
    profile = [_jump, _narrow][r.random.integers(2)]
    return _evolution(profile, r, 10 ** r.random.uniform(-2.3, -1))


def point_mass(r: Draw) -> Case:
    return _evolution(_mass, r, 10 ** r.random.uniform(-2.3, -1))


def growth_or_decay(r: Draw) -> Case:
    """Over the span u changes by a factor between exp(−16) and exp(20)."""
    end = r.random.uniform(0.3, 1.5)
    return _evolution(_wave, r, end, r.d * np.pi**2 + r.random.uniform(-16, 20) / end)


_IN_1D = (
    jump_beside_a_vertex,
    narrow_source,
    offset,
    rough_initial_data,
    point_mass,
    growth_or_decay,
)
# The families with their dimensions. Runs in 2D cost far more, so they are fewer.
FAMILIES: list[tuple[Callable[[Draw], Case], int]] = [
    *((family, 1) for family in 3 * _IN_1D),
    *((family, 2) for family in (jump_beside_a_vertex, narrow_boundary_data, point_mass)),
]
