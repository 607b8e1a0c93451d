import numpy as np
import pytest
import sympy as sp

from fnlsolve.arrays.native import run_natively
from fnlsolve.arrays.programs import program_of

a, b = sp.symbols("a b")


@pytest.mark.parametrize(
    "expr",
    [
        a**3 / b**2 - sp.cos(a) * sp.sin(2 * b),
        sp.sqrt(a) + sp.log(b) + a**b,
        sp.Max(sp.sqrt(a), b) - sp.Min(a, sp.log(b)),
        sp.Piecewise(
            (sp.exp(a), (a < b) & (b < 1)), (sp.atan2(a, b), (a > 1) | (b > 1)), (-2, True)
        ),
        sp.sign(a) * abs(b) + sp.erf(a) + sp.tanh(b) + sp.asin(a / 3),
    ],
)
def test_numpy_and_c_give_sympys_values_and_keep_nan(expr):
    columns = dict(zip((a, b), np.random.default_rng(0).uniform(-2, 2, (2, 203)), strict=True))
    program, leaves = program_of((expr,))
    inputs = [columns[leaf] for leaf in leaves]
    with np.errstate(all="ignore"):
        truth = sp.lambdify((a, b), expr, ["scipy", "numpy"])(*columns.values())
        (by_numpy,) = program(inputs)
    (by_c,) = run_natively(program, inputs, 203)
    np.testing.assert_allclose(by_numpy, truth, rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(by_c, truth, rtol=1e-10, atol=1e-13)
