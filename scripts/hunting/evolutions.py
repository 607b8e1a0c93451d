"""Evolutions with rough, incompatible and switching data, in random units and from random origins.

Each family returns its error, as a share of the solution's size. The truth is a Fourier series, an
ODE solver's result or that of monotone finite differences, always for ξ in [0, 1] and τ from 0.
"""

from collections.abc import Callable
from typing import Any

import firedrake
import numpy as np
import scipy.integrate
import sympy as sp

import fnlsolve as fnl
from hunting.draws import Draw

WAVES = np.pi * np.arange(1, 400)
PLACES = np.linspace(0.02, 0.98, 49)
# The values at the PLACES, at one time.
Truth = Callable[[float], np.ndarray]


class Frame:
    """ξ, τ, v and its derivatives, in terms of the user's x, t and u. Time may run backwards."""

    def __init__(self, r: Draw, end: float) -> None:
        self._r, self.end, (t, u_t) = r, end, fnl.time_variables()
        self._unit, length, period = r.size(6), r.size(4), r.size(6)
        r.parameters[period] *= r.random.choice([-1, 1])
        self._value, self._length, self._period = (
            r.parameters[s] for s in (self._unit, length, period)
        )
        self._left = self._length * r.random.choice([0, -0.5, 40])
        self._begin = self._period * end * r.random.choice([0, -1, 1e3])
        self.xi, self.tau = (r.x[0] - self._left) / self._length, (t - self._begin) / self._period
        self.v, self.v_t = r.u / self._unit, u_t * period / self._unit
        self.v_x, self.v_xx = r.p[0] * length / self._unit, r.M[0, 0] * length**2 / self._unit

    def error(
        self, F: sp.Expr, initial: sp.Expr, truth: Truth, ends: sp.Expr | str = "insulated"
    ) -> float:
        """``ends`` is "insulated", "periodic" or the Dirichlet data."""
        r, cells = self._r, int(self._r.random.integers(16, 65))
        mesh = (firedrake.PeriodicIntervalMesh if ends == "periodic" else firedrake.IntervalMesh)(
            cells, self._length
        )
        mesh.coordinates.dat.data_with_halos[:] += self._left
        conditions: dict[str, Any] = {"boundary": fnl.Neumann(0)} if ends == "insulated" else {}
        conditions |= {} if isinstance(ends, str) else {"dirichlet": self._value * ends}
        problem = fnl.Problem(F, 0, parameters=r.parameters, **conditions)
        kept = self.end * np.array([r.random.uniform(0.3, 1), 1])
        times, span = (
            self._begin + self._period * kept,
            (self._begin, self._begin + self._period * self.end),
        )
        run = fnl.evolve(problem, mesh, span, self._value * initial, times=times, method=r.method())
        found = (
            np.array([s.at(self._left + self._length * PLACES) for s in run.solutions])
            / self._value
        )
        wanted = np.array([truth(time) for time in kept])
        return float(np.abs(found - wanted).max() / max(np.ptp(wanted), np.abs(wanted).max() / 5))


def _bumps(r: Draw, xi: sp.Expr) -> tuple[sp.Expr, Callable[[np.ndarray], np.ndarray]]:
    """Boxes, Gaussians and point masses, and their integral against exp(i k ξ)."""
    count = r.random.integers(1, 4)
    centres, masses = r.random.uniform(0.25, 0.75, (2, count))
    widths, kind = 10 ** r.random.uniform(-3.3, -1.3, count), r.random.integers(3)

    def bump(z: sp.Expr, width: float) -> sp.Expr:
        box = sp.Piecewise((0.5 / width, abs(z) < width), (0, True))
        gaussian = sp.exp(-((z / width) ** 2) / 2) / (width * np.sqrt(2 * np.pi))
        return [box, gaussian, sp.DiracDelta(z)][kind]

    def transform(k: np.ndarray) -> np.ndarray:
        kw = np.outer(k, widths)
        shapes = [np.sinc(kw / np.pi), np.exp(-(kw**2) / 2), 1][kind]
        return (shapes * np.exp(1j * np.outer(k, centres))) @ masses

    return sum(
        m * bump(xi - c, w) for m, c, w in zip(masses, centres, widths, strict=True)
    ), transform


