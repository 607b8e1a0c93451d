import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.equations.structure.recognition import recognise
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.variables import pack
from tests.support import M, p, u, x
from tests.symbolic.test_spectral import with_spectrum

N = fnl.variables(3).M
f, k = 2 + sp.sin(x[0]), sp.Symbol("k")
SHIFT = sp.Matrix([[sp.exp(u), p[0] * x[1]], [p[0] * x[1], 1 / (1 + p.dot(p))]])
low, high = fnl.eigenvalues(M)


@pytest.mark.parametrize(
    ("residual", "shift", "rhs"),
    [
        (M.det() - f, sp.zeros(2), f),
        (f - M[0, 0] * M[1, 1] + M[0, 1] * M[1, 0], sp.zeros(2), f),
        (-0.3 * (1 + x[0] ** 2) * M.det() + f, sp.zeros(2), f / 0.3 / (1 + x[0] ** 2)),
        ((M.trace() ** 2 - (M * M).trace()) / 2 - f, sp.zeros(2), f),
        (low * high - f, sp.zeros(2), f),
        (sp.log(M.det()) - u, sp.zeros(2), sp.exp(u)),
        (sp.sqrt(M.det()) - f, sp.zeros(2), f**2),
        (M.det() / (1 + p.dot(p)) ** 2 - k, sp.zeros(2), k * (1 + p.dot(p)) ** 2),
        (M.det() + M.trace() - f, sp.eye(2), f + 1),
        ((M + SHIFT).det() - f * sp.exp(u), SHIFT, f * sp.exp(u)),
        (sp.expand((k * M + sp.eye(2)).det()) - f, sp.eye(2) / k, f / k**2),
    ],
    ids=lambda _: "",
)
def test_monge_ampere_is_recognised_however_it_is_written(residual, shift, rhs):
    found = recognise(residual, M)
    values = dict(zip([*pack(M), *p, u, *x, k], np.linspace(0.3, 1.4, 9), strict=True))
    differences = evaluate(
        [*(found.matrix / found.stretch - M - shift), found.rhs / found.stretch**2 - rhs], values
    )
    assert found.order == 2 and np.abs(differences).max() < 1e-12


def test_three_dimensions():
    a, b, c = fnl.eigenvalues(N)
    assert recognise((N + sp.eye(3)).det() - 2, N).matrix == N + sp.eye(3)
    assert recognise(a * b * c - 2, N).order == 3
    assert recognise(a * b + a * c + b * c - 2, N).name == "σ₂"
    assert recognise(N.trace() ** 2 - (N * N).trace() - 2, N).rhs == 1


@pytest.mark.parametrize(
    "F", [M.trace(), M[0, 0] * M[1, 1], M.det() + M[0, 0] ** 2, M.det() + sp.sin(M[0, 0])]
)
def test_other_equations_are_left_alone(F):
    assert recognise(F - 1, M) is None


@pytest.mark.parametrize("spectrum", [(2, 3), (-2, -3), (-1, 4), (1, 2, 3), (-1, -2, 3), (2, 2, 2)])
@pytest.mark.parametrize("rhs", [0, 1e-12, 6])
def test_the_elliptic_form_is_the_shift_that_solves_the_equation(spectrum, rhs):
    M, values = fnl.variables(len(spectrum)).M, np.array(spectrum, dtype=float)
    G = recognise(M.det() - rhs, M).elliptic_form(1, sp.S.One)
    for t in evaluate([G], with_spectrum(values)[0])[0]:
        assert t <= values.min() + 1e-14 and np.prod(values - t) == pytest.approx(rhs, abs=1e-12)
