import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from scipy.special import erf

import fnlsolve as fnl
from problems import seismic_ray, two_incomes
from tests.support import M, p, u, x

(M1,), (p1,), u1, (y,) = fnl.variables(1)
t, u_t = fnl.time_variables()
a, b, z = sp.symbols("a b z")
WALLS = {"boundary": fnl.Neumann(0)}


def moment(density, power=1):
    return fd.assemble(
        density * fd.SpatialCoordinate(density.function_space().mesh())[0] ** power * fd.dx
    )


def test_the_wealth_of_two_incomes():
    densities = fnl.solve(two_incomes.problem, two_incomes.mesh()).distribution()
    assert [moment(each, 0) for each in densities.values()] == pytest.approx([0.5, 0.5])
    assert sum(map(moment, densities.values())) == pytest.approx(-0.029, abs=0.003)
    assert min(each.dat.data_ro.min() for each in densities.values()) >= 0
    (wealth,) = fd.SpatialCoordinate(densities["low"].function_space().mesh())
    atom = fd.assemble(fd.conditional(wealth < -0.14997, densities["low"], 0) * fd.dx)
    assert atom == pytest.approx(0.015, abs=0.004)
    assert fnl.plots.distribution(densities).axes[0].get_ylim()[1] < 20


def test_a_mean_field_game():
    lam, m = sp.symbols("lam m")
    mesh = fd.PeriodicUnitSquareMesh(24, 24)
    density = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    waves = sp.sin(2 * sp.pi * x[0]) + sp.cos(4 * sp.pi * x[0]) + sp.sin(2 * sp.pi * x[1])
    F = -M.trace() + p.dot(p) + waves + lam - m**2
    solver = fnl.Solver(
        fnl.Problem(F, parameters={m: density}, unknowns={lam: fnl.integral(u)}), mesh
    )
    for _ in range(4):
        solution = solver.solve()
        density.assign(solution.distribution())
    assert solution.unknowns[lam] == pytest.approx(0.978403, rel=5e-4)
    gibbs = fd.exp(-2 * solution.u)
    assert fd.norm(density - gibbs / fd.assemble(gibbs * fd.dx)) < 1e-3


def test_a_process_with_jumps():
    """Shot noise: it decays at the rate 1, and at the rate 3 it jumps, by 0.2 on average."""
    jumps = sp.Integral((fnl.value_at(u1, [y + z]) - u1) * 5 * sp.exp(-5 * z), (z, 0, sp.oo))
    problem = fnl.Problem(M1 / 20 - y * p1 + 3 * jumps - u1, y, **WALLS)
    density = fnl.solve(problem, fd.IntervalMesh(200, -2, 5)).distribution()
    assert moment(density) == pytest.approx(0.6, rel=2e-3)
    assert moment(density, 2) - 0.36 == pytest.approx(0.05 + 0.12, rel=1e-2)


def test_a_bound_on_the_gradient_reflects_at_once():
    F = sp.Min(M1 / 2 - 0.1 * u1 + y**2, 1 - p1, 1 + p1)
    problem = fnl.Problem(F, boundary=fnl.Neumann(1))
    density = fnl.solve(problem, fd.IntervalMesh(100, -3, 3), method="monotone").distribution()
    default = fnl.solve(fnl.Problem(F, **WALLS), fd.IntervalMesh(100, -3, 3))
    assert default.at(0) == pytest.approx(fnl.solve(problem, default.mesh).at(0), rel=0.01)
    # Between the bounds the density is even.
    assert density.dat.data_ro.max() == pytest.approx(1 / (12 * moment(density, 2)) ** 0.5, 0.03)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_density_in_time(sign):
    problem = fnl.Problem(2 * sign * u_t + M1 - 2 * y * p1, **WALLS)
    run = fnl.evolve(problem, fd.IntervalMesh(200, -4, 4), (sign, 0), 0, times=[sign, sign / 2, 0])
    for time, density in zip([1, 0.5], run.distribution(sp.DiracDelta(y - 1)), strict=False):
        assert moment(density, 0) == pytest.approx(1) and density.dat.data_ro.min() >= 0
        assert moment(density) == pytest.approx(np.exp(-time), rel=1e-3)
        variance = moment(density, 2) - moment(density) ** 2
        assert variance == pytest.approx((1 - np.exp(-2 * time)) / 2, rel=2e-3)