def _after_a_step(age: float) -> np.ndarray:
    """The heat equation from 0, with the value 1 at both ends."""
    odd = WAVES[::2]
    return (1 - np.sin(np.outer(PLACES, odd)) @ (4 / odd * np.exp(-(odd**2) * max(age, 0)))) * (
        age > 0
    )


def rough_start(r: Draw) -> float:
    f = Frame(r, 10 ** r.random.uniform(-2, 0.5))
    initial, transform = _bumps(r, f.xi)

    def truth(time: float) -> np.ndarray:
        weights = 2 * transform(WAVES).real * np.exp(-(WAVES**2) * time)
        return transform(np.zeros(1)).real + np.cos(np.outer(PLACES, WAVES)) @ weights

    return f.error(f.v_t - f.v_xx, initial, truth)


def incompatible_start(r: Draw) -> float:
    f, level = Frame(r, 10 ** r.random.uniform(-2, 0)), r.random.uniform(-3, 3)
    initial, transform = _bumps(r, f.xi)

    def truth(time: float) -> np.ndarray:
        weights = 2 * transform(WAVES).imag * np.exp(-(WAVES**2) * time)
        return np.sin(np.outer(PLACES, WAVES)) @ weights + level * _after_a_step(time)

    return f.error(f.v_t - f.v_xx, initial, truth, sp.Float(level))


def convected(r: Draw) -> float:
    f, speed = Frame(r, 10 ** r.random.uniform(-2.3, -1.3)), r.coefficient(-60, 60)
    (initial, transform), k = _bumps(r, f.xi), 2 * WAVES

    def truth(time: float) -> np.ndarray:
        waves = np.exp(-1j * np.outer(PLACES - r.parameters[speed] * time, k) - k**2 * time)
        return (transform(np.zeros(1)) + 2 * waves @ transform(k)).real

    return f.error(f.v_t + speed * f.v_x - f.v_xx, initial, truth, "periodic")


def short_source(r: Draw) -> float:
    f = Frame(r, 10 ** r.random.uniform(-1.5, 1))
    centre, width = f.end * r.random.uniform(0.1, 0.25), f.end * 10 ** r.random.uniform(-6, -1.7)
    z = sp.Dummy(real=True)
    pulse = [
        sp.Piecewise((1, abs(z) < 1), (0, True)),
        sp.Heaviside(z + 1) - sp.Heaviside(z - 1),
        (1 + sp.sign(1 - z**2)) / 2,
        sp.exp(-(z**2)),
        sp.Max(1 - abs(z), 0),
    ][r.random.integers(5)]
    samples = centre + width * (np.arange(-4000, 4000) + 0.5) / 1000
    heats = sp.lambdify(z, pulse)((samples - centre) / width) / 1000

    def truth(time: float) -> np.ndarray:
        left = heats @ np.exp(-(np.pi**2) * np.abs(time - samples))
        return heats.sum() + 2 * left * np.cos(np.pi * PLACES)

    source = pulse.xreplace({z: (f.tau - centre) / width}) / width * (1 + 2 * sp.cos(sp.pi * f.xi))
    return f.error(f.v_t - f.v_xx - source, sp.S.Zero, truth)


