"""Optimal transport of a uniform density to one read from an image.

g(∇u) det D²u = constant, and ∇u maps [0, 1]² onto itself. The density g is 1 where the image is
white and 4 where it is black. Made for this catalogue, as is the image.
fnl.transport states and solves this in one call; problem is the same by hand.
"""

from pathlib import Path

import firedrake

import fnlsolve as fnl

M, p, u, x = fnl.variables(2)
image = Path(__file__).with_name("transport_image.png")
density = fnl.Grid.from_image(image, bounds=[(0, 1), (0, 1)], black=4, white=1)
# Each side slides along itself. Tags 1 and 3 are the sides x = 0 and y = 0.
sides = {(1, 3): fnl.Neumann(0), (2, 4): fnl.Neumann(1)}
problem = fnl.Problem(density(p) * M.det(), 1, boundary=sides)


def mesh(n: int = 64) -> firedrake.MeshGeometry:
    return firedrake.UnitSquareMesh(n, n, quadrilateral=True)


def picture(solution: fnl.Solution, path: Path) -> None:
    fnl.transport(solution.mesh, target=density).plot(path)


if __name__ == "__main__":
    print(fnl.transport(mesh(), target=density))
