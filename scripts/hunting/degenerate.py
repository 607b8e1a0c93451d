"""First-order equations, sides with no condition, and contact.

Each family returns its error, as a share of the solution's range. The truth is the formula of Hopf
and Lax for a convex Hamiltonian, Hopf's for convex data, or monotone finite differences.
"""

from collections.abc import Callable

import firedrake
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import sympy as sp

import fnlsolve as fnl
from hunting.draws import Draw
from hunting.evolutions import PLACES, Frame

GRID = np.stack(np.meshgrid(PLACES, PLACES), -1).reshape(-1, 2)


def _share(solution: fnl.Solution, places: np.ndarray, wanted: np.ndarray) -> float:
    return float(np.abs(solution.at(places) - wanted).max() / np.ptp(wanted))


def _numeric(r: Draw, symbols: list[sp.Symbol], expr: sp.Expr) -> Callable[..., np.ndarray]:
    return sp.lambdify(symbols, expr.subs(r.parameters))


def convex_hamiltonian(r: Draw) -> float:
    f, (q, z) = Frame(r, r.random.uniform(0.05, 0.22)), sp.symbols("q z", real=True)
    side, drift = r.random.choice([-1, 1]), r.coefficient(-1, 1)
    H = [q**2 / 2, abs(q), sp.sqrt(1 + q**2), sp.Max(q, 0) ** 2 / 2][
        r.random.integers(4)
    ] + drift * q
    wave = sp.sin(2 * sp.pi * z + r.random.uniform(0, 6))
    initial = [wave, abs(wave), -abs(wave), sp.Min(wave, 0.3)][r.random.integers(4)] / 4
    slopes, speeds = np.linspace(-2, 2, 801), np.linspace(-3.2, 3.2, 3201)
    cost = (np.outer(speeds, slopes) - _numeric(r, [q], H)(slopes)).max(axis=1)

    def truth(time: float) -> np.ndarray:
        before = _numeric(r, [z], initial)(PLACES[:, None] - time * speeds)
        return side * (before + time * cost).min(axis=1)

    F = f.v_t + side * H.xreplace({q: side * f.v_x})
    return f.error(F, side * initial.xreplace({z: f.xi}), truth, "periodic")


def any_hamiltonian(r: Draw) -> float:
    """A corner between two slopes, which opens into fans and shocks."""
    q, (left, right) = (
        sp.Symbol("q", real=True),
        r.random.permutation(r.random.uniform([-2, 0.5], [-0.5, 2])),
    )
    H = [
        (q**2 - 1) * (q**2 - r.coefficient(1, 4)) / 4,
        sp.cos(r.coefficient(1, 3) * q + r.coefficient(0, 6)),
        q**3 / 3 + r.coefficient(-1, 1) * q,
        abs(abs(q) - r.coefficient(0.3, 1)),
    ][r.random.integers(4)]
    slopes = np.linspace(left, right, 2001)
    values = _numeric(r, [q], H)(slopes)
    f = Frame(r, r.random.uniform(0.15, 0.35) / np.abs(np.diff(values) / np.diff(slopes)).max())
    best, outer = (np.max, sp.Max) if left < right else (np.min, sp.Min)
    lines = [s * (f.xi - 0.5) for s in (left, right)]
    ends = outer(lines[0] - f.tau * values[0], lines[1] - f.tau * values[-1], evaluate=False)

    def truth(time: float) -> np.ndarray:
        return best(np.outer(PLACES - 0.5, slopes) - time * values, axis=1)

    return f.error(f.v_t + H.xreplace({q: f.v_x}), outer(*lines, evaluate=False), truth, ends)


def game_in_the_plane(r: Draw) -> float:
    """A Hamiltonian that is convex in one direction and concave in the other, from a pyramid."""
    (a, b), end, side = r.p, r.random.uniform(0.08, 0.15), r.random.choice([-1, 1])
    c, (_, u_t) = r.coefficient, fnl.time_variables()
    H = [
        c(0.5, 2) * a * b,
        c(0.5, 2) * abs(a) - c(0.5, 2) * abs(b),
        sp.sin(c(1, 2) * a + c(-2, 2) * b),
    ][r.random.integers(3)]
    initial = side * (abs(r.x[0] - 0.5) + abs(r.x[1] - 0.5))
    problem = fnl.Problem(u_t + H, boundary=fnl.Neumann(side), parameters=r.parameters)
    final = fnl.evolve(
        problem, r.perturbed_mesh(), (0, end), initial, tolerance=1e-3, method=r.method()
    ).final
    slopes = np.mgrid[-1:1:61j, -1:1:61j].reshape(2, -1)
    planes = (GRID - 0.5) @ slopes - end * _numeric(r, [a, b], H)(*slopes)
    return _share(final, GRID, side * (side * planes).max(axis=1))


