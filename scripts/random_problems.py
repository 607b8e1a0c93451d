"""Solve seeded random manufactured problems with default settings, and judge each answer.

    scripts/run python scripts/random_problems.py [--first 0] [--count 200]

An answer is right if its H¹ error is within a fixed multiple of the interpolant's. The exit
status is 1 if any answer is wrong, or if more than one problem in forty raises an error.
"""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any

os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # PETSc takes our flags for its own.

import firedrake
import numpy as np
import sympy as sp

import fnlsolve as fnl

ERROR_OVER_INTERPOLANT = 5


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

    def perturbed_mesh(self) -> firedrake.MeshGeometry:
        n = int(self.random.integers(8, 21) if self.d == 2 else self.random.integers(4, 6))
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


Equation = tuple[sp.Expr, sp.Expr]  # The operator and the exact solution.


def monge_ampere(r: Draw) -> Equation:
    return r.M.det(), r.on_either_branch()


def shifted_monge_ampere(r: Draw) -> Equation:
    shift = r.coefficient(0, 1) * (1 + r.x[0]) * sp.eye(2) + r.coefficient(0, 0.05) * r.p * r.p.T
    return (r.M + shift).det(), r.convex_function()


def gauss_curvature(r: Draw) -> Equation:
    return r.M.det() / (1 + r.p.dot(r.p)) ** 2, r.convex_function() / 8


def sigma2(r: Draw) -> Equation:
    return (r.M.trace() ** 2 - (r.M * r.M).trace()) / 2, r.on_either_branch()


def pucci(r: Draw) -> Equation:
    extremal = fnl.pucci_plus if r.random.random() < 0.5 else fnl.pucci_minus
    return extremal(r.M, 1, r.coefficient(1, 6)), r.any_function()


def bellman(r: Draw) -> Equation:
    return sp.Max(*[r.linear_operator() for _ in range(3)], evaluate=False), r.any_function()


def isaacs(r: Draw) -> Equation:
    pairs = [sp.Max(r.linear_operator(), r.linear_operator(), evaluate=False) for _ in range(2)]
    return sp.Min(*pairs, evaluate=False), r.any_function()


def controlled(r: Draw) -> Equation:
    angle = sp.Symbol("angle")
    direction = sp.Matrix([sp.cos(angle), sp.sin(angle)])
    payoff = r.M.trace() + r.coefficient(0.5, 4) * direction.dot(r.M * direction)
    payoff += r.coefficient(-1, 1) * direction.dot(r.p) - r.coefficient(0, 1) * angle**2
    return (fnl.sup if r.random.random() < 0.5 else fnl.inf)(
        payoff, (angle, -1, 2)
    ), r.any_function()


def special_lagrangian(r: Draw) -> Equation:
    return sum(sp.atan(value) for value in fnl.eigenvalues(r.M)), r.convex_function() / 2


def discontinuous(r: Draw) -> Equation:
    side = sp.sign(r.plane(1) + r.random.uniform(-0.2, 0.2))
    F = 2 * r.M.trace() + side * (
        r.coefficient(-2, 2) * r.M[0, 1] + r.coefficient(-1, 1) * r.M[0, 0]
    )
    return F, r.any_function()


FAMILIES: list[tuple[Callable[[Draw], Equation], int]] = [
    (monge_ampere, 2), (pucci, 2), (bellman, 2), (isaacs, 2), (controlled, 2), (discontinuous, 2),
    (shifted_monge_ampere, 2), (gauss_curvature, 2), (special_lagrangian, 2),
    (monge_ampere, 3), (sigma2, 3), (pucci, 3),
]  # fmt: skip


def trial(seed: int) -> tuple[str, str]:
    """The verdict, "right", "wrong" or "error", and a line that describes the run."""
    family, d = FAMILIES[seed % len(FAMILIES)]
    draw = Draw(seed, d)
    F, exact = family(draw)
    factor = draw.coefficient(0, 1)
    draw.parameters[factor] = draw.random.choice([-1, 1]) * 10 ** draw.random.uniform(-3, 3)
    problem = fnl.Problem(factor * F, exact=exact, branch=draw.branch, parameters=draw.parameters)
    mesh, method = draw.perturbed_mesh(), str(draw.random.choice(["fnfem", "newton-nvfem"]))
    name = f"{seed:3} {family.__name__} {d}D by {method}"
    try:
        solution = fnl.solve(problem, mesh, method=method)
    except (fnl.ConvergenceError, fnl.ProblemError) as error:
        return "error", f"{name}: {error}"
    ratio = solution.errors().h1 / _interpolation_error(exact, draw.x, solution)
    recovery = f", recovered with {solution.recoveries[-1]}" if solution.recoveries else ""
    line = (
        f"{name}: {solution.newton_iterations} steps{recovery}, error {ratio:.2f} × interpolant's"
    )
    return "right" if ratio <= ERROR_OVER_INTERPOLANT else "wrong", line


def _interpolation_error(exact: sp.Expr, x: sp.Matrix, solution: fnl.Solution) -> float:
    function = sp.lambdify(list(x), exact)

    def interpolant(degree: int) -> Any:
        nodes = firedrake.Function(firedrake.VectorFunctionSpace(solution.mesh, "CG", degree))
        values = firedrake.Function(firedrake.FunctionSpace(solution.mesh, "CG", degree))
        values.dat.data[:] = function(*nodes.interpolate(solution.mesh.coordinates).dat.data_ro.T)
        return values

    return float(firedrake.norm(firedrake.grad(interpolant(4) - interpolant(2))))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=200)
    arguments = parser.parse_args()
    verdicts: Counter[str] = Counter()
    for seed in range(arguments.first, arguments.first + arguments.count):
        verdict, line = trial(seed)
        verdicts[verdict] += 1
        firedrake.PETSc.Sys.Print(f"{verdict:5} {line}", flush=True)
    firedrake.PETSc.Sys.Print({name: verdicts[name] for name in ("right", "wrong", "error")})
    return int(verdicts["wrong"] > 0 or 40 * verdicts["error"] > arguments.count)


if __name__ == "__main__":
    sys.exit(main())
