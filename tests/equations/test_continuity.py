"""Whether a parameter moves a jump is read from the formula."""

import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.equations.continuity import require_differentiable

_, p, u, (x, y) = fnl.variables(2)
t, _ = fnl.time_variables()
a, b, c, lam = sp.symbols("a b c lam")
H, VALUES = sp.Heaviside, {a: 0.3, b: 0.7, lam: 2.0}
RADIUS, FAR = sp.sqrt(x**2 + y**2), sp.exp(-((y - 1e4) ** 2))


@pytest.mark.parametrize(
    "expr",
    [
        H(x - a) * FAR,
        H(x - a) * sp.Max(0, 1 - (y - 1e4) ** 2),
        (x - a) * H(x - a) + 1e-12 * H(x - a),
        sp.Piecewise((x + FAR, x > a), (x, True)),
        sp.Piecewise((1, x**2 + y**2 < a**2), (0, True)),
        sp.Piecewise((1, (x < a) & (y > 1e6)), (0, True)),
        sp.floor(a * x) * FAR,
        sp.Mod(x, a),
        sp.sign(u) + a,
        H(x - lam) + a,
        fnl.sup(c * p[0], (c, 0, 1 + H(x - a))),
        sp.Piecewise((1, sp.Eq(t, a)), (0, True)),
    ],
)
def test_a_moving_jump_is_refused(expr):
    with pytest.raises(fnl.ProblemError, match="no derivative by a"):
        require_differentiable(expr, a, VALUES, [lam])


@pytest.mark.parametrize(
    "expr",
    [
        a * H(x - b),
        (x - a) * H(x - a) * FAR,
        H(x - a) + H(a - x),
        sp.sign(u) * abs(u) ** 1.5 + a,
        sp.Piecewise((u**2, u > 0), (0, True)) + a,
        sp.Piecewise((0, x < a), (x - a, x < b), (b - a, True)),
        sp.Piecewise((0.1 * x + 0.27, x < a), (x, True)),
        sp.Piecewise((a**2 - x**2 - y**2, x**2 + y**2 < a**2), (0, True)),
        sp.Piecewise((RADIUS**2 / 2, a > RADIUS), (a * RADIUS - a**2 / 2, True)),
        sp.Piecewise((sp.cos(sp.pi * x / (2 * a)), abs(x) < a), (0, True)),
        sp.Piecewise((sp.sin(u) / u, u > 0), (1, True)) + a,
        sp.Piecewise((x, a > 1), (a, True)),
        abs(sp.frac(a * x) - 0.5),
        sp.sin(2 * sp.pi * sp.Mod(x, a) / a),
    ],
)
def test_a_kink_is_accepted(expr):
    assert require_differentiable(expr, a, VALUES, [lam]) is None


def test_a_derivative_is_checked_again_when_a_parameter_changes():
    flux = sp.Piecewise((a, x < 0.5), (1, True)) * p[0]
    problem = fnl.Problem(sp.Derivative(flux, x), 1, 0, parameters={a: 1})
    with pytest.raises(fnl.ProblemError, match="its Derivative has a mass"):
        problem.with_parameters({a: 2})
