"""Meshes and comparisons that many tests share."""

import firedrake as fd
import numpy as np
import pytest
import sympy as sp
from firedrake.mesh import plex_from_cell_list

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
METHODS = ["fnfem", "newton-nvfem"]
BOWL = sp.exp(x.dot(x) / 2)
WAVE = sp.sin(2 * x[0] + 1) * sp.exp(x[1])
SMOOTH = fnl.Problem(M.det(), exact=BOWL)

CENTRE = [0.5, 0.5]
# The solutions of Δu = 1 and of det D²u = 1 at the centre of the unit square, with u = 0 around it.
POISSON, BOWL_DEPTH = -0.0736714, -0.1856
by_both_methods = pytest.mark.parametrize("method", METHODS)


def square(n, diagonal="left"):
    """[−1, 1]²."""
    return fd.RectangleMesh(n, n, 1, 1, originX=-1, originY=-1, diagonal=diagonal)


def perturbed(n, **options):
    """The unit square, with its inner vertices moved."""
    mesh = fd.UnitSquareMesh(n, n, **options)
    vertices = mesh.coordinates.dat.data
    inside = (vertices > 1e-9) & (vertices < 1 - 1e-9)
    vertices += 0.15 / n * inside * np.sin(vertices @ [[91, 157], [203, -67]])
    return mesh


def distance(first, second):
    return np.abs(first.u.dat.data_ro - second.u.dat.data_ro).max()


def area(mesh):
    return fd.assemble(1 * fd.dx(domain=mesh, degree=8))


def disk_msh(order=1, rings=6):
    """The unit disk in Gmsh's format 2.2, with the boundary "rim" as tag 7."""
    from scipy.spatial import Delaunay

    points = [(0.0, 0.0)] + [
        (ring / rings * np.cos(angle), ring / rings * np.sin(angle))
        for ring in range(1, rings + 1)
        for angle in np.linspace(0, 2 * np.pi, 6 * ring, endpoint=False)
    ]
    mesh = Delaunay(points)
    rim, numbers = {frozenset(edge) for edge in mesh.convex_hull.tolist()}, {}

    def node(*corners):
        key = tuple(sorted(corners))
        if key not in numbers:
            numbers[key], position = len(points), np.mean([points[c] for c in corners], axis=0)
            points.append(position / (np.hypot(*position) if frozenset(key) in rim else 1))
        return numbers[key]

    def along(a, b):
        return [node(*[a] * (order - k), *[b] * k) for k in range(1, order)]

    line, triangle = {1: (1, 2), 2: (8, 9), 3: (26, 21)}[order]
    elements = [(line, 7, [a, b, *along(a, b)]) for a, b in mesh.convex_hull.tolist()]
    for a, b, c in mesh.simplices.tolist():
        nodes = [a, b, c, *along(a, b), *along(b, c), *along(c, a)]
        if order == 3:
            nodes.append(len(points))
            points.append(np.array([-1 / 6] * 3 + [1 / 4] * 6) @ [points[n] for n in nodes[:9]])
        elements.append((triangle, 1, nodes))
    rows = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", 2, '1 7 "rim"']
    rows += ['2 1 "plate"', "$EndPhysicalNames", "$Nodes", len(points)]
    rows += [f"{i} {a:.17g} {b:.17g} 0" for i, (a, b) in enumerate(points, 1)]
    rows += ["$EndNodes", "$Elements", len(elements)]
    for i, (kind, tag, nodes) in enumerate(elements, 1):
        rows.append(f"{i} {kind} 2 {tag} 1 " + " ".join(str(n + 1) for n in nodes))
    return "\n".join(map(str, [*rows, "$EndElements", ""]))


def mesh_of(points, cells, comm=fd.COMM_WORLD):
    points = np.array(points, dtype=float)
    return fd.Mesh(plex_from_cell_list(points.shape[1], np.array(cells), points, comm), comm=comm)


def grid(n, corner=(0, 0), size=(1, 1), keep=lambda centres: True, flip=False):
    """The points and triangles of n × n rectangles, without those whose centres keep refuses."""
    index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)[:: -1 if flip else 1]
    points = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T / n * size + corner
    a, b, c, d = (
        part.ravel() for part in (index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:])
    )
    cells = np.concatenate([np.stack([a, b, c], axis=1), np.stack([a, c, d], axis=1)])
    cells = cells[np.broadcast_to(keep(points[cells].mean(axis=1).T), len(cells))]
    used, numbers = np.unique(cells, return_inverse=True)
    return points[used], numbers.reshape(-1, 3)


def side_by_side(first, second):
    """Two lists of points and cells as one, with no point shared."""
    return np.concatenate([first[0], second[0]]), np.concatenate(
        [first[1], second[1] + len(first[0])]
    )


def l_shape(n, flip=False, comm=fd.COMM_WORLD):
    """[−1, 1]² without x > 0, y < 0."""
    return mesh_of(*grid(n, (-1, -1), (2, 2), lambda c: (c[0] < 0) | (c[1] > 0), flip), comm)


def annulus(rings=4):
    """½ < r < 1."""
    index = np.arange((rings + 1) * 8 * rings).reshape(rings + 1, -1)
    radii, angles = np.linspace(0.5, 1, rings + 1), np.arange(8 * rings) * np.pi / (4 * rings)
    points = np.stack([np.outer(radii, f(angles)).ravel() for f in (np.cos, np.sin)], axis=1)
    turned = np.roll(index, -1, axis=1)
    a, b, c, d = (part.ravel() for part in (index[:-1], index[1:], turned[1:], turned[:-1]))
    return mesh_of(points, np.concatenate([np.stack([a, b, c], 1), np.stack([a, c, d], 1)]))


def msh(points, cells, groups=(), extra=()):
    """Gmsh's format 2.2. A group is a name, a tag and a list of edges."""
    elements = [(1, tag, edge) for _, tag, edges in groups for edge in edges]
    elements += [(2, 99, cell) for cell in cells]
    rows = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", len(groups)]
    rows += [f'1 {tag} "{name}"' for name, tag, _ in groups]
    rows += ["$EndPhysicalNames", "$Nodes", len(points)]
    rows += [f"{i} " + " ".join(f"{c:.17g}" for c in [*p, 0][:3]) for i, p in enumerate(points, 1)]
    rows += ["$EndNodes", "$Elements", len(elements)]
    for i, (kind, tag, nodes) in enumerate(elements, 1):
        rows.append(f"{i} {kind} 2 {tag} 1 " + " ".join(str(n + 1) for n in nodes))
    return "\n".join(map(str, [*rows, "$EndElements", *extra, ""]))


def edges_where(points, cells, chosen):
    """The edges of the triangles whose two ends satisfy chosen(x, y)."""
    edges = np.unique(np.sort(cells[:, [(0, 1), (1, 2), (2, 0)]].reshape(-1, 2)), axis=0)
    return edges[chosen(*points.T)[edges].all(axis=1)]


def curved_disk(refinements, centre=(0, 0)):
    """The unit disk, with quadratic cells."""
    mesh = fd.UnitDiskMesh(refinements)
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    positions = fd.Function(V).interpolate(mesh.coordinates)
    rim, points = fd.DirichletBC(V, 0, "on_boundary").nodes, positions.dat.data
    points[rim] /= np.linalg.norm(points[rim], axis=1, keepdims=True)
    points += centre
    return fd.Mesh(positions)


# For a test of something else, on a mesh so coarse that the error is above a twentieth.
on_a_coarse_mesh = pytest.mark.filterwarnings("ignore:The error of U")
