import firedrake as fd
import numpy as np
import pytest
import sympy as sp
import ufl

import fnlsolve as fnl
from fnlsolve.symbolic.arrays.numeric import evaluate

a, b, c = SYMBOLS = sp.symbols("a b c", real=True)


def _inside(e):
    return e / (1 + e**2)


UNARY = [
    sp.sin, sp.cos, sp.atan, sp.tanh, sp.erf, sp.erfc, sp.Abs, sp.sign, sp.Heaviside, sp.asinh,
    sp.sech, sp.sinc, sp.acot,
    *[lambda e, f=f: f(_inside(e)) for f in (sp.exp, sp.tan, sp.sec, sp.sinh, sp.cosh)],
    *[lambda e, f=f: f(_inside(e)) for f in (sp.asin, sp.acos, sp.atanh)],
    *[lambda e, f=f: f(2 + _inside(e)) for f in (sp.log, sp.sqrt, sp.cbrt, sp.acosh, sp.acoth)],
    *[lambda e, f=f: f(2 + _inside(e)) for f in (sp.cot, sp.csc, sp.asec, sp.acsc, sp.coth)],
    lambda e: e**3, lambda e: (1 + e**2) ** sp.Rational(-3, 2), lambda e: sp.pi * e + sp.E / 3,
]  # fmt: skip
TERNARY = [
    lambda e, f, g: e + f * g,
    lambda e, f, g: (e - f) / (1 + g**2),
    lambda e, f, g: (2 + sp.sin(e)) ** sp.cos(f) + g,
    lambda e, f, g: sp.atan2(e, 0.3 + f) * g,
    lambda e, f, g: sp.Max(e, f, g, evaluate=False),
    lambda e, f, g: sp.Min(e, f, g, evaluate=False),
    lambda e, f, g: sp.Piecewise((e, sp.And(a > -0.5, b < 0.7, c >= -0.8)), (f, a < b), (g, True)),
    lambda e, f, g: sp.Piecewise((e, sp.Or(a > 0.8, b <= -0.6, ~(c < 0.5))), (f + g, True)),
    lambda e, f, g: sp.Piecewise((e, sp.Xor(a > 0, b > 0, c > 0)), (f * g, True)),
]


def random_expression(random, depth):
    if depth == 0:
        return SYMBOLS[random.integers(3)] + sp.Rational(int(random.integers(-9, 9)), 7)
    if random.random() < 0.5:
        return UNARY[random.integers(len(UNARY))](random_expression(random, depth - 1))
    parts = [random_expression(random, depth - 1) for _ in range(3)]
    return TERNARY[random.integers(len(TERNARY))](*parts)


def test_random_expressions_agree_with_sympy_in_kernels_and_in_numpy():
    random = np.random.default_rng(1)
    exprs = [random_expression(random, 2) for _ in range(60)]
    exprs += [f(a) for f in UNARY] + [f(a, b, c) for f in TERNARY]
    mesh = fd.UnitIntervalMesh(5)
    inputs = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=3))
    points = inputs.dat.data[:] = random.uniform(-1, 1, (5, 3))
    translated = fnl.to_ufl(sp.Matrix(exprs), {sp.ImmutableMatrix(SYMBOLS): inputs})
    results = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(exprs)))
    truth = [
        [float(e.xreplace(dict(zip(SYMBOLS, map(sp.Float, row), strict=True)))) for e in exprs]
        for row in points
    ]
    np.testing.assert_allclose(results.interpolate(translated).dat.data_ro, truth, 1e-10, 1e-12)
    arrays = dict(zip(SYMBOLS, points.T, strict=True))
    np.testing.assert_allclose(evaluate(exprs, arrays).T, truth, 1e-10, 1e-12)


def test_common_subexpressions_are_one_object():
    shared = sp.exp(a + b)
    x = fd.SpatialCoordinate(fd.UnitSquareMesh(1, 1))
    result = fnl.to_ufl(sp.sin(shared) + sp.cos(shared), {a: x[0], b: x[1]})
    first, second = (term.ufl_operands[0] for term in result.ufl_operands)
    assert first is second and isinstance(first, ufl.classes.Exp)


@pytest.mark.parametrize(
    ("expr", "named"),
    [
        (sp.gamma(a) + 1, "gamma"),
        (sp.floor(a), "floor"),
        (sp.Function("g")(a), r"g\(a\)"),
        (sp.I * a, "I"),
        (sp.Integral(a, (b, 0, a)), "Integral"),
        (a + b, "symbol b"),
        ("a + 1", "SymPy expression"),
    ],
)
def test_anything_else_is_named(expr, named):
    with pytest.raises(fnl.ProblemError, match=named):
        fnl.to_ufl(expr, {a: fd.Constant(1)})
