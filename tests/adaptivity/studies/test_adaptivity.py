import firedrake as fd
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from problems import monge_ampere_blowup, monge_ampere_cusp, pucci_jump, sine
from tests.support import SMOOTH, M, area, on_a_coarse_mesh, square


def test_the_cusp():
    solution = fnl.adapt(monge_ampere_cusp.problem, square(4, "crossed"), max_dofs=5000)
    assert solution.dofs <= 5000 and solution.errors().l2 <= 0.0078


def test_the_blow_up():
    solution = fnl.adapt(monge_ampere_blowup.problem, fd.UnitSquareMesh(8, 8), max_dofs=16_000)
    points = np.mgrid[1:64, 1:64].reshape(2, -1).T / 64
    assert solution.dofs <= 16_000
    assert np.abs(solution.at(points) + np.sqrt(2 - (points**2).sum(axis=1))).max() <= 2e-5


@on_a_coarse_mesh
def test_jumps_in_the_boundary_data_attract_the_refinement():
    solution = fnl.adapt(pucci_jump.problem, square(8), max_dofs=20_000)
    cells = fd.VectorFunctionSpace(solution.mesh, "DG", 0)
    centres = np.sort(np.abs(fd.Function(cells).interpolate(solution.mesh.coordinates).dat.data_ro))
    # These half disks are a thirtieth of the domain.
    assert np.mean(np.linalg.norm(centres - [0.5, 1], axis=1) < 0.1) > 0.4
    assert solution.at([0, 0]) == pytest.approx(0.864, abs=0.01)
    assert solution.u.dat.data_ro.min() > -0.01 and solution.u.dat.data_ro.max() < 1.01


def test_the_papers_method_overshoots_at_jumps_and_warns_once():
    with pytest.warns(fnl.AccuracyWarning, match="maximum principle") as raised:
        solution = fnl.adapt(pucci_jump.problem, square(8), max_dofs=1000, smoothing=0)
    (warning,) = raised
    assert f"{solution.u.dat.data_ro.max() - 1:.2g} above" in str(warning.message)


@pytest.mark.parametrize("problem", [SMOOTH, sine.problem], ids=["bowl", "peak"])
def test_a_smooth_problem_loses_little_to_uniform_refinement(problem):
    uniform = fnl.solve(problem, square(32))
    adapted = fnl.adapt(problem, square(8), max_dofs=uniform.dofs)
    assert adapted.errors().h1 <= 2 * uniform.errors().h1
    assert 0.3 < adapted.levels[-1].estimate / adapted.errors().h1 < 3


def test_the_exact_solution_does_not_steer():
    blind = fnl.Problem(SMOOTH.F, SMOOTH.rhs, SMOOTH.exact)
    first, second = (fnl.adapt(problem, square(4), max_dofs=400) for problem in (SMOOTH, blind))
    assert [level.dofs for level in first.levels] == [level.dofs for level in second.levels]
    assert all(level.errors for level in first.levels) and second.levels[0].errors is None


def test_it_stops_at_the_tolerance_and_writes_each_level(tmp_path):
    levels = fnl.adapt(SMOOTH, square(4), max_dofs=10**5, tolerance=0.02, output=tmp_path).levels
    assert levels[-1].estimate <= 0.02 < levels[-2].estimate
    assert len((tmp_path / "levels.csv").read_text().splitlines()) == len(levels) + 1


@pytest.mark.parametrize(("d", "dofs"), [(1, 60), (3, 1500)])
def test_other_dimensions(d, dofs):
    M, _, _, x = fnl.variables(d)
    problem = fnl.Problem(M.det(), exact=sp.exp(2 * x.dot(x)) / 50)
    mesh = fd.UnitIntervalMesh(4) if d == 1 else fd.UnitCubeMesh(2, 2, 2)
    levels = fnl.adapt(problem, mesh, max_dofs=dofs).levels
    assert levels[-1].dofs <= dofs and levels[-1].errors.h1 < levels[0].errors.h1 / 4


def test_curved_geometry_and_names_survive(disk):
    mesh, problem = disk(order=2, rings=3), fnl.Problem(M.det(), 1, {"rim": 0})
    refined = fnl.convergence(problem, mesh, levels=2).solutions[-1]
    for solution in (fnl.adapt(problem, mesh, max_dofs=400), refined):
        assert solution.dofs > 250 and area(solution.mesh) == pytest.approx(area(mesh), rel=1e-12)


def test_bad_requests():
    with pytest.raises(fnl.ProblemError, match="already has 289 unknowns"):
        fnl.adapt(SMOOTH, square(8), max_dofs=100)
    with pytest.raises(fnl.ProblemError, match="quadrilaterals"):
        fnl.adapt(SMOOTH, fd.UnitSquareMesh(2, 2, quadrilateral=True), max_dofs=100)
