"""Each test compares all ranks together with every rank working alone."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from mpi4py import MPI

import fnlsolve as fnl
from problems import (
    monge_ampere_cone,
    monge_ampere_cusp,
    pucci_exact_jump,
    pucci_l_shape,
    viscous_eikonal,
)
from tests.support import (
    METHODS,
    SMOOTH,
    WAVE,
    M,
    disk_msh,
    grid,
    l_shape,
    mesh_of,
    on_a_coarse_mesh,
    p,
    side_by_side,
    u,
    x,
)
from tests.test_large_meshes import assert_default_solve_by_gamg, large_cube

WORLD, ALONE = MPI.COMM_WORLD, MPI.COMM_SELF
POINTS = [[0.1, 0.2], [0.5, 0.5], [0.7, 0.3]]
f, theta = sp.symbols("f theta")


def split(mesh, comm=WORLD):
    """Return the mesh, after asserting that each rank of comm owns a part of it."""
    assert mesh.comm.size == comm.size
    owned = comm.allgather(mesh.cell_set.size)
    assert min(owned) > 0 and sum(owned) == fd.FunctionSpace(mesh, "DG", 0).dim()
    # Ranks that each held a whole copy would have no cells of their neighbours.
    assert (mesh.cell_set.total_size > mesh.cell_set.size) == (comm.size > 1)
    return mesh


def unit_square(comm, n=8):
    return split(fd.UnitSquareMesh(n, n, comm=comm), comm)


def read_disk(folder, comm=WORLD):
    return split(fnl.read_mesh(folder / "disk.msh", comm=comm), comm)


def assert_same(compute, tolerance=1e-8):
    np.testing.assert_allclose(compute(WORLD), compute(ALONE), rtol=tolerance, atol=tolerance)


@pytest.fixture
def folder():
    with tempfile.TemporaryDirectory() as name:
        Path(name, "disk.msh").write_text(disk_msh(order=2, rings=4))
        yield Path(WORLD.bcast(name))
        WORLD.barrier()


def test_a_parallel_test_fails_on_too_few_ranks():
    """Without the plugin that starts mpiexec, the test's body is called in one process."""
    test = f"{__file__}::test_an_accuracy"
    options = ["-n0", "-p", "no:mpi-pytest", "-p", "no:cacheprovider"]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", *options, test], capture_output=True, text=True
    )
    assert run.returncode == 1 and "needs 2 ranks, and runs on 1" in run.stdout


@pytest.mark.parallel(3)
def test_solves(folder):
    def smooth(comm, **options):
        return fnl.solve(SMOOTH, unit_square(comm), **options).at(POINTS)

    def errors(comm, problem):
        return list(vars(fnl.solve(problem, unit_square(comm)).errors()).values())

    for method in METHODS:
        for options in ({}, {"preset": "direct"}, {"penalty": 1}):
            assert_same(partial(smooth, method=method, **options))
    mixed = fnl.Problem(
        fnl.pucci_plus(M, 1, 2), exact=WAVE, boundary={2: fnl.Neumann(WAVE.diff(x[0]))}
    )
    control = fnl.Problem(
        fnl.sup(2 * M.trace() + theta * M[0, 1] - theta**2, (theta, -1, 0.25)), exact=WAVE
    )
    no_dirichlet = fnl.Problem(M.trace() - u**3, exact=WAVE, boundary=fnl.Neumann(0))
    for problem in (mixed, control, no_dirichlet):
        assert_same(partial(errors, problem=problem))
    transport = fnl.Problem(M.det(), 2 + x[0], boundary={"rim": fnl.Transport(p.dot(p) - 4)})
    assert_same(lambda c: fnl.solve(transport, read_disk(folder, c)).at(POINTS), 1e-6)

    def with_data_from_another_mesh(comm):
        data = fnl.solve(SMOOTH, unit_square(comm, 3)).u
        return fnl.solve(fnl.Problem(M.det(), f, f, parameters={f: data}), unit_square(comm)).at(
            POINTS
        )

    assert_same(with_data_from_another_mesh)
    # Two cells leave one of the three ranks empty.
    assert_same(lambda c: fnl.solve(SMOOTH, fd.UnitSquareMesh(1, 1, comm=c)).at(POINTS))


