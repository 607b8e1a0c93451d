import numpy as np
import pytest
import sympy as sp

from fnlsolve.symbolic.arrays.native import repeat_natively
from fnlsolve.symbolic.arrays.programs import Program, program_of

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

    def once(outer):
        _, _, *given = (outer.input() for _ in range(2 + len(leaves)))
        return [1.0, *outer.include(program, given)]

    _, by_c = state = np.zeros((2, 203))
    repeat_natively(Program(once), state, inputs, 1)
    np.testing.assert_allclose(by_numpy, truth, rtol=1e-12, atol=1e-13)
    np.testing.assert_allclose(by_c, truth, rtol=1e-10, atol=1e-13)


def test_a_repeated_program_runs_each_point_until_it_is_over():
    def halve(program):
        is_over, value, count, limit = (program.input() for _ in range(4))
        after = [program.ops.lt(value / 2, limit), value / 2, count + 1]
        pairs = zip([is_over, value, count], after, strict=True)
        return [program.ops.where(is_over, *pair) for pair in pairs]

    values = np.random.default_rng(0).uniform(1, 3000, 45)
    state = np.array([0 * values, values, 0 * values])
    repeat_natively(Program(halve), state, [1.0], 10)
    needed = np.floor(np.log2(values)) + 1
    np.testing.assert_array_equal(state[2], np.minimum(needed, 10))
    np.testing.assert_array_equal(state[0], needed <= 10)
