"""Meshes and comparisons that many tests share."""

import firedrake as fd
import numpy as np
import sympy as sp

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
METHODS = ["fnfem", "newton-nvfem"]
BOWL = sp.exp(x.dot(x) / 2)
WAVE = sp.sin(2 * x[0] + 1) * sp.exp(x[1])
SMOOTH = fnl.Problem(M.det(), exact=BOWL)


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
