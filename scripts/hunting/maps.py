"""Transports and moved meshes, in random units and from random origins.

Each family returns its error: the distance's relative one, or the map's as a share of the target's
width. The truth is a quantile map, an affine map, or POT's exact solver.
"""

from collections.abc import Callable

import firedrake
import numpy as np
import ot
import scipy.ndimage
import sympy as sp
from scipy.stats import qmc

import fnlsolve as fnl
from fnlsolve.optimal_transport.optimal import TransportMap
from hunting.draws import Draw

FINE = np.linspace(0, 1, 20_001)


class Box:
    """A mesh of a cube, and the coordinates ξ that run from 0 to 1 on it."""

    def __init__(self, r: Draw, periodic: bool = False) -> None:
        self.length = 10 ** r.random.uniform(-4, 4)
        self.corner = self.length * r.random.choice([0, -0.5, 30], r.d)
        n = int(r.random.integers(*{1: (20, 100), 2: (12, 33), 3: (5, 9)}[r.d]))
        kind = (
            "Periodic" * periodic + ["UnitIntervalMesh", "UnitSquareMesh", "UnitCubeMesh"][r.d - 1]
        )
        self.mesh = getattr(firedrake, kind)(*[n] * r.d)
        vertices = self.mesh.coordinates.dat.data_with_halos
        vertices[:] = self.corner + self.length * vertices
        self.xi = [(x - corner) / self.length for x, corner in zip(r.x, self.corner, strict=True)]

    def error(self, result: TransportMap, starts: np.ndarray, ends: np.ndarray) -> float:
        """The points stand for equal masses. A few may fall on the wrong side of a jump."""
        images = (result.at(self.corner + self.length * starts) - self.corner) / self.length
        misses = (
            np.quantile(np.linalg.norm(images - ends, axis=1), 0.95) / np.ptp(ends, axis=0).max()
        )
        return max(misses, self.off(result, np.mean(np.sum((starts - ends) ** 2, axis=1))))

    def off(self, result: TransportMap, squared_distance: float) -> float:
        return abs(result.distance / self.length / np.sqrt(squared_distance) - 1)


def _profile(r: Draw, xi: sp.Expr) -> tuple[sp.Expr, Callable[[np.ndarray], np.ndarray]]:
    """Boxes, arches or Gaussians, on a ground that may be 0. And the quantiles."""
    z, kind = sp.Dummy(real=True), r.random.integers(3)
    density = sp.Float(r.random.choice([0, 0, 0.01, 0.3]))
    for centre, width, height in r.random.uniform(
        [0.1, 0.04, 0.3], [0.9, 0.2, 1], (r.random.integers(1, 4), 3)
    ):
        s = (z - centre) / width
        density += height * [sp.Heaviside(1 - abs(s)), sp.Max(1 - s**2, 0), sp.exp(-(s**2))][kind]
    masses = np.cumsum(sp.lambdify(z, density)(FINE))
    return density.xreplace({z: xi}), lambda shares: np.interp(shares * masses[-1], masses, FINE)


def products(r: Draw) -> float:
    box, shares = Box(r), qmc.Sobol(r.d, seed=0).random(4096)
    densities, points = [], []
    for _ in range(2):
        factors, quantiles = zip(*(_profile(r, xi) for xi in box.xi), strict=True)
        densities.append(sp.Mul(*factors))
        points.append(np.column_stack([q(s) for q, s in zip(quantiles, shares.T, strict=True)]))
    return box.error(fnl.transport(box.mesh, *densities, method=r.method()), *points)


def shifted_shapes(r: Draw) -> float:
    box, centres = Box(r), r.random.uniform(0.15, 0.45, (r.random.integers(1, 4), r.d))
    radii, growth = r.random.uniform(0.07, 0.14, len(centres)), r.random.uniform(0.7, 1.1)
    shift = r.random.uniform(0.1, 0.3, r.d)

    def shape(point: np.ndarray) -> sp.Expr:
        gaps = [size**2 - sum((point - c) ** 2) for c, size in zip(centres, radii, strict=True)]
        return sp.Heaviside(sp.Max(*gaps, evaluate=False))

    points = 0.6 * r.random.random((100_000, r.d))
    points = points[(np.linalg.norm(points[:, None] - centres, axis=-1) < radii).any(axis=1)]
    xi = np.array(box.xi)
    result = fnl.transport(box.mesh, shape(xi), shape((xi - shift) / growth))
    return box.error(result, points, growth * points + shift)


