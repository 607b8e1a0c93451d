import numpy as np
import pytest
import sympy as sp
from scipy.optimize import linprog

import fnlsolve as fnl
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.rewriting import tabulated_nodes
from tests.support import M, u

s, t = sp.symbols("s t")
POINTS = np.random.default_rng(0).uniform(-2, 2, (3, 200))
VALUES = dict(zip([M[0, 0], M[0, 1], M[1, 1]], POINTS, strict=True))


def test_the_extremes_of_the_rayleigh_quotient_are_the_eigenvalues():
    e = sp.Matrix([sp.cos(t), sp.sin(t)])
    found = [extreme(e.dot(M * e), (t, 0, sp.pi)) for extreme in (fnl.inf, fnl.sup)]
    np.testing.assert_allclose(
        evaluate(found, VALUES), evaluate(fnl.eigenvalues(M), VALUES), 0, 1e-11
    )


def test_two_controls_with_optima_inside_and_on_the_edge():
    F = fnl.sup(s * M[0, 0] - s**2 + t * M[1, 1], (s, -0.5, 0.5), (t, 1, 2))
    best = np.clip(POINTS[0] / 2, -0.5, 0.5)
    truth = best * POINTS[0] - best**2 + np.maximum(POINTS[2], 2 * POINTS[2])
    np.testing.assert_allclose(evaluate([F], VALUES)[0], truth, atol=1e-11)


def test_the_highest_of_several_peaks_is_found():
    F = fnl.sup(sp.sin(9 * t + M[0, 0]) + t * M[1, 1] / 10, (t, 0, 3))
    grid = np.linspace(0, 3, 30_001)[:, None]
    truth = (np.sin(9 * grid + POINTS[0]) + grid * POINTS[2] / 10).max(axis=0)
    np.testing.assert_allclose(evaluate([F], VALUES)[0], truth, atol=1e-6)


@pytest.mark.parametrize(
    ("intervals", "cause"),
    [([], "1 to 3"), ([(t, 1, 0)], "empty"), ([(u, 0, 1)], "own"), ([(t, 0)], "symbol, low, high")],
)
def test_bad_intervals(intervals, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.sup(t * M.trace(), *intervals)


def test_a_ridge():
    F = fnl.sup(sp.Min(s + 2 * t - u, 2 - 2 * s - t), (s, 0, 1), (t, 0, 1))
    shifts = np.linspace(0, 0.99, 100)
    np.testing.assert_allclose(evaluate([F], {u: shifts})[0], (4 - shifts) / 3, atol=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_the_least_of_random_planes_agrees_with_linear_programming(seed):
    random, controls = np.random.default_rng(seed), sp.symbols(f"c:{seed + 1}")
    slopes, heights = random.normal(size=(5, len(controls))), random.normal(size=(5, 10))
    levels = sp.symbols("h:5")
    planes = [h + np.dot(row, controls) for h, row in zip(levels, slopes, strict=True)]
    F = fnl.sup(sp.Min(*planes, evaluate=False), *[(c, -1, 1) for c in controls])
    cost, bounds = [0] * len(controls) + [-1], [(-1, 1)] * len(controls) + [(None, None)]
    rows = np.column_stack([-slopes, np.ones(5)])
    truth = [-linprog(cost, rows, column, bounds=bounds).fun for column in heights.T]
    found = evaluate([F], dict(zip(levels, heights, strict=True)))[0]
    np.testing.assert_allclose(found, truth, atol=1e-6)


def test_an_optimum_beside_an_end_where_the_slope_is_infinite():
    F, sizes = fnl.sup(s + u * sp.sqrt(1 - s**2), (s, -1, 1)), np.logspace(-6, 0, 25)
    np.testing.assert_allclose(evaluate([F], {u: sizes})[0], np.sqrt(1 + sizes**2), 1e-11)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_closed_forms_agree_with_a_fine_grid(count):
    controls, random = sp.symbols(f"c:{count}"), np.random.default_rng(count)
    a, b, c = (*controls, 1, 1)[:3]
    for terms in ([a, b, c, a * a, b * b, c * c, a * b, a * c], [a * a, b * b, a * b * c, c]):
        data = sp.symbols(f"d:{len(terms)}")
        objective = sum(d * term for d, term in zip(data, terms, strict=True))
        best = fnl.sup(objective, *((s, -0.5, 1) for s in controls))
        assert not tabulated_nodes([best.at_best_controls()])
        values = random.normal(size=(len(data), 60)) * (random.random((len(data), 60)) < 0.8)
        grid = np.meshgrid(*[np.linspace(-0.5, 1, 31)] * count)
        heights = sp.lambdify([*controls, *data], objective)(
            *(g.reshape(-1, 1) for g in grid), *values
        )
        gains = evaluate([best], dict(zip(data, values, strict=True)))[0] - heights.max(axis=0)
        assert gains.min() > -1e-12 and gains.max() < 5e-3
