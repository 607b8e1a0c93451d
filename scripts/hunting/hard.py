"""Problems that the paper's scheme alone gets wrong: each on a coarse, a fine or a stretched mesh.

Each family returns its error, as a share of the solution's range. The truth is a closed form, a
search for the quickest path, or upwind differences on a fine grid.
"""

from collections.abc import Callable

import numpy as np
import sympy as sp
from scipy.interpolate import RegularGridInterpolator

import fnlsolve as fnl
from hunting.draws import Draw
from hunting.saving import saving_by_upwinding

GRID = np.mgrid[0:1:61j, 0:1:61j].reshape(2, -1).T


def _share(solution: fnl.Solution, wanted: np.ndarray, places: np.ndarray = GRID) -> float:
    return float(np.abs(solution.at(places) - wanted).max() / np.ptp(wanted))


def _distances(places: np.ndarray, others: np.ndarray) -> np.ndarray:
    return np.linalg.norm(places[:, None] - others, axis=2)


def of_eigenvalues(r: Draw) -> tuple[sp.Expr, sp.Expr]:
    """An operator that is in no catalogue, and a smooth solution on its convex branch."""
    values, c = fnl.eigenvalues(r.M), r.coefficient(0.5, 2)
    (low, *others), trace = values, r.M.trace()
    on_a_cone = [
        r.M.det() / trace,
        -c / low - sum(1 / value for value in others),
        c * sp.log(low) + sum(map(sp.log, others)),
        c * sp.sqrt(low) + sum(map(sp.sqrt, others)),
        c * low * r.M.det(),
        low * (trace + c * others[-1]),
        trace - c / low**2,
        c * sp.atan(low) + sum(map(sp.atan, others)),
    ]
    anywhere = [
        sum(sp.exp(c * value / 2) for value in values),
        sum(value**3 + c * value for value in values),
        sp.log(sum(sp.exp(c * value / 2) for value in values)) + trace / 5,
        sp.sinh(low / 2) + c * sum(others),
    ]
    number = r.random.integers(len(on_a_cone) + len(anywhere))
    exact = r.convex_function() if number < len(on_a_cone) else r.any_function() / 3
    return [*on_a_cone, *anywhere][number], exact


def jumping_speed(r: Draw) -> float:
    """Travel times from a point, through two media that meet along a line."""
    (x, y), speeds = r.x, np.array([1, 10 ** r.random.uniform(-1, 1)])
    ends, source = r.random.uniform(0.3, 0.7, 2), r.random.uniform(0.05, [0.25, 0.95])
    is_first = x < ends[0] + (ends[1] - ends[0]) * y
    slope = r.p.dot(r.p) if r.random.random() < 0.5 else sp.sqrt(r.p.dot(r.p))
    speed = sp.Piecewise((speeds[0], is_first), (speeds[1], True)) ** (2 if slope.is_Add else 1)
    problem = fnl.Problem(speed * slope, 1, {fnl.Point(*source): 0}, boundary=fnl.Free())
    solution = fnl.solve(problem, r.any_mesh())

    # A quickest path is straight in each medium, and may run along the line in the faster one.
    line = np.linspace([ends[0], 0], [ends[1], 1], 600)
    direct = _distances(line, source[None]).ravel() / speeds[0]
    on_line = (direct + _distances(line, line) / speeds.max()).min(axis=1)
    medium = np.where(sp.lambdify([x, y], is_first)(*GRID.T), 0, 1)
    by_line = (on_line + _distances(GRID, line) / speeds[medium, None]).min(axis=1)
    straight = np.where(medium == 0, _distances(GRID, source[None]).ravel() / speeds[0], np.inf)
    return _share(solution, np.minimum(by_line, straight))