def merging_fronts(r: Draw) -> float:
    centres, end = (
        r.random.uniform(0.3, 0.7, (r.random.integers(1, 4), 2)),
        r.random.uniform(0.05, 0.2),
    )
    wind, (_, u_t) = sp.Matrix([r.coefficient(-0.15, 0.15) for _ in r.x]), fnl.time_variables()
    distances = [sp.sqrt((r.x[0] - a) ** 2 + (r.x[1] - b) ** 2) for a, b in centres]
    F = u_t + sp.sqrt(r.p.dot(r.p)) + wind.dot(r.p)
    problem = fnl.Problem(F, boundary=fnl.Free(), parameters=r.parameters)
    initial = sp.Min(*distances, evaluate=False)
    final = fnl.evolve(
        problem, r.perturbed_mesh(), (0, end), initial, tolerance=1e-3, method=r.method()
    ).final
    moved = centres + end * np.array(wind.subs(r.parameters), dtype=float).T
    nearest = np.linalg.norm(GRID[:, None] - moved, axis=2).min(axis=1)
    return _share(final, GRID, np.maximum(nearest - end, 0))


def travel_time(r: Draw) -> float:
    """To the boundary, in a random norm, with a toll there."""
    a, b = r.coefficient(0.6, 1.6) * r.p[0], r.coefficient(0.6, 1.6) * r.p[1]
    speeds, kind = np.array(list(r.parameters.values())), r.random.integers(4)
    H = [sp.sqrt(a**2 + b**2), a**2 + b**2, abs(a) + abs(b), sp.Max(abs(a), abs(b))][kind]
    dual = [2, 2, np.inf, 1][kind]
    unit, toll = r.size(4), r.plane(0.25)
    F = (H.xreplace({s: s / unit for s in r.p}) - 1) * r.size(4)
    problem = fnl.Problem(F, 0, unit * toll, parameters=r.parameters)
    solution = fnl.solve(problem, r.perturbed_mesh(), method=r.method())
    along = np.linspace(0, 1, 400)
    rim = np.concatenate([np.roll([along, 0 * along + k], i, 0).T for i in (0, 1) for k in (0, 1)])
    times = np.linalg.norm((GRID[:, None] - rim) / speeds, dual, axis=2)
    wanted = (times + _numeric(r, list(r.x), toll)(*rim.T)).min(axis=1)
    return _share(solution, GRID, r.parameters[unit] * wanted)