@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:The error of U")
def test_rough_solves():
    def at_points(comm, case, **options):
        problem = getattr(case, "problem", case)
        return fnl.solve(problem, unit_square(comm, 12), **options).at(POINTS)

    hill = fnl.Problem(
        sp.Min(-fnl.pucci_plus(M, 1, 2), u - 0.1 + (x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2), 0, 0
    )
    assert_same(partial(at_points, case=SMOOTH, smoothing=0.5))
    assert_same(partial(at_points, case=hill, smoothing=0, method="newton-nvfem"), 1e-6)
    assert_same(partial(at_points, case=pucci_exact_jump, smoothing=0.5), 1e-6)
    # Where to stabilise is read off inexact iterates, which vary a little with the ranks.
    p_laplace = fnl.Problem(-p.dot(p) * M.trace() - 2 * p.dot(M * p), 1, 0)
    for case in (monge_ampere_cone, viscous_eikonal, p_laplace):
        assert_same(partial(at_points, case=case), 2e-3)
    assert_same(
        lambda c: fnl.solve(pucci_l_shape.problem, split(l_shape(16, comm=c), c)).at(POINTS), 2e-3
    )


@pytest.mark.parallel(2)
def test_studies_files_and_plots(folder):
    def adapted(comm):
        mesh = fd.RectangleMesh(4, 4, 1, 1, originX=-1, originY=-1, comm=comm)
        solution = fnl.adapt(monge_ampere_cusp.problem, split(mesh, comm), max_dofs=800)
        return [(level.dofs, level.estimate, level.errors.l2) for level in solution.levels]

    assert_same(adapted, 1e-6)
    problem = fnl.Problem(M.det(), 2 + x[0], {"rim": 0})

    def studied(comm):
        study = fnl.convergence(problem, read_disk(folder, comm), levels=2)
        return study.levels[0].errors.l2

    assert_same(studied)
    assert fnl.compare(SMOOTH, unit_square(WORLD)).distance < 1e-7

    solution = fnl.adapt(problem, read_disk(folder), max_dofs=500, output=folder)
    solution.save(folder / "all.h5")
    alone = fnl.load(folder / "all.h5", comm=ALONE)
    alone.save(folder / f"alone{WORLD.rank}.h5")
    WORLD.barrier()
    for loaded in (alone, fnl.load(folder / "alone0.h5"), fnl.load(folder / "all.h5")):
        assert loaded.at(POINTS) == pytest.approx(solution.at(POINTS), abs=1e-14)
        assert fnl.solve(problem, loaded.mesh, initial_guess=loaded).newton_iterations <= 1

    for name in sorted(set(fnl.plots.__all__) - {"error", "distribution"}):
        figure = getattr(fnl.plots, name)(solution, folder / f"{name}.png")
        assert (figure is None) == (WORLD.rank > 0) and (folder / f"{name}.png").exists()
    solution.write_csv(folder / "values.csv", POINTS)
    solution.write_vtk(folder / "solution.pvd")
    assert len((folder / "values.csv").read_text().splitlines()) == 4


@pytest.mark.parallel(2)
def test_transport_movement_and_evolution(folder):
    bump = 1 + 5 * sp.exp(-20 * ((x[0] - 0.3) ** 2 + (x[1] - 0.5) ** 2))

    def mapped(comm, **arguments):
        result = fnl.transport(unit_square(comm), **arguments)
        result.plot(folder / "map.png") if comm is WORLD and result.is_inverse else None
        return [*result.at(POINTS).ravel(), result.distance]

    assert_same(partial(mapped, target=bump), 1e-4)
    assert_same(partial(mapped, onto=[(0, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2)]), 3e-3)

    def moved(comm):
        mesh = read_disk(folder, comm)
        monitor = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(
            3 + 2 * mesh.coordinates[0]
        )
        new, fixed = fnl.move_mesh(mesh, monitor), fnl.move_mesh(unit_square(comm), bump, fixed=[1])
        return [
            np.sort(np.concatenate(comm.allgather(m.coordinates.dat.data_ro[:, 0]))).mean()
            for m in (new, fixed)
        ]

    assert_same(moved, 1e-4)
    t, u_t = fnl.time_variables()
    rising = fnl.Problem(sp.Min(u_t - fnl.pucci_plus(M, 1, 2), u - t * (bump - 3) / 9), 0, t * x[0])

    def evolved(comm):
        output = folder if comm is WORLD else None
        return fnl.evolve(
            rising, unit_square(comm), (0, 0.2), 0, tolerance=1e-2, output=output
        ).final.at(POINTS)

    assert_same(evolved, 1e-3)
    assert fnl.load(folder / "t_0.2.h5").time == 0.2
    with pytest.raises(fnl.ProblemError, match="reverse"):
        fnl.evolve(rising, unit_square(WORLD), (1, 0), 1)


@pytest.mark.parallel(2)
def test_errors_reach_every_rank(folder):
    mesh, in_a_corner = unit_square(WORLD), x[0] + x[1] - 0.2
    on_half = fd.Function(fd.FunctionSpace(fd.RectangleMesh(4, 4, 0.5, 1, comm=ALONE), "CG", 1))
    for problem, cause in [
        (fnl.Problem(M.det(), in_a_corner, 0), "negative"),
        (fnl.Problem(M.det(), sp.sqrt(in_a_corner), 0), "not finite"),
        (fnl.Problem(M.det(), 1, sp.log(in_a_corner)), "not finite"),
        (fnl.Problem(in_a_corner * M[0, 0] + M[1, 1], 1, 0), "not elliptic"),
        (fnl.Problem(M.det(), 1, {1: 0}), "no boundary condition"),
        (fnl.Problem(fnl.sup(M.trace() + theta * p[0], (theta, 0, in_a_corner)), 1, 0), "empty"),
        (fnl.Problem(M.trace(), f, 0, parameters={f: on_half}), "does not cover"),
        (fnl.Problem(M.trace(), 1, 0, boundary={2: fnl.Oblique(p[1] - 1)}), "tangential"),
    ]:
        with pytest.raises(fnl.ProblemError, match=cause):
            fnl.solve(problem, mesh)
    for method in METHODS:
        with pytest.raises(fnl.ConvergenceError):
            fnl.solve(fnl.Problem(sp.atan(M.trace()), 2, 0), mesh, method=method)
    apart, overlapping = (mesh_of(*side_by_side(grid(4), grid(4, (c, 0.1)))) for c in (2, 0.8))
    for problem, domain, cause in [
        (fnl.Problem(M.trace(), 0, boundary=fnl.Neumann(0)), apart, "piece of the mesh"),
        (fnl.Problem(M.trace(), 1, 0), overlapping, "overlap"),
        (fnl.Problem(M.det(), sp.sqrt(u), x[0] + x[1] - 0.1), mesh, "not real"),
        (fnl.Problem(M.det(), 1, 0), l_shape(8), "not convex"),
        (fnl.Problem(M.trace(), exact=sp.sin(60 * x[0])), mesh, "probably"),
    ]:
        with pytest.raises(
            (fnl.ProblemError, fnl.ConvergenceError, fnl.AccuracyWarning), match=cause
        ):
            fnl.solve(problem, domain)
    solution = fnl.solve(SMOOTH, mesh)
    assert solution.estimate_error().l2 == pytest.approx(solution.errors().l2, rel=0.3)
    for action in (
        lambda: fnl.read_mesh(folder / "none.msh"),
        lambda: fnl.load(folder / "disk.msh"),
        lambda: solution.at([3, 3]),
        lambda: solution.save(folder / "disk.msh" / "u.h5"),
        lambda: solution.plot(folder / "disk.msh" / "u.png"),
    ):
        with pytest.raises(fnl.ProblemError):
            action()


@pytest.mark.parallel(2)
def test_rough_initial_data_and_shapes_on_black():
    (M1,), _, _, (X,) = fnl.variables(1)
    t, u_t = fnl.time_variables()
    heat = fnl.Problem(u_t - M1, sp.Heaviside(t - 0.05) * X, boundary=fnl.Neumann(0))

    def evolved(comm):
        mesh = split(fd.UnitIntervalMesh(16, comm=comm), comm)
        cell = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        cell.interpolate(fd.conditional(abs(mesh.coordinates[0] - 0.47) < 0.02, 16, 0))
        runs = [
            fnl.evolve(heat, mesh, (0, 0.1), u0, steps=9) for u0 in (cell, sp.DiracDelta(X - 0.5))
        ]
        return [run.final.at([0.1, 0.6]) for run in runs]

    assert_same(evolved)
    stripes = np.indices((12, 12)) % 4 // 3

    def carried(comm):
        result = fnl.transport(unit_square(comm), *stripes)
        return [result.distance, *result.at([0.28, 0.5])]

    assert_same(carried)


@pytest.mark.parallel(2)
@on_a_coarse_mesh
def test_degenerate_equations():
    _, u_t = fnl.time_variables()
    dying = x[0] * M[0, 0] + M[1, 1] + p[0] - u
    touching = fnl.Oblique(sp.Min(u - x[0] * (1 - x[0]), -p[1]))

    def at_points(comm, problem):
        return fnl.solve(problem, unit_square(comm)).at(POINTS)

    for problem in (
        fnl.Problem(sp.sqrt(p.dot(p)), 1, 0),
        fnl.Problem(dying, WAVE, 0, boundary={1: fnl.Neumann(3)}),
        fnl.Problem(M.trace(), 3, 0, boundary={3: touching}),
    ):
        assert_same(partial(at_points, problem=problem), 1e-3)
    front = fnl.Problem(u_t + sp.sqrt(p.dot(p)), boundary=fnl.Free())
    bowl = (x[0] - 0.4) ** 2 + (x[1] - 0.5) ** 2
    assert_same(
        lambda c: fnl.evolve(front, unit_square(c), (0, 0.1), bowl, steps=4).final.at(POINTS), 1e-3
    )
    with pytest.raises(fnl.ProblemError, match="flows in"):
        fnl.solve(fnl.Problem(p[0] + u, 1, boundary=fnl.Free()), unit_square(WORLD))
    with pytest.raises(fnl.ProblemError, match="would do on tag 1"):
        fnl.solve(fnl.Problem(dying, 1, {(2, 3, 4): 0}), unit_square(WORLD))


@pytest.mark.parallel(2)
def test_unknowns_derivatives_and_the_tape():
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, set_working_tape

    lam = sp.Symbol("lam")
    conditions = {lam: fnl.value_at(u, POINTS[1]) + fnl.integral(u**2) + 0.5}

    def measured(comm):
        mesh = unit_square(comm)
        field = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
        F, values = fnl.pucci_plus(M, 1, theta) + lam * f * u, {theta: 2, f: field}
        problem = fnl.Problem(F, 0, 0, parameters=values, unknowns=conditions)
        with set_working_tape():
            continue_annotation()
            solution = fnl.solve(problem, mesh, smoothing=0.3)
            J = fd.assemble(solution.u**2 * fd.dx) + solution.unknowns[lam]
            reduced = ReducedFunctional(J, Control(field))
            fd.adjoint.pause_annotation()
        slope = fd.assemble(solution.derivative(theta) * fd.dx)
        return [solution.unknowns[lam], slope, field._ad_dot(reduced.derivative())]

    # Scaling the field scales the eigenvalue, and leaves u as it is.
    together = measured(WORLD)
    assert together[2] == pytest.approx(-together[0], rel=1e-6)
    np.testing.assert_allclose(together, measured(ALONE), rtol=1e-6)


@pytest.mark.parallel(2)
def test_an_accuracy():
    M, _, _, (y,) = fnl.variables(1)
    problem = fnl.Problem(M[0], exact=sp.atan(20 * y - 7))
    for points in None, [0.3]:
        solution = fnl.adapt(problem, split(fd.UnitIntervalMesh(4)), accuracy=1e-6, at=points)
        assert solution.at(0.3) == pytest.approx(-np.pi / 4, rel=1e-6)


@pytest.mark.parallel(2)
def test_a_default_solve_reaches_gamg():
    assert_default_solve_by_gamg(split(large_cube()))


@pytest.mark.parallel(2)
def test_a_system_with_jumps_its_distribution_and_a_path():
    a, b, z = sp.symbols("a b z")
    t, u_t = fnl.time_variables()
    jumps = sp.Integral(fnl.value_at(u, [x[0] + z, x[1]]) - u, (z, -0.5, 0.5))
    first = M.trace() / 10 + (0.3 - x[0]) * p[0] + (0.6 - x[1]) * p[1] + jumps + b - 2 * u
    second = M.trace() + 2 * fnl.value_at(a, [x[1], x[0]]) - 3 * u

    def system(rate):
        walls = {"boundary": fnl.Neumann(0)}
        problems = fnl.Problem(rate + first, x[0], **walls), fnl.Problem(rate + second, 1, **walls)
        return fnl.System(dict(zip((a, b), problems, strict=True)))

    def results(comm):
        mesh = unit_square(comm, 4)
        solutions = fnl.solve(system(0), mesh)
        masses = [fd.assemble(each * fd.dx) for each in solutions.distribution().values()]
        final = fnl.evolve(system(u_t), mesh, (1, 0), x[0], steps=4).final
        return [
            *solutions[b].at(POINTS),
            *masses,
            *solutions[a].path([1, 1])[-1],
            *final[a].at(POINTS),
        ]

    assert results(WORLD) == pytest.approx(results(ALONE), rel=1e-4)