def drawing(random: np.random.Generator) -> np.ndarray:
    """One to three curved strokes on a black ground of 28 × 28 pixels."""
    pixels, s = np.zeros((28, 28)), np.linspace(0, 1, 200)[:, None]
    for a, b, c in random.uniform(3, 24, (random.integers(1, 4), 3, 2)):
        pixels[tuple(np.rint((1 - s) ** 2 * a + 2 * s * (1 - s) * b + s**2 * c).astype(int).T)] = 1
    return np.clip(3 * scipy.ndimage.gaussian_filter(pixels, 0.8) - 0.3, 0, 1)


def squared_distance(first: np.ndarray, second: np.ndarray) -> float:
    """Between the pixels of two images on the unit square."""
    points = (np.argwhere(image) / (len(image) - 1) for image in (first, second))
    masses = (image[image > 0] / image.sum() for image in (first, second))
    return float(ot.emd2(*masses, ot.dist(*points)))


def drawings(r: Draw) -> float:
    box, images = Box(r), (drawing(r.random), drawing(r.random))
    return box.off(fnl.transport(box.mesh, *images), squared_distance(*images))


def onto_scattered_disks(r: Draw) -> float:
    box, count = Box(r), r.random.integers(2, 4)
    centres, radii = r.random.uniform(-8, 8, (count, 2)), r.random.uniform(0.3, 1, count)
    gaps = [
        sum((np.array(box.xi) - c) ** 2) - size**2 for c, size in zip(centres, radii, strict=True)
    ]
    points = 18 * qmc.Sobol(2, seed=0).random(2**17) - 9
    points = points[(np.linalg.norm(points[:, None] - centres, axis=-1) < radii).any(axis=1)]
    result = fnl.transport(box.mesh, onto=sp.Min(*gaps, evaluate=False))
    return box.off(result, ot.emd2([], [], ot.dist(qmc.Sobol(2, seed=1).random(256), points)))


def moved_mesh(r: Draw) -> float:
    """The monitor's error as read on the new mesh, or the deviation of its mass by cell."""
    box = Box(r, periodic=r.random.random() < 0.6)
    phases = sum(int(r.random.integers(1, 3)) * xi for xi in box.xi) + r.random.random()
    monitor = 1 + r.random.uniform(0.3, 0.8) * sp.sin(2 * sp.pi * phases) * sp.cos(
        2 * sp.pi * box.xi[0]
    )
    moved = fnl.move_mesh(box.mesh, monitor)
    # A solve reads the monitor on the new mesh, as a user's next one would.
    held = fnl.solve(
        fnl.Problem(
            r.M.trace() * (1e-3 * box.length) ** 2 - r.u, -monitor, boundary=_sliding(moved)
        ),
        moved,
    )
    points = r.random.uniform(0.01, 0.99, (50, r.d)) * box.length + box.corner
    wanted = sp.lambdify(list(r.x), monitor)(*points.T)
    cells = firedrake.FunctionSpace(moved, "DG", 0)
    masses = firedrake.assemble(held.u * firedrake.TestFunction(cells) * firedrake.dx).dat.data_ro
    masses = np.concatenate(moved.comm.allgather(masses))
    return max(
        np.abs(held.at(points) - wanted).max() / np.ptp(wanted), masses.std() / masses.mean() / 2
    )


def _sliding(mesh: firedrake.MeshGeometry) -> fnl.Neumann | None:
    return fnl.Neumann(0) if len(mesh.exterior_facets.unique_markers) else None


FAMILIES: list[tuple[Callable[[Draw], float], int]] = [
    (products, 1), (products, 2), (shifted_shapes, 2), (drawings, 2), (onto_scattered_disks, 2),
    (moved_mesh, 1), (moved_mesh, 2), (products, 1), (products, 2), (shifted_shapes, 3),
]  # fmt: skip
