import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import M, square, x

X, Y = x
(M1,), (p1,), u1, (z,) = fnl.variables(1)
t, u_t = fnl.time_variables()
theta = sp.Symbol("theta")
POINTS = np.array([[0.31, 0.47], [0.8, 0.15]])


def test_the_gradient_the_hessian_and_a_control(tmp_path):
    F = fnl.sup(theta * M[0, 0] - theta**2 / 2, (theta, 1, 20)) + M[1, 1]
    solution = fnl.solve(fnl.Problem(F, exact=X**3 + X**2 + X * Y), square(6), degree=3)
    a, b = POINTS.T
    gradient = np.transpose([3 * a**2 + 2 * a + b, a])
    assert solution.at(POINTS, of="gradient") == pytest.approx(gradient)
    assert solution.at(POINTS[0], of="hessian") == pytest.approx(
        np.array([[3.86, 1], [1, 0]]), abs=1e-6
    )
    assert solution.at(POINTS, of=theta) == pytest.approx(6 * a + 2)
    assert solution.at(POINTS[0], "theta") == pytest.approx(3.86)
    solution.save(tmp_path / "saved.h5")
    assert fnl.load(tmp_path / "saved.h5").at(POINTS, theta) == pytest.approx(6 * a + 2, abs=0.6)
    with pytest.raises(fnl.ProblemError, match="Did you mean 'gradient'"):
        solution.at(POINTS, of="gradients")


@pytest.mark.parametrize(("sign", "method"), [(1, "auto"), (-1, "auto"), (1, "monotone")])
def test_between_the_times_of_an_evolution(sign, method):
    problem = fnl.Problem(sign * u_t - M1, exact=sp.exp(-sign * t) * sp.sin(z))
    times = sign * np.linspace(0, 1, 11)
    run = fnl.evolve(problem, fd.IntervalMesh(24, 3), (0, sign), times=times, method=method)
    rel = 1e-3 if method == "auto" else 3e-2
    for time in (0, 0.04, 0.3, 0.537, 1):
        value = np.exp(-time) * np.sin(1.2)
        assert run.at(1.2, sign * time) == pytest.approx(value, rel=rel)
        assert run.at([1.2], sign * time, "u_t") == pytest.approx([-sign * value], rel=5 * rel)
        slope = run.at(1.2, sign * time, "gradient")
        assert slope == pytest.approx([value / np.tan(1.2)], rel=5 * rel)


def test_times_that_are_too_few():
    problem = fnl.Problem(u_t - M1, exact=sp.exp(-t) * sp.sin(z))
    run = fnl.evolve(problem, fd.IntervalMesh(8, 3), (0, 3), times=[0.5])
    with pytest.raises(fnl.ProblemError, match="from 0.5 to 3"):
        run.at(1, 0.2)
    with pytest.warns(fnl.AccuracyWarning, match="too far apart"):
        run.at(1, 1.5)


@pytest.mark.parametrize("route", ["equation", "inverse", "grids"])
def test_the_gradient_of_the_potential_is_the_map(route):
    bump, gap = 1 + X, sp.Piecewise((0, abs(X - 0.5) < 0.1), (1, True))
    source, target = {
        "equation": (bump, 1),
        "inverse": (bump, gap),
        "grids": (gap.subs(X, Y), gap),
    }[route]
    mesh = square(12)
    result = fnl.transport(mesh, source, target)
    assert ("grids" in repr(result), result.is_inverse) == (route == "grids", route == "inverse")
    slopes = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1)).interpolate(
        fd.grad(result.potential)
    )
    points = [[0.21, 0.3], [0.85, 0.72]]
    found = fd.PointEvaluator(mesh, points).evaluate(slopes)
    assert found == pytest.approx(result.at(points), abs=1e-3 if route == "equation" else 0.02)


def test_two_kept_times_and_a_switch_between_them():
    decay = fnl.Problem(u_t - M1, exact=sp.exp(-t) * sp.sin(z))
    run = fnl.evolve(decay, fd.IntervalMesh(8, 3), (0, 3), times=[0, 3])
    for time, of in (1.5, "u"), (0, "u_t"):
        with pytest.warns(fnl.AccuracyWarning, match="too far apart"):
            run.at(1, time, of)
    heated = fnl.Problem(u_t - M1, sp.sign(0.55 - t), boundary=fnl.Neumann(0))
    run = fnl.evolve(heated, fd.UnitIntervalMesh(2), (0, 1), 50 * z**2, times=[0.5, 0.6, 0.7])
    with pytest.warns(fnl.AccuracyWarning, match="too far apart"):
        run.at(0.5, 0.56, "u_t")
