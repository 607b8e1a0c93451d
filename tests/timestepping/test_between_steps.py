"""Nothing that the data do between two steps, or between two nodes, may be lost."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import fnlsolve as fnl
from tests.support import M, on_a_coarse_mesh, x

t, u_t = fnl.time_variables()
(M1,), (p1,), u1, (X,) = fnl.variables(1)
INSULATED = fnl.Neumann(0)
HEAT = fnl.Problem(u_t - M1, 0, boundary=INSULATED)


def line(n=8):
    return fd.UnitIntervalMesh(n)


def mass(solution):
    return fd.assemble(solution.u * fd.dx)


def flash(centre, width):
    return sp.exp(-(((t - centre) / width) ** 2)) / (width * sp.sqrt(sp.pi))


@pytest.mark.parametrize(
    "source",
    [
        sp.Piecewise((100, (t > 0.5) & (t < 0.51)), (0, True)),
        1e7 * (sp.Heaviside(t - 0.3) - sp.Heaviside(t - 0.3 - 1e-7)),
        sp.Piecewise((5e6, abs(t - 0.7) < 1e-7), (0, True)),
        sp.Piecewise((2.5e5, sp.Mod(t + 0.1, 0.25) < 1e-6), (0, True)),
        50 * (1 + sp.sign(1e-4 - (t - 0.4) ** 2)) / 2,
        sp.floor(4 * t) / 1.5,
        flash(0.5, 0.003),
        flash(0.37, 1e-7) + 2 * t - 1,
        sp.exp(-((t - 0.3 - X / 100) ** 2) * 1e5) * sp.sqrt(1e5 / sp.pi),
    ],
    ids=["box", "short", "abs", "Mod", "sign", "floor", "flash", "faint flash", "moving flash"],
)
def test_a_source_gives_all_its_heat(source):
    result = fnl.evolve(fnl.Problem(u_t - M1, source, boundary=INSULATED), line(), (0, 1), 0)
    assert mass(result.final) == pytest.approx(1, abs=1e-3) and result.steps < 400


def test_equal_steps_stop_at_a_switch_and_tell_of_a_flash():
    pulse = sp.Piecewise((100, (t > 0.52) & (t < 0.53)), (0, True))
    problem = fnl.Problem(u_t - M1, pulse, boundary=INSULATED)
    assert mass(fnl.evolve(problem, line(), (0, 1), 0, steps=5).final) == pytest.approx(1)
    with pytest.warns(fnl.AccuracyWarning, match="between the steps"):
        fnl.evolve(fnl.Problem(u_t - M1, flash(0.5, 0.003), 0), line(), (0, 1), 0, steps=5)


@pytest.mark.parametrize("steps", [None, 101])
def test_a_bermudan_put(steps):
    payoff = sp.Max(100 - X, 0)
    dates = sp.Or(*(sp.Eq(t, date) for date in (0.25, 0.5, 0.75)))
    hold = u_t + 0.02 * X**2 * M1 + 0.1 * (X * p1 - u1)
    problem = fnl.Problem(sp.Max(hold, sp.Piecewise((payoff, dates), (0, True)) - u1), 0, payoff)
    result = fnl.evolve(problem, fd.IntervalMesh(150, 300), (1, 0), payoff, steps=steps)
    assert result.final.at(100) == pytest.approx(4.572, abs=3e-3)


def test_a_square_wave_takes_a_few_hundred_steps():
    wave = sp.sign(sp.sin(sp.pi * t / 5))
    result = fnl.evolve(fnl.Problem(u_t - M1, 0, wave), line(16), (0, 25), 0, times=[20.1])
    k = np.pi * np.arange(1, 20, 2)
    truth = 1 - np.sum(8 / k * np.sin(k / 2) * np.exp(-0.1 * k * k))
    assert result.solutions[0].at(0.5) == pytest.approx(truth, abs=5e-4) and result.steps < 400


def test_small_data_grow_over_a_very_long_span():
    logistic = fnl.Problem(u_t - M1 - u1 * (1 - u1), 0, boundary=INSULATED)
    result = fnl.evolve(logistic, line(), (0, 1e7), 1e-4)
    assert result.final.at(0.5) == pytest.approx(1, abs=1e-6) and result.steps < 300


@pytest.mark.parametrize(
    "initial",
    [
        *(sp.exp(-(((X - c) / 0.003) ** 2) / 2) / (0.003 * sp.sqrt(2 * sp.pi)) for c in (0, 0.007)),
        sp.DiracDelta(X - 0.007),
    ],
    ids=["on a node", "between", "point mass"],
)
def test_a_narrow_bump_becomes_the_heat_kernel(initial):
    final = fnl.evolve(HEAT, fd.IntervalMesh(64, -1, 1), (0, 0.02), initial).final
    assert mass(final) == pytest.approx(1, abs=1e-5)
    assert final.at(0.0035) == pytest.approx((0.08 * np.pi) ** -0.5, rel=5e-3)


@pytest.mark.parametrize("quadrilateral", [False, True])
@on_a_coarse_mesh
def test_a_point_mass_in_the_plane(quadrilateral):
    """Its hat functions add h² / 3 to the variance, which lowers the peak by 3%."""
    heat = fnl.Problem(u_t - M.trace(), 0, boundary=INSULATED)
    mesh = fd.UnitSquareMesh(24, 24, quadrilateral=quadrilateral)
    initial = 1 + 2 * sp.DiracDelta(x[0] - 0.51) * sp.DiracDelta(x[1] - 0.48)
    final = fnl.evolve(heat, mesh, (0, 0.01), initial, tolerance=1e-3).final
    assert mass(final) == pytest.approx(3)
    assert final.at([0.51, 0.48]) == pytest.approx(1 + 2 / (0.04 * np.pi), rel=0.04)


@pytest.mark.parametrize("width", [6e-4, 1e-2])
def test_a_spike_between_all_the_samples_keeps_its_mass(width):
    spike = sp.exp(-((x[0] - 0.5059) ** 2 + (x[1] - 0.41) ** 2) / width**2) / (sp.pi * width**2)
    heat = fnl.Problem(u_t - M.trace(), 0, boundary=INSULATED)
    final = fnl.evolve(heat, fd.UnitSquareMesh(12, 12), (0, 0.1), spike, tolerance=1e-2).final
    assert mass(final) == pytest.approx(1, rel=0.02)


@on_a_coarse_mesh
def test_a_spike_whose_mass_is_uncertain_gets_a_warning():
    box = sp.Heaviside(2e-4 - abs(x[0] - 0.5059)) * sp.Heaviside(2e-4 - abs(x[1] - 0.41))
    heat = fnl.Problem(u_t - M.trace(), 0, boundary=INSULATED)
    with pytest.warns(fnl.AccuracyWarning, match="DiracDelta"):
        fnl.evolve(heat, fd.UnitSquareMesh(12, 12), (0, 1), box, steps=2)


def test_cells_grids_and_arrays_keep_their_mass():
    mesh, spike = line(16), np.zeros(1001)
    spike[333] = 1000
    cell = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    cell.interpolate(fd.conditional(abs(mesh.coordinates[0] - 0.47) < 0.02, 16, 0))
    for initial in (cell, spike, fnl.Grid(spike, [(0, 1)])):
        first, last = fnl.evolve(HEAT, mesh, (0, 1), initial, times=[0, 1]).solutions
        assert last.at(0.3) == pytest.approx(1, abs=1e-3) and first.u.dat.data_ro.min() > -1e-9


def test_an_early_error_that_lasts_is_told():
    burning = fnl.Problem(u_t - M1 + u1**3, 0, boundary=INSULATED)
    ripples = 30 * sp.sin(70 * X) ** 2
    with pytest.warns(fnl.AccuracyWarning, match="probably"):
        fnl.evolve(
            fnl.Problem(u_t - M1 - p1**2 / 10, 0, boundary=INSULATED), line(), (0, 1), ripples
        )
    assert fnl.evolve(burning, line(), (0, 1), 1).final.at(0.5) == pytest.approx(3**-0.5, abs=1e-4)


def test_every_time_is_kept_with_a_file_of_its_own(tmp_path):
    times = 1.7e9 + 0.004 * np.arange(1, 11)
    result = fnl.evolve(HEAT, line(), (1.7e9, times[-1]), X, times=times, output=tmp_path)
    assert sorted(fnl.load(path).time for path in tmp_path.glob("*.h5")) == list(times)
    near_zero = fnl.evolve(HEAT, line(), (0, times[-1] - 1.7e9), X).final
    assert result.final.at(0) == pytest.approx(near_zero.at(0), abs=1e-4)
    decades = np.logspace(-9, 6, 16)
    assert fnl.evolve(HEAT, line(), (0, 1e6), X, times=decades).times == list(decades)


def test_a_tight_tolerance_holds_across_a_switch():
    source, value = sp.Piecewise((30, t < 0.5), (0, True)), 1.0
    for rate, span in (30, (0, 0.5)), (0, (0.5, 0.6)):
        value = solve_ivp(lambda _, y, f=rate: f - y**3, span, [value], rtol=1e-12, atol=0).y[0, -1]
    problem = fnl.Problem(u_t - M1 + u1**3, source, boundary=INSULATED)
    result = fnl.evolve(problem, line(2), (0, 0.6), 1, tolerance=1e-8)
    assert result.final.at(0.5) == pytest.approx(value, rel=3e-8)
