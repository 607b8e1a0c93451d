"""Pairs of problems whose solutions must agree, although neither is known."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import firedrake
import numpy as np
import sympy as sp

import fnlsolve as fnl
from hunting.draws import Draw


@dataclass(frozen=True)
class Statement:
    """F = rhs with these Dirichlet data. U = value_unit · u, on the mesh stretched by ``axes``."""

    F: sp.Expr
    rhs: sp.Expr
    data: sp.Expr
    axes: tuple[float, float] = (1.0, 1.0)
    value_unit: float = 1.0

    def solve(self, r: Draw, mesh: firedrake.MeshGeometry, method: str) -> np.ndarray:
        coordinates = mesh.coordinates.copy(deepcopy=True)
        coordinates.dat.data[:] *= self.axes
        problem = fnl.Problem(self.F, self.rhs, self.data, parameters=r.parameters)
        solution = fnl.solve(problem, firedrake.Mesh(coordinates), method=method)
        return solution.u.dat.data_ro / self.value_unit


Pair = tuple[Statement, Statement]


def _any_statement(r: Draw) -> Statement:
    M, p, u, c = r.M, r.p, r.u, r.coefficient
    operators = [
        M.det(),
        (M + sp.eye(2)).det() / (1 + p.dot(p) / 9),
        M.trace() + c(0, 2) * M.det() - u,
        fnl.pucci_minus(M, 1, c(1, 5)) + c(-3, 3) * p[0],
        sp.Max(r.linear_operator(), r.linear_operator(), evaluate=False),
    ]
    data = r.x.dot(r.x) * c(0, 1) + r.plane(1)
    return Statement(operators[r.random.integers(5)], 2 + sp.sin(r.plane(4)), data)


def _in_other_units(r: Draw, first: Statement, axes: list[sp.Expr], unit: sp.Expr) -> Statement:
    changes = {r.u: r.u / unit}
    for i in range(2):
        changes |= {r.x[i]: r.x[i] / axes[i], r.p[i]: r.p[i] * axes[i] / unit}
        changes |= {r.M[i, j]: r.M[i, j] * axes[i] * axes[j] / unit for j in range(2)}
    F, rhs, data = (part.xreplace(changes) for part in (first.F, first.rhs, first.data))
    x, y, value = (float(sp.S(part).subs(r.parameters)) for part in (*axes, unit))
    return Statement(F, rhs, unit * data, (x, y), value)


def other_units(r: Draw) -> Pair:
    first, length, force = _any_statement(r), r.size(4), r.size(12)
    second = _in_other_units(r, first, [length, length], r.size(8))
    return first, replace(second, F=force * second.F, rhs=force * second.rhs)


def mirrored(r: Draw) -> Pair:
    first = _any_statement(r)
    return first, _in_other_units(r, first, [sp.S(-1), sp.S(1)], sp.S(1))


def times_a_positive_function(r: Draw) -> Pair:
    first = _any_statement(r)
    factors = [sp.exp(r.plane(8)), 1 / (1 + r.u**2), 1 + r.p.dot(r.p)]
    factor = factors[r.random.integers(3)] * r.random.choice([-1, 1])
    return first, replace(first, F=factor * first.F, rhs=factor * first.rhs)


def written_another_way(r: Draw) -> Pair:
    low, high = fnl.eigenvalues(r.M)
    f, data = 2 + sp.sin(r.plane(4)), r.x.dot(r.x) * r.coefficient(0, 1)
    ways = [
        (sp.log(low) + sp.log(high), sp.log(f)),
        (sp.sqrt(r.M.det()), sp.sqrt(f)),
        (1 / r.M.det(), 1 / f),
        (r.M.trace(), sp.sqrt((high - low) ** 2 + 4 * f)),
        (sp.atan(low / sp.sqrt(f)) + sp.atan(high / sp.sqrt(f)), sp.pi / 2),
    ]
    return Statement(r.M.det(), f, data), Statement(*ways[r.random.integers(5)], data)


def parameter_at_zero(r: Draw) -> Pair:
    small, first = r.coefficient(0, 0), _any_statement(r)
    r.parameters[small] = r.random.choice([-1, 0, 1]) * 10 ** r.random.uniform(-20, -6)
    if r.random.random() < 0.5:
        first = replace(first, F=r.M.trace())
    terms = [r.M.det(), r.M[0, 0], r.p.dot(r.p), r.u]
    return first, replace(first, F=first.F + small * terms[r.random.integers(4)])


FAMILIES: list[Callable[[Draw], Pair]] = [
    other_units, mirrored, times_a_positive_function, written_another_way, parameter_at_zero,
]  # fmt: skip