def switching_ends(r: Draw) -> float:
    f = Frame(r, 10 ** r.random.uniform(-0.7, 1))
    period = f.end * r.random.uniform(0.22, 0.7)
    z, kind = f.tau / period, r.random.integers(3)
    data = [sp.floor(z), sp.sign(sp.sin(sp.pi * z)), sp.Piecewise((1, sp.Mod(z, 2) < 1), (0, True))]
    levels = [np.arange(6), (-1) ** np.arange(6), 1 - np.arange(6) % 2][kind]

    def truth(time: float) -> np.ndarray:
        jumps = enumerate(np.diff(levels, prepend=0))
        return np.sum([jump * _after_a_step(time - k * period) for k, jump in jumps], axis=0)

    return f.error(f.v_t - f.v_xx, sp.S.Zero, truth, data[kind])


def reaction(r: Draw) -> float:
    f, first = Frame(r, 10 ** r.random.uniform(0, 6)), 10 ** r.random.uniform(-6, 0.5)
    rate = [lambda v: v * (1 - v), lambda v: v**2 - v**3, lambda v: 1 - v**3][r.random.integers(3)]
    ode = scipy.integrate.solve_ivp(
        lambda _, v: rate(v), (0, f.end), [first], "Radau", dense_output=True, rtol=1e-9, atol=0
    )
    return f.error(
        f.v_t - f.v_xx - rate(f.v), sp.Float(first), lambda time: ode.sol(time) + 0 * PLACES
    )


def two_diffusions(r: Draw) -> float:
    f, ratio = Frame(r, 10 ** r.random.uniform(-2, -1)), r.coefficient(0.1, 0.8)
    centre, width, floor = r.random.uniform([0.3, 0.05, -0.5], [0.7, 0.25, 0.5])
    grid = (np.arange(200) + 0.5) / 200

    def truth(time: float) -> np.ndarray:
        v = np.clip((width - np.abs(grid - centre)) * 200 + 0.5, 0, 1)
        obstacle, count = floor - 3 * (grid - centre) ** 2, int(time * 200**2 / 0.4) + 1
        for _ in range(count):
            bends = np.diff(v, 2, prepend=v[0], append=v[-1]) * 200**2
            v = np.maximum(
                v + time / count * np.minimum(bends, r.parameters[ratio] * bends), obstacle
            )
        return np.interp(PLACES, grid, v)

    flow = f.v_t - sp.Min(f.v_xx, ratio * f.v_xx, evaluate=False)
    F = sp.Min(flow, f.v - floor + 3 * (f.xi - centre) ** 2, evaluate=False)
    return f.error(F, sp.Heaviside(width - abs(f.xi - centre)), truth)


def spot_in_the_plane(r: Draw) -> float:
    (profile, transform), end = _bumps(r, r.x[0]), r.random.uniform(0.01, 0.05)
    initial, k = profile * profile.xreplace({r.x[0]: 1 - r.x[1]}), np.append(0, WAVES)
    heat = fnl.Problem(fnl.time_variables()[1] - r.M.trace(), boundary=fnl.Neumann(0))
    final = fnl.evolve(heat, r.perturbed_mesh(), (0, end), initial, tolerance=1e-3).final
    modes = np.cos(np.outer(PLACES, k)) * np.where(k, 2, 1) * np.exp(-(k**2) * end)
    wanted = np.outer(line := modes @ transform(k).real, line[::-1]).ravel()
    found = final.at(np.stack(np.meshgrid(PLACES, PLACES, indexing="ij"), -1).reshape(-1, 2))
    return float(np.abs(found - wanted).max() / np.ptp(wanted))


def blow_up(r: Draw) -> float:
    first = 10 ** r.random.uniform(-2, 1)
    f = Frame(r, r.random.uniform(1.1, 30) / first)
    f.error(f.v_t - f.v_xx - f.v**2, sp.Float(first), lambda _: PLACES)
    return np.inf


FAMILIES: list[tuple[Callable[[Draw], float], int]] = [
    (rough_start, 1), (incompatible_start, 1), (convected, 1), (short_source, 1),
    (switching_ends, 1), (reaction, 1), (two_diffusions, 1), (spot_in_the_plane, 2), (blow_up, 1),
]  # fmt: skip
UNSOLVABLE = [blow_up]