def discounted_control(r: Draw) -> float:
    """The drift points inwards at both ends, whatever the control. One may stop, at a price."""
    (z,), (q,), a, rate = r.x, r.p, sp.Symbol("a"), r.coefficient(0.2, 3)
    drift = r.coefficient(2.2, 5) * (0.5 - z) + a
    cost = sp.cos(r.coefficient(3, 12) * z + r.coefficient(0, 6)) + r.coefficient(0, 1) * a**2
    noise, stops = r.coefficient(0, 0.2) * z * (1 - z) * r.random.integers(2), r.random.integers(2)
    F = rate * r.u - noise * r.M[0, 0] + fnl.sup(-drift * q - cost, (a, -1, 1))
    price = r.random.uniform(0, 0.5) / r.parameters[rate]
    grid, controls = np.linspace(0, 1, 801), np.linspace(-1, 1, 41)[:, None]
    b, costs, spread = (_numeric(r, [z, a], sp.S(e))(grid, controls) for e in (drift, cost, noise))
    up, down = (800 * np.maximum(side * b, 0) + 800**2 * spread for side in (1, -1))
    v, nodes = np.zeros(len(grid)), np.arange(len(grid))
    for _ in range(2 * len(grid)):  # Howard's policy iteration.
        gains = costs + up * (np.roll(v, -1) - v) + down * (np.roll(v, 1) - v)
        best = gains.argmin(axis=0), nodes
        goes_on = r.parameters[rate] * v - gains[best] >= (v - price if stops else -np.inf)
        U, D = up[best] * goes_on, down[best] * goes_on
        matrix = scipy.sparse.diags([-D[1:], U + D + r.parameters[rate], -U[:-1]], [-1, 0, 1])
        right = np.where(goes_on, costs[best], r.parameters[rate] * price)
        v, before = scipy.sparse.linalg.spsolve(matrix.tocsc(), right), v
        if np.abs(v - before).max() < 1e-10:
            break
    F = sp.Max(F, r.u - price, evaluate=False) if stops else F
    problem = fnl.Problem(
        r.random.choice([-1, 1]) * F, boundary=fnl.Free(), parameters=r.parameters
    )
    mesh = firedrake.UnitIntervalMesh(int(r.random.integers(24, 100)))
    found = fnl.solve(problem, mesh, method=r.method()).at(PLACES)
    return float(
        np.abs(found - np.interp(PLACES, grid, v)).max() / (np.ptp(v) + np.abs(v).max() / 5)
    )


def dying_diffusion(r: Draw) -> float:
    """The two left sides need nothing. They get nothing, or a slope that is not the solution's."""
    (x, y), M, c, exact = r.x, r.M, r.coefficient, r.any_function()
    second = c(0.1, 1) * x * M[0, 0] + c(0.1, 1) * y * M[1, 1] + c(-0.2, 0.2) * x * y * M[0, 1]
    F = second + (c(0.1, 1) - c(0, 2) * x) * r.p[0] + (c(0.1, 1) - y) * r.p[1] - c(0, 2) * r.u
    side = fnl.Free() if r.random.random() < 0.5 else fnl.Neumann(r.random.uniform(-3, 3))
    problem = fnl.Problem(F, exact=exact, boundary={(1, 3): side}, parameters=r.parameters)
    solution = fnl.solve(problem, r.perturbed_mesh(), method=r.method())
    return _share(solution, GRID, _numeric(r, [x, y], exact)(*GRID.T))


def contact(r: Draw) -> float:
    (x, y), unit, side = r.x, 10 ** r.random.uniform(-4, 4), r.random.choice([-1, 1])
    z, floor = r.random.choice([-1, 1]) * (x - r.random.uniform(0.2, 0.8)), r.coefficient(-1, 1) * x
    exact = side * unit * ((z**2 + y**2) ** 0.75 * sp.cos(1.5 * sp.atan2(y, z)) + floor)
    gap = r.size(4) * (r.u - side * unit * floor)
    B = (sp.Min if side > 0 else sp.Max)(gap, -r.size(4) * r.p[1])
    problem = fnl.Problem(
        r.M.trace(), 0, exact, boundary={3: fnl.Oblique(B)}, parameters=r.parameters
    )
    solution = fnl.solve(problem, r.perturbed_mesh(), method=r.method())
    return _share(solution, GRID, _numeric(r, [x, y], exact)(*GRID.T))


def data_are_missing(r: Draw) -> float:
    c, kind = r.coefficient, r.random.integers(3)
    F = r.u + [
        c(0.01, 2) * r.p[0] + c(-1, 1) * r.p[1],
        -c(1e-3, 1) * r.M.trace() - r.p[0],
        -r.x[0] * r.M[0, 0] + c(0.05, 1) * r.p[0],
    ][kind]  # fmt: skip
    problem = fnl.Problem(F, r.any_function(), 0, boundary={1: fnl.Free()}, parameters=r.parameters)
    fnl.solve(problem, r.perturbed_mesh(), method=r.method())
    return np.inf


FAMILIES: list[tuple[Callable[[Draw], float], int]] = [
    (convex_hamiltonian, 1), (any_hamiltonian, 1), (game_in_the_plane, 2), (merging_fronts, 2),
    (travel_time, 2), (discounted_control, 1), (dying_diffusion, 2), (contact, 2),
    (data_are_missing, 2),
]  # fmt: skip
UNSOLVABLE = [data_are_missing]
