"""The graph, the weights and the fitted quadratics, against SciPy and against polynomials."""

import firedrake as fd
import numpy as np
import pytest
from scipy.optimize import linprog

from fnlsolve.mesh.spaces import Spaces
from fnlsolve.schemes.monotone.differences import QuadraticFit
from fnlsolve.schemes.monotone.graph import graph_of, node_volumes
from fnlsolve.schemes.monotone.weights import Stencils
from tests.support import curved_disk, l_shape, perturbed

MESHES = {
    "interval": lambda: fd.UnitIntervalMesh(7),
    "triangles": lambda: fd.UnitSquareMesh(6, 6),
    "crossed": lambda: fd.UnitSquareMesh(4, 4, diagonal="crossed"),
    "shaken": lambda: perturbed(6),
    "quadrilaterals": lambda: perturbed(5, quadrilateral=True),
    "graded": lambda: fd.TensorRectangleMesh(np.linspace(0, 1, 7) ** 2, np.linspace(0, 1e-3, 5)),
    "curved": lambda: curved_disk(2),
    "tetrahedra": lambda: fd.UnitCubeMesh(3, 3, 3),
}
on_every_mesh = pytest.mark.parametrize("name", MESHES)


def stencils_on(mesh, degree=2):
    spaces = Spaces(mesh, degree)
    graph, d = graph_of(spaces), spaces.dimension
    return spaces, Stencils(graph, np.zeros(graph.size, bool), np.zeros(0, int), np.zeros((0, d)))


def inner_nodes(spaces):
    return np.setdiff1d(
        np.arange(spaces.dofs), fd.DirichletBC(spaces.scalar, 0, "on_boundary").nodes
    )


def random_operators(spaces, count, least=0.0, drift=1.0):
    """Drifts, diffusion matrices, and both as the coefficients that the weights take."""
    rng, d, widths = np.random.default_rng(3), spaces.dimension, np.ptp(spaces.box, axis=1)
    factors = rng.normal(size=(count, d, d)) * (rng.random((count, 1, d)) > 0.3)
    A = factors @ factors.transpose(0, 2, 1)
    A += least * (1 + np.trace(A, axis1=1, axis2=2))[:, None, None] * np.eye(d)
    b, A = drift * rng.normal(size=(count, d)) * widths, A * np.outer(widths, widths)
    rows, columns = np.triu_indices(d)
    return b, A, np.vstack([b.T, (A[:, rows, columns] * np.where(rows == columns, 1, 2)).T])


def moments(spaces, nodes, weights):
    """Σ w e and Σ w e eᵀ / 2, with the arms e in units of the domain's widths."""
    arms = (spaces.nodes[weights.targets] - spaces.nodes[nodes]) / np.ptp(spaces.box, axis=1)
    first = np.einsum("jn,jnk->nk", weights.weights, arms)
    return first, np.einsum("jn,jnk,jnl->nkl", weights.weights, arms, arms) / 2


@on_every_mesh
@pytest.mark.parametrize("degree", [1, 2, 3])
def test_links_lead_to_the_nodes_next_door(name, degree):
    spaces, stencils = stencils_on(MESHES[name](), degree)
    graph = stencils.graph
    ways = spaces.nodes[graph.target] - spaces.nodes[graph.source]
    assert graph.offset == pytest.approx(ways, abs=1e-14)
    assert np.diff(graph.first).min() >= spaces.dimension
    assert np.all(np.abs(ways).max(axis=0) <= 2 * spaces.node_spacing.max(axis=0))
    assert node_volumes(spaces).sum() == pytest.approx(
        fd.assemble(1 * fd.dx(spaces.mesh, degree=8))
    )


def test_links_go_the_short_way_across_a_periodic_side():
    _, stencils = stencils_on(fd.PeriodicUnitSquareMesh(4, 4))
    assert set(np.diff(stencils.graph.first)) == {8}
    assert np.abs(stencils.graph.offset).max() == pytest.approx(1 / 8)


def test_no_link_cuts_a_reentrant_corner():
    spaces, stencils = stencils_on(l_shape(4))
    x, y = (spaces.nodes[stencils.graph.source] + stencils.graph.offset / 2).T
    assert not np.any((x > 1e-9) & (y < -1e-9))


@on_every_mesh
@pytest.mark.parametrize("drift", [0, 1, 1000])
def test_weights_give_the_drift_and_at_least_the_diffusion(name, drift):
    spaces, stencils = stencils_on(MESHES[name]())
    nodes, widths = inner_nodes(spaces), np.ptp(spaces.box, axis=1)
    b, A, operators = random_operators(spaces, len(nodes), drift=drift)
    weights = stencils.weights(nodes, operators)
    first, second = moments(spaces, nodes, weights)
    assert weights.weights.min() >= 0 and not weights.unmet.any()
    assert first == pytest.approx(b / widths, abs=1e-8 * (1 + drift))
    assert np.linalg.eigvalsh(second - A / np.outer(widths, widths)).min() > -1e-8 * (1 + drift)


@pytest.mark.parametrize(
    "name", ["interval", "triangles", "shaken", "quadrilaterals", "tetrahedra"]
)
def test_weights_are_exact_for_a_diffusion_that_is_not_far_from_isotropic(name):
    spaces, stencils = stencils_on(MESHES[name]())
    nodes = inner_nodes(spaces)
    _, A, operators = random_operators(spaces, len(nodes), least=1)
    _, second = moments(spaces, nodes, stencils.weights(nodes, operators))
    assert second == pytest.approx(A, abs=1e-9)


