import importlib
import runpy

import firedrake as fd
import numpy as np
import pytest

import fnlsolve as fnl
from fnlsolve.cli.catalogue import catalogue
from problems import (
    mesh_movement,
    monge_ampere_neumann,
    pucci_jump,
    transport_ellipse,
    transport_image,
)

# For each problem with an exact solution: n, and a bound on the L² error there.
L2_ERRORS = {
    "bellman": (16, 1.5e-4),
    "bellman_smears_suli": (8, 1.5e-3),
    "bellman_boundary_layer": (16, 6e-2),
    "convex_envelope": (16, 2e-3),
    "eikonal": (16, 1e-2),
    "growth": (100, 0.1),
    "signorini": (8, 2e-4),
    "merton": (16, 2e-5),
    "monge_ampere_cone": (16, 4e-3),
    "obstacle_membrane": (16, 3e-3),
    "p_laplacian": (8, 3e-4),
    "perpetual_put": (100, 6e-2),
    "pucci_exact_jump": (16, 4e-2),
    "rank_one_diffusion": (16, 3e-4),
    "cubic": (32, 1e-3),
    "gauss_curvature": (8, 9e-5),
    "isaacs": (16, 5e-5),
    "linear_discontinuous": (16, 1.2e-3),
    "linear_steep": (16, 1.6e-3),
    "monge_ampere_3d": (4, 3.5e-3),
    "monge_ampere_3d_blowup": (4, 3e-2),
    "monge_ampere_blowup": (16, 1.8e-3),
    "monge_ampere_c1": (16, 7e-5),
    "monge_ampere_corners": (16, 9e-3),
    "monge_ampere_cusp": (16, 0.21),
    "monge_ampere_flat": (16, 1.7e-2),
    "monge_ampere_smooth": (16, 1.4e-4),
    "monge_ampere_unit_square": (16, 8e-6),
    "pucci_3d": (4, 1.8e-3),
    "pucci_smooth": (32, 6e-3),
    "sigma2": (4, 2.8e-3),
    "sine": (16, 1.4e-3),
    "special_lagrangian": (16, 3e-6),
    "transport_ellipse": (8, 1.7e-5),
}


def test_no_problem_is_left_out():
    checked_below = {"mesh_movement", "monge_ampere_neumann", "pucci_jump", "transport_image"}
    checked_below |= {
        "monge_ampere_cube",
        "pucci_l_shape",
        "viscous_eikonal",
    }  # With the rough ones.
    checked_below |= {"bratu_fold", "monge_ampere_eigenvalue"}  # With the unknowns.
    checked_below |= {"two_incomes", "entry_and_exit", "seismic_ray"}  # With systems and paths.
    in_time = {
        name for name in catalogue() if hasattr(importlib.import_module(f"problems.{name}"), "span")
    }
    assert set(catalogue()) == set(L2_ERRORS) | checked_below | in_time and len(in_time) == 11


@pytest.mark.filterwarnings("ignore:The error of U")
@pytest.mark.parametrize("name", L2_ERRORS)
def test_the_error(name):
    module, (n, bound) = importlib.import_module(f"problems.{name}"), L2_ERRORS[name]
    assert fnl.solve(module.problem, module.mesh(n)).errors().l2 < bound


def test_a_file_runs_as_a_script(capsys):
    runpy.run_path(str(catalogue()["monge_ampere_unit_square"]), run_name="__main__")
    assert 0 < float(capsys.readouterr().out.split()[1].rstrip(",")) < 1e-6


def test_the_disk_converges_to_the_ellipse():
    meshes = [transport_ellipse.mesh(n) for n in (4, 8)]
    study = fnl.convergence(transport_ellipse.problem, meshes)
    assert study.orders["l2"][0] > 2.7 and study.orders["h1"][0] > 1.8
    assert study.solutions[1].compatibility_factor == pytest.approx(1, abs=1e-4)


