import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.equations.structure.equation import equation_for
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.variables import multiplicities, state_symbols
from tests.support import M, p, u
from tests.symbolic.test_translation import SYMBOLS, random_expression


def assert_matches_differences(F, slopes, symbols, seed=0, others=None):
    points = np.random.default_rng(seed).uniform(-1, 1, (len(symbols), 20))
    values = dict(zip(symbols, points, strict=True)) | (others or {})
    for symbol, slope in zip(symbols, slopes, strict=True):
        up, down = (evaluate([F], values | {symbol: values[symbol] + h}) for h in (1e-6, -1e-6))
        found = evaluate([sp.sympify(slope)], values)
        np.testing.assert_allclose(found, (up - down) / 2e-6, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("d", [1, 2, 3])
def test_the_determinant_gives_the_cofactor_matrix(d):
    M = fnl.variables(d).M
    cofactors = M.cofactor_matrix() if d > 1 else sp.ones(1)
    assert sp.expand(fnl.jacobian(M.det(), M) - cofactors) == sp.zeros(d)


@pytest.mark.parametrize("seed", range(25))
def test_random_derivatives_match_finite_differences(seed):
    arguments = [M[0, 0] - p[1] / 2, M[0, 1] + u / 3, M[1, 1] * p[0]]
    F = random_expression(np.random.default_rng(seed), 2)
    F = F.xreplace(dict(zip(SYMBOLS, arguments, strict=True)))
    A = fnl.jacobian(F, M)
    slopes = [A[0, 0], A[0, 1] + A[1, 0], A[1, 1], *fnl.jacobian(F, p), fnl.jacobian(F, u)]
    assert_matches_differences(F, slopes, state_symbols(2), seed)


def _operators(d):
    M, p, u, _ = fnl.variables(d)
    angle = sp.Symbol("angle")
    yield fnl.pucci_plus(M, 1, 3)
    yield sum(sp.atan(value) for value in fnl.eigenvalues(M))
    yield (M + p * p.T).det() - sp.exp(u)
    yield M.trace() ** 2 - (M * M).trace() - 1 - p.dot(p)
    yield fnl.sup(M.trace() + sp.sin(angle) * M[0, 1] + angle * p[0] - angle**2, (angle, -1, 0.2))


@pytest.mark.parametrize(
    ("d", "F"), [(d, F) for d in (2, 3) for F in _operators(d)], ids=lambda _: ""
)
def test_what_the_solver_linearises_matches_finite_differences(d, F):
    equation = equation_for(fnl.Problem(F, dirichlet=0), True, False)
    second = [n * a for n, a in zip(multiplicities(d), equation.second_order, strict=True)]
    assert_matches_differences(equation.operator, second + equation.lower_order, state_symbols(d))


@pytest.mark.parametrize("F", [sp.sqrt(p.dot(p)), sp.sinc(p[0]), abs(p[0]) ** 1.5, sp.sign(p[0])])
def test_derivatives_are_finite_at_kinks(F):
    assert np.isfinite(evaluate(list(fnl.jacobian(F, p)), {p[0]: 0, p[1]: 0})).all()
