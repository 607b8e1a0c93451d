"""The random parts of a problem."""

import firedrake
import numpy as np
import sympy as sp
from firedrake.mesh import plex_from_cell_list

import fnlsolve as fnl


class Draw:
    """The random parts of one problem. Coefficients are parameters, so kernels are shared."""

    def __init__(self, seed: int, d: int) -> None:
        self.random, self.d = np.random.default_rng(seed), d
        self.M, self.p, self.u, self.x = fnl.variables(d)
        self.parameters: dict[sp.Symbol, float] = {}
        self.branch: str | None = None

    def coefficient(self, low: float, high: float) -> sp.Symbol:
        symbol = sp.Symbol(f"c{len(self.parameters)}", real=True)
        self.parameters[symbol] = self.random.uniform(low, high)
        return symbol

    def plane(self, slope: float) -> sp.Expr:
        return sp.Matrix(self.random.uniform(-slope, slope, self.d)).dot(self.x)

    def any_function(self) -> sp.Expr:
        waves = sp.sin(self.plane(4) + self.random.uniform(0, 6)) * sp.exp(self.plane(1))
        return waves + self.plane(1) * self.plane(1)

    def convex_function(self) -> sp.Expr:
        rotation = np.linalg.qr(self.random.normal(size=(self.d, self.d)))[0]
        axes = sp.Matrix(np.exp(self.random.uniform(-1, 1, (self.d, 1))) * rotation) * self.x
        return axes.dot(axes) / 2 + sp.exp(self.plane(1.5)) + sp.sqrt(1 + self.plane(2) ** 2)

    def on_either_branch(self) -> sp.Expr:
        self.branch = "concave" if self.random.random() < 0.3 else "convex"
        return self.convex_function() * (1 if self.branch == "convex" else -1)

    def linear_operator(self) -> sp.Expr:
        M, c = self.M, self.coefficient
        second = sum(c(1, 4) * M[i, i] for i in range(self.d)) + c(-1.5, 1.5) * M[0, 1]
        return second + c(-2, 2) * self.p[0] + c(-2, 2) * self.p[1] - c(0, 2) * self.u + c(-2, 2)

    def perturbed_mesh(self, n: int | None = None) -> firedrake.MeshGeometry:
        n = n or int(self.random.integers(8, 21) if self.d == 2 else self.random.integers(4, 6))
        diagonal = str(self.random.choice(["left", "right", "crossed"]))
        if self.d == 2:
            mesh = firedrake.UnitSquareMesh(n, n, diagonal=diagonal)
        else:
            mesh = firedrake.UnitCubeMesh(n, n, n)
        vertices = mesh.coordinates.dat.data
        # Looked up by position, so that the mesh is the same on any number of ranks.
        shifts = self.random.uniform(-0.15, 0.15, (*[2 * n + 1] * self.d, self.d)) / n
        inside = (vertices > 1e-9) & (vertices < 1 - 1e-9)
        vertices += inside * shifts[tuple(np.rint(2 * n * vertices).astype(int).T)]
        return mesh

    def any_mesh(self) -> firedrake.MeshGeometry:
        """A coarse, a fine or a stretched mesh of the unit square or cube. Half are perturbed."""
        kind = self.random.choice(["coarse", "fine", "stretched"])
        sizes = {"coarse": (6, 11), "fine": (24, 37)} if self.d == 2 else {"fine": (5, 7)}
        n = int(self.random.integers(*sizes.get(kind, (6, 9) if self.d == 2 else (4, 5))))
        if kind != "stretched" and self.random.random() < 0.5:
            return self.perturbed_mesh(n)
        counts = self.random.permutation(
            [n] * (self.d - 1) + [n * (12 // self.d if kind == "stretched" else 1)]
        )
        return (firedrake.UnitSquareMesh if self.d == 2 else firedrake.UnitCubeMesh)(
            *map(int, counts)
        )

    def size(self, decades: float) -> sp.Symbol:
        """A positive parameter, up to that many powers of ten from 1."""
        symbol = self.coefficient(0, 1)
        self.parameters[symbol] = 10 ** self.random.uniform(-decades, decades)
        return symbol

    def method(self) -> str:
        return str(self.random.choice(["auto", "newton-nvfem"]))

    def l_shape(self) -> firedrake.MeshGeometry:
        """[−1, 1]² without the quarter x > 0, y < 0."""
        n = 2 * int(self.random.integers(4, 11))
        index = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)[:: self.random.choice([-1, 1])]
        points = np.mgrid[: n + 1, : n + 1].reshape(2, -1).T * 2 / n - 1
        a, b, c, d = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
        cells = np.concatenate(
            [np.stack(corners, -1).reshape(-1, 3) for corners in ((a, b, c), (a, c, d))]
        )
        x, y = points[cells].mean(axis=1).T
        used, cells = np.unique(cells[(x < 0) | (y > 0)], return_inverse=True)
        return firedrake.Mesh(
            plex_from_cell_list(2, cells.reshape(-1, 3), points[used], firedrake.COMM_WORLD)
        )