def sources(r: Draw) -> float:
    """The first arrival from some points and a disk, each with its own delay, in a wind."""
    count, radius = r.random.integers(1, 4), r.random.uniform(0.1, 0.2)
    points, delays = r.random.uniform(0, 1, (count, 2)), r.random.uniform(0, 0.02, count)
    wind = [r.coefficient(-0.4, 0.4) for _ in r.x]
    centre, has_disk = r.random.uniform(0.2, 0.8, 2), r.random.random() < 0.5
    if has_disk:
        is_outside = _distances(points, centre[None]).ravel() > radius
        points, delays = points[is_outside], delays[is_outside]
    data: dict[object, float] = {fnl.Point(*z): t for z, t in zip(points, delays, strict=True)}
    if has_disk:
        data[(r.x[0] - centre[0]) ** 2 + (r.x[1] - centre[1]) ** 2 <= radius**2] = 0
        disk = GRID[_distances(GRID, centre[None]).ravel() <= radius]
        angles = np.linspace(0, 2 * np.pi, 200)
        rim = centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])
        points = np.vstack([points, disk, rim])
        delays = np.append(delays, np.zeros(len(disk) + len(rim)))
    F = sp.sqrt(r.p.dot(r.p)) + sp.Matrix(wind).dot(r.p)
    problem = fnl.Problem(F, 1, data, boundary=fnl.Free(), parameters=r.parameters)
    solution = fnl.solve(problem, r.any_mesh())

    # The time T of a way z solves |z − T w| = T.
    w, ways = np.array([r.parameters[s] for s in wind]), GRID[:, None] - points
    along, calm = ways @ w, 1 - w @ w
    times = (np.sqrt(along**2 + calm * (ways**2).sum(axis=2)) - along) / calm
    return _share(solution, (times + delays).min(axis=1))


def household(r: Draw) -> float:
    """Aiyagari's saving problem, with a wage that diffuses, and a limit on borrowing."""
    (wealth, wage), c, consumption = r.x, r.coefficient, sp.Symbol("c")
    interest, discount, reversion, noise = c(0.01, 0.04), c(0.045, 0.08), c(0.1, 0.5), c(0.01, 0.04)
    income, most = wage + interest * wealth, r.random.uniform(5, 20)
    if r.random.random() < 0.5:
        gain = fnl.sup(-1 / consumption - consumption * r.p[0], (consumption, 0.05, 10))
    else:
        gain = -2 * sp.sqrt(r.p[0])
    F = gain + income * r.p[0] + reversion * (1 - wage) * r.p[1] + noise * r.M[1, 1]
    limit = fnl.Oblique(r.p[0] - income**-2) if r.random.random() < 0.7 else fnl.Free()
    sides = {(1, 2): limit, (3, 4): fnl.Neumann(0)}
    problem = fnl.Problem(F - discount * r.u, boundary=sides, parameters=r.parameters)
    mesh, grading = r.any_mesh(), r.random.choice([1, 2])
    vertices = mesh.coordinates.dat.data
    vertices[:] = np.column_stack([most * vertices[:, 0] ** grading, 0.5 + vertices[:, 1]])
    solution = fnl.solve(problem, mesh)

    grids = most * np.linspace(0, 1, 401) ** 2, np.linspace(0.5, 1.5, 41)
    rate, rho, pull, diffusion = (r.parameters[s] for s in (interest, discount, reversion, noise))
    values = saving_by_upwinding(*grids, rate, rho, pull, diffusion, first_rate=rho)
    places = np.column_stack([most * GRID[:, 0] ** 2, 0.5 + GRID[:, 1]])
    return _share(solution, RegularGridInterpolator(grids, values)(places), places)


def level_sets(r: Draw) -> float:
    """Circles that drift, and move by their curvature or at a speed along their normals."""
    (t, u_t), centre, end = fnl.time_variables(), r.random.uniform(0.35, 0.65, 2), 0.2
    wind = sp.Matrix([r.coefficient(-0.4, 0.4) for _ in r.x]) * int(r.random.integers(2))
    offset, slope = r.x - sp.Matrix(centre) - t * wind, r.p.dot(r.p)
    if r.random.random() < 0.5:
        rate = r.coefficient(0.02, 0.2)
        motion = -rate * (r.M.trace() - r.p.dot(r.M * r.p) / (slope + 1e-6))
        radius = sp.sqrt(offset.dot(offset) + 2 * rate * t)
    else:
        speed = r.coefficient(-1, 1)
        motion = speed * sp.sqrt(slope)
        radius = sp.Max(sp.sqrt(offset.dot(offset)) - speed * t, 0)
    # The equation is geometric, so every increasing function of a solution is another.
    exact = [radius, sp.Min(radius, 0.4), sp.tanh(5 * (radius - 0.3))][r.random.integers(3)]
    problem = fnl.Problem(u_t + motion + wind.dot(r.p), 0, exact, parameters=r.parameters)
    final = fnl.evolve(problem, r.any_mesh(), (0, end), exact).final
    return _share(final, sp.lambdify(list(r.x), exact.subs({**r.parameters, t: end}))(*GRID.T))


FAMILIES: list[Callable[[Draw], float]] = [jumping_speed, sources, household, level_sets]