@pytest.mark.parametrize("name", ["triangles", "shaken", "graded", "curved", "tetrahedra"])
def test_a_drift_gets_the_least_diffusion_that_scipy_finds(name):
    spaces, stencils = stencils_on(MESHES[name]())
    graph, nodes = stencils.graph, inner_nodes(spaces)[::5]
    b, _, _ = random_operators(spaces, len(nodes))
    found = stencils.weights(nodes, b.T)

    def costs(arms, drift):
        return (arms**2).sum(axis=1) - 0.31 * (arms @ drift) ** 2 / (drift @ drift)

    for node, drift, targets, weights in zip(
        nodes, b, found.targets.T, found.weights.T, strict=True
    ):
        unit = graph.spacing[node]
        arms, drift = graph.offset[graph.first[node] : graph.first[node + 1]] / unit, drift / unit
        best = linprog(costs(arms, drift), A_eq=arms.T, b_eq=drift).fun
        ours = weights @ costs((spaces.nodes[targets] - spaces.nodes[node]) / unit, drift)
        # Ties are broken by factors within half a per cent of 1.
        assert best * (1 - 1e-9) <= ours <= best * 1.007


@pytest.mark.parametrize("mesh", [lambda: perturbed(7), lambda: fd.UnitDiskMesh(2)])
def test_a_diffusion_gets_the_least_remainder_that_scipy_finds(mesh):
    spaces, stencils = stencils_on(mesh(), degree=1)
    graph, nodes = stencils.graph, inner_nodes(spaces)
    _, A, operators = random_operators(spaces, len(nodes), least=1, drift=0)
    found, compared = stencils.weights(nodes, operators), 0
    for node, matrix, targets, weights in zip(
        nodes, A, found.targets.T, found.weights.T, strict=True
    ):
        unit = graph.spacing[node]
        arms = graph.offset[graph.first[node] : graph.first[node + 1]] / unit
        (a, b), wanted = arms.T, (matrix / np.outer(unit, unit))[[0, 0, 1], [0, 1, 1]]
        is_paired = (np.abs(arms[:, None] + arms).sum(axis=2) < 1e-7).any()
        terms = [a, b, a * a / 2, a * b / 2, b * b / 2]
        best = linprog(np.hypot(a, b) ** 3, A_eq=terms, b_eq=[0, 0, *wanted])
        if best.success and not is_paired:
            ours = weights @ np.hypot(*((spaces.nodes[targets] - spaces.nodes[node]) / unit).T) ** 3
            assert ours == pytest.approx(best.fun, rel=0.007)
            compared += 1
    assert compared >= 5


def test_differences_are_central_until_the_drift_needs_upwinding():
    spaces, stencils = stencils_on(fd.UnitIntervalMesh(5))
    node = np.array([np.abs(spaces.nodes - 0.5).argmin()])
    for drift, expected in [(10, [50, 150]), (20, [0, 200]), (100, [0, 1000])]:
        found = stencils.weights(node, np.array([[drift], [1.0]]))
        sides = np.sign(spaces.nodes[found.targets[:, 0], 0] - 0.5).round()
        assert [found.weights[sides == side].sum() for side in (-1, 1)] == pytest.approx(expected)


def test_the_excess_diffusion_vanishes_under_refinement():
    def worst_excess(n):
        spaces, stencils = stencils_on(fd.UnitSquareMesh(n, n))
        angles = np.linspace(0, np.pi, 200)
        nodes = np.full(len(angles), np.abs(spaces.nodes - 0.5).sum(axis=1).argmin())
        c, s = np.cos(angles), np.sin(angles)
        weights = stencils.weights(nodes, np.array([0 * c, 0 * c, c * c, 2 * c * s, s * s]))
        return np.trace(moments(spaces, nodes, weights)[1], axis1=1, axis2=2).max() - 1

    coarse, fine = worst_excess(8), worst_excess(96)
    assert 0 < fine < 0.3 * coarse < 0.04


def test_a_drift_out_of_the_domain_is_unmet():
    spaces, stencils = stencils_on(fd.UnitSquareMesh(2, 2))
    forward, _ = stencils.along_axes[0]
    assert forward.unmet == pytest.approx(1.0 * (spaces.nodes[:, 0] > 0.99))


@on_every_mesh
def test_the_fit_is_exact_for_quadratics_and_has_its_transpose(name):
    spaces, stencils = stencils_on(MESHES[name]())
    rng, d, widths = np.random.default_rng(0), spaces.dimension, np.ptp(spaces.box, axis=1)
    A, b = rng.normal(size=(d, d)) / np.outer(widths, widths), rng.normal(size=d) / widths
    z, fit = spaces.nodes, QuadraticFit(stencils.graph, spaces.comm)
    fitted = fit(5 + z @ b + np.einsum("ni,ij,nj->n", z, A, z))
    assert pytest.approx(b + z @ (A + A.T), rel=1e-7, abs=1e-8) == fitted[:d].T
    assert (
        pytest.approx(np.tile((A + A.T)[np.triu_indices(d)], (len(z), 1)), rel=1e-6) == fitted[d:].T
    )
    u, rows = rng.normal(size=len(z)), rng.normal(size=fitted.shape)
    assert fit.transposed(rows) @ u == pytest.approx((rows * fit(u)).sum())