def test_jumping_data_with_alpha_one_give_the_harmonic_function():
    # By symmetry the corners hold a share of the harmonic measure that a Fourier series gives.
    k = np.arange(1, 60, 2) * np.pi / 2
    centre = 4 * np.sum((np.sin(k) - np.sin(k / 2)) / k / np.cosh(k))
    laplace = pucci_jump.problem.with_parameters({"alpha": 1})
    # Nodes at the jumps have the value 1, which moves the jumps by a fraction of a cell.
    assert fnl.solve(laplace, pucci_jump.mesh(64)).at([0, 0]) == pytest.approx(centre, abs=0.01)


def test_neumann_agrees_with_a_hand_written_solve():
    mesh = monge_ampere_neumann.mesh(16)
    solution = fnl.solve(monge_ampere_neumann.problem, mesh)

    V, dx, n = fd.FunctionSpace(mesh, "CG", 2), fd.dx(degree=8), fd.FacetNormal(mesh)
    state = fd.Function(V * fd.TensorFunctionSpace(mesh, "CG", 2))
    (U, H), (psi, phi) = fd.split(state), fd.TestFunctions(state.function_space())
    offset = fd.SpatialCoordinate(mesh) - fd.as_vector([0.5, 0.5])
    f = 1 / (1 + 2 * fd.exp(-20 * offset**2))
    factor = 1 / fd.assemble(f * dx)  # The map keeps the area.
    tangential = fd.grad(U) - fd.dot(fd.grad(U), n) * n
    form = (fd.inner(H, phi) + fd.dot(fd.grad(U), fd.div(phi))) * dx
    form -= fd.dot(tangential, phi * n) * fd.ds
    # The tiny multiple of U fixes the constant.
    form -= (fd.det(fd.Identity(2) + H) - factor * f - 1e-6 * U) * psi * dx
    fd.solve(form == 0, state, solver_parameters={"snes_rtol": 1e-9})

    by_hand = U - fd.assemble(U * dx)
    assert fd.norm(solution.u - by_hand) < 1e-3 * fd.norm(by_hand)
    assert solution.compatibility_factor == pytest.approx(factor, rel=1e-4)


def test_the_moved_mesh_has_no_inverted_cell_and_follows_the_ring():
    mesh = mesh_movement.mesh()
    moved = mesh_movement.moved_mesh(fnl.solve(mesh_movement.problem, mesh))
    before, after = (
        grid.coordinates.dat.data_ro[grid.coordinates.cell_node_map().values]
        for grid in (mesh, moved)
    )
    growth = np.linalg.det(np.diff(after, axis=1)) / np.linalg.det(np.diff(before, axis=1))
    assert growth.min() > 0 and growth.mean() == pytest.approx(1, abs=1e-3)
    # The monitor's mean is 1 + 20 π / 100, and it is 1 away from the ring and 21 on it.
    from_ring = np.abs(np.linalg.norm(after.mean(axis=1) - 0.5, axis=1) - 0.4)
    assert np.median(growth[from_ring > 0.1]) == pytest.approx(1 + np.pi / 5, rel=0.02)
    assert np.median(growth[from_ring < 0.002]) == pytest.approx((1 + np.pi / 5) / 21, rel=0.25)


def test_the_map_carries_a_uniform_density_to_the_image():
    solution = fnl.solve(transport_image.problem, transport_image.mesh(32))
    density = transport_image.density.values
    pixels = np.meshgrid(*[np.linspace(0, 1, size) for size in density.shape], indexing="ij")

    def mean(values):
        return np.trapezoid(np.trapezoid(values)) / np.prod(np.subtract(values.shape, 1))

    assert solution.compatibility_factor == pytest.approx(mean(density), rel=5e-3)
    for i, j in [(1, 0), (0, 1), (1, 1), (2, 2), (3, 1)]:
        mapped = fd.cos(np.pi * i * solution.u.dx(0)) * fd.cos(np.pi * j * solution.u.dx(1))
        wave = np.cos(np.pi * i * pixels[0]) * np.cos(np.pi * j * pixels[1])
        wanted = mean(wave * density) / mean(density)
        assert fd.assemble(mapped * fd.dx(degree=6)) == pytest.approx(wanted, abs=2e-3)
