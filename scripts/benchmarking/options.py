"""Options in time: by fnlsolve, by hand in divergence form, and by QuantLib."""

from typing import Any

import firedrake as fd
import numpy as np
import sympy as sp

import fnlsolve as fnl
from problems import american_put

# By a binomial tree, and after Ikonen and Toivanen.
PRICES = {"put": 6.09037, "heston": 0.52004}
t, u_t = fnl.time_variables()
M, p, u, x = fnl.variables(2)
BASKET = sp.Max(100 - (x[0] + x[1]) / 2, 0)
DIFFUSION = 0.02 * x[0] ** 2 * M[0, 0] + 0.03 * x[0] * x[1] * M[0, 1] + 0.045 * x[1] ** 2 * M[1, 1]
TWO_SHARES = fnl.Problem(u_t + DIFFUSION + 0.05 * (x.dot(p) - u), 0, BASKET)


def mesh_for(name: str, n: int) -> fd.MeshGeometry:
    return fd.IntervalMesh(n, 400) if name == "put" else fd.SquareMesh(n, n, 400)


def ours(name: str, mesh: fd.MeshGeometry, steps: int) -> float:
    problem, payoff = (
        (american_put.problem, american_put.initial) if name == "put" else (TWO_SHARES, BASKET)
    )
    final = fnl.evolve(problem, mesh, (1, 0), payoff, steps=steps, method="fnfem").final
    return float(np.ravel(final.at([100] * problem.dimension))[0])


def by_hand(name: str, mesh: fd.MeshGeometry, steps: int) -> float:
    """BDF2 with one solver and LU."""
    V, S, d = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    payoff = fd.Function(V).interpolate(fd.max_value(100 - sum(S) / d, 0))
    now, before, earlier = (payoff.copy(deepcopy=True) for _ in range(3))
    covariance = [[0.02, 0.015], [0.015, 0.045]]
    A = fd.as_matrix([[covariance[i][j] * S[i] * S[j] for j in range(d)] for i in range(d)])
    test, weight = fd.TestFunction(V), fd.Constant(0.0)
    rate = steps * (now - before + weight * (now - 2 * before + earlier))
    lower = rate + fd.dot(fd.div(A) - 0.05 * S, fd.grad(now)) + 0.05 * now
    form = (lower * test + fd.dot(A * fd.grad(now), fd.grad(test))) * fd.dx
    options = {"snes_type": "vinewtonrsls" if name == "put" else "newtonls"}
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(form, now, fd.DirichletBC(V, payoff, "on_boundary")),
        solver_parameters=options
        | {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"},
    )
    bounds = (payoff, fd.Function(V).assign(1e20)) if name == "put" else None
    for _ in range(steps):
        solver.solve(bounds=bounds)
        earlier.assign(before)
        before.assign(now)
        weight.assign(0.5)
    # The strike is a node. Firedrake's point evaluation would take as long as fifty steps.
    distance = fd.Function(V).interpolate(sum(abs(axis - 100) for axis in S))
    return float(now.dat.data_ro[distance.dat.data_ro.argmin()])


def butterfly(is_controlled: bool, mesh: fd.MeshGeometry, steps: int) -> float:
    """After Ma and Forsyth."""
    a, b, c = sp.symbols("a b c") if is_controlled else (0.4, 0.4, 0.4)
    second = (
        (a * x[0]) ** 2 * M[0, 0] / 2
        + a * b * c * x[0] * x[1] * M[0, 1]
        + (b * x[1]) ** 2 * M[1, 1] / 2
    )
    if is_controlled:
        second = fnl.sup(second, *((control, 0.3, 0.5) for control in (a, b, c)))
    payoff, sides = sp.Max(6 - abs(sp.Max(*x) - 40), 0), {(1, 3): fnl.Free()}
    problem = fnl.Problem(u_t + second + 0.05 * (x.dot(p) - u), 0, 0, boundary=sides)
    return float(fnl.evolve(problem, mesh, (0.25, 0), payoff, steps=steps).final.at([40, 40]))


def _graded(share: np.ndarray, low: float, strike: float, high: float) -> np.ndarray:
    offset = 2 * share - 1
    return strike + np.where(offset < 0, strike - low, high - strike) * np.sinh(
        2.5 * offset
    ) / np.sinh(2.5)


def graded_mesh(name: str, n: int) -> fd.MeshGeometry:
    """Finest at the strike, as QuantLib's grids are."""
    mesh = fd.UnitIntervalMesh(n) if name == "put" else fd.UnitSquareMesh(n, n // 2)
    points = mesh.coordinates.dat.data
    if name == "put":
        points[:] = _graded(points, 70, 100, 250)
    else:
        points[:] = np.column_stack([_graded(points[:, 0], 0, 10, 20), points[:, 1] ** 2])
    return mesh


def price(name: str, mesh: fd.MeshGeometry, steps: int) -> float:
    if name == "put":
        return ours(name, mesh, steps)
    (S, v), payoff = x, sp.Max(10 - x[0], 0)
    hold = u_t + v * (S**2 * M[0, 0] / 2 + 0.09 * S * M[0, 1] + 0.405 * M[1, 1])
    hold += 0.1 * (S * p[0] - u) + 5 * (0.16 - v) * p[1]
    sides = {3: fnl.Free(), 4: fnl.Neumann(0)}
    problem = fnl.Problem(sp.Max(hold, payoff - u), 0, payoff, boundary=sides)
    return float(fnl.evolve(problem, mesh, (0.25, 0), payoff, steps=steps).final.at([10, 0.0625]))


def by_quantlib(name: str, n: int, steps: int) -> float:
    import QuantLib as ql

    today = ql.Settings.instance().evaluationDate = ql.Date(1, 1, 2025)
    strike, rate, days = (100, 0.05, 360) if name == "put" else (10, 0.1, 90)
    spot, count = ql.QuoteHandle(ql.SimpleQuote(strike)), ql.Actual360()
    interest, dividend = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, count)) for r in (rate, 0)
    )
    engine: Any
    if name == "put":
        volatility = ql.BlackVolTermStructureHandle(
            ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, count)
        )
        process = ql.BlackScholesMertonProcess(spot, dividend, interest, volatility)
        engine = ql.FdBlackScholesVanillaEngine(process, steps, n)
    else:
        model = ql.HestonModel(
            ql.HestonProcess(interest, dividend, spot, 0.0625, 5, 0.16, 0.9, 0.1)
        )
        engine = ql.FdHestonVanillaEngine(model, steps, n, n // 2)
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(ql.Option.Put, strike), ql.AmericanExercise(today, today + days)
    )
    option.setPricingEngine(engine)
    return float(option.NPV())