def test_regimes_in_time_with_a_rate_that_grows():
    system = fnl.System(
        {
            a: fnl.Problem(u_t + M1 + 2 * t * (b - u1), **WALLS),
            b: fnl.Problem(u_t + M1 + 0 * a, **WALLS),
        }
    )
    run = fnl.evolve(system, fd.UnitIntervalMesh(4), (1, 0), 0, times=[1])
    (last,) = run.distribution({a: 1})
    assert [moment(each, 0) for each in last.values()] == pytest.approx(
        [1 / np.e, 1 - 1 / np.e], 1e-3
    )


def test_absorbed_mass_is_named():
    run = fnl.evolve(fnl.Problem(u_t + M1 / 2, 0, 0), fd.IntervalMesh(100, 8), (1, 0), 0, times=[1])
    with pytest.warns(UserWarning, match="absorbed 31.7%"):
        (density,) = run.distribution(fnl.Point(1))
    assert moment(density, 0) == pytest.approx(erf(0.5**0.5), rel=1e-3)


def test_a_jump_out_of_the_mesh_is_absorbed():
    problem = fnl.Problem(u_t + M1 / 1000 + fnl.value_at(u1, [y + 5]) - u1, 0, 0)
    run = fnl.evolve(problem, fd.IntervalMesh(10, 2), (1, 0), 0, times=[1])
    with pytest.warns(UserWarning, match="absorbed 63.2%"):
        run.distribution(fnl.Point(1))


@pytest.mark.parametrize(
    ("message", "problem"),
    [
        ("all mass is absorbed", fnl.Problem(M1 - u1, y, 0)),
        ("all mass is absorbed", fnl.Problem(M1, y, boundary=fnl.Neumann(-u1))),
        ("not unique", fnl.Problem((y - y**3) * p1 - u1, y, boundary=fnl.Free())),
        ("negative rate", fnl.Problem(M1 - u1 - fnl.value_at(u1, [0]) / 2, y, **WALLS)),
    ],
)
def test_where_there_is_no_stationary_law(message, problem):
    solution = fnl.solve(problem, fd.IntervalMesh(41, -2, 2), method="monotone")
    with pytest.raises(fnl.ProblemError, match=message):
        solution.distribution()


def test_a_ray():
    solution = fnl.solve(seismic_ray.problem, seismic_ray.mesh())
    ray = solution.path([6, 0])
    assert solution.at([6, 0]) == pytest.approx(2.77259, rel=2e-3)
    assert np.abs(np.hypot(*(ray - [3, -4]).T) - 5).max() < 6 / 96
    assert ray[[0, -1]] == pytest.approx(np.array([[6, 0], [0, 0]]))
    (line,) = fnl.plots.contours(solution, paths=[ray]).axes[0].lines
    assert np.array_equal(line.get_xydata(), ray)
    with pytest.raises(fnl.ProblemError, match="outside the mesh"):
        solution.path([7, 0])


def test_a_path_comes_to_rest_at_a_steady_state():
    from problems import growth

    path = fnl.solve(growth.problem, growth.mesh()).path(15)
    assert path.shape[1] == 1 and (np.diff(path[:, 0]) < 0).all()
    assert path[-1, 0] == pytest.approx(growth.steady, abs=0.09)


def test_exercise_on_a_date_absorbs_at_once():
    payoff = sp.Piecewise((y, sp.Eq(t, 0.5)), (-100, True))
    problem = fnl.Problem(sp.Max(u_t + M1 / 2, payoff - u1), **WALLS)
    run = fnl.evolve(problem, fd.IntervalMesh(50, -4, 4), (1, 0), 0, times=[1])
    with pytest.warns(UserWarning, match="absorbed"):
        (density,) = run.distribution(fnl.Point(0))
    assert moment(density, 0) == pytest.approx(0.5, abs=0.03)


def test_a_switch_at_a_side_keeps_the_mass():
    def regime(rate, other):
        return fnl.Problem(M1 - u1, y, boundary=fnl.Neumann(rate * (other - u1)))

    solutions = fnl.solve(fnl.System({a: regime(1, b), b: regime(3, a)}), fd.UnitIntervalMesh(10))
    assert [moment(each, 0) for each in solutions.distribution().values()] == pytest.approx(
        [0.75, 0.25]
    )
