"""Whether each boundary condition holds at the candidate, and is oblique."""

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import together, total, worst_place
from fnlsolve.checks.inspection import Inspection
from fnlsolve.checks.sides import flows
from fnlsolve.equations.boundary import NORMAL, Condition, Dirichlet, Free, as_equation
from fnlsolve.equations.structure.obstacles import without_obstacles
from fnlsolve.equations.structure.written import SIZES, size_of
from fnlsolve.errors import brief
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.data.values import at_nodes
from fnlsolve.mesh.measures.norms import as_matrices
from fnlsolve.mesh.parts import BoundaryPart
from fnlsolve.symbolic.aliases import Numbers
from fnlsolve.symbolic.arrays.numeric import evaluate_together, restrict
from fnlsolve.symbolic.arrays.roots import pointwise_roots
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.variables import variables

# A condition on the gradient holds outright where B is below this share of its terms' size.
MISMATCH = 0.2
# A condition is tangential where the normal part of ∂B/∂p is below this share of its length.
TANGENTIAL = 1e-3
# The weight of a condition is lagged, so its balance with the equation is known to this factor.
LAG = 5.0
# A condition may fail on this share of its part, as near corners.
FAILING_SHARE = 0.2


class BoundaryValues:
    """The candidate at the corners of the boundary facets, a row a corner."""

    def __init__(self, inspection: Inspection) -> None:
        self._inspection, self._facets = inspection, inspection.geometry.boundary
        d = inspection.dimension
        self.points = self._facets.corners.reshape(-1, d)
        self.normals = np.repeat(self._facets.normals, d, axis=0)
        self.weights = np.repeat(self._facets.sizes, d)
        self.cells = np.repeat(self._facets.cells, d)

    def rows_of(self, part: BoundaryPart) -> np.ndarray:
        inspection = self._inspection
        return np.flatnonzero(np.repeat(part.facets(inspection.geometry), inspection.dimension))

    def values(self, exprs: list[sp.Expr], rows: np.ndarray) -> dict[sp.Basic, Numbers]:
        inspection, facets = self._inspection, self._facets
        space = inspection.geometry.corner_space
        nodes = space.cell_node_map().values_with_halo[facets.cells[:, None], facets.local].ravel()
        data = data_values(
            exprs, inspection.problem.parameters, space, self.points[rows], nodes[rows]
        )
        return data | restrict(self._state, rows)

    @cached_property
    def _state(self) -> dict[sp.Basic, Numbers]:
        inspection, facets, U = self._inspection, self._facets, self._inspection.candidate.u
        _, p, u, _ = variables(inspection.dimension)
        table = inspection.geometry.at_corners([*fd.grad(U), U])[
            facets.cells[:, None], facets.local
        ]
        columns = table.reshape(-1, inspection.dimension + 1).T
        # ∇U is uncertain by what it changes across the cell.
        by_cell = [inspection.rule.by_cell(np.asarray(inspection.values[s])).max(1) for s in SIZES]
        curvature, slope, value = (sizes[self.cells] for sizes in by_cell)
        h = inspection.spaces.cell_size.dat.data_ro[self.cells]
        sizes = {SIZES[1]: slope + h * curvature + 1e3 * inspection.noise / h, SIZES[2]: value}
        symbols = [*p, u, *NORMAL[: len(p)]]
        return sizes | dict(zip(symbols, [*columns, *self.normals.T], strict=True))


def broken_condition(inspection: Inspection) -> str | None:
    faults = (part.tangential() or part.violated() for part in _on_gradient(inspection))
    return _dirichlet_fault(inspection) or next(filter(None, faults), None)


def tangential_condition(inspection: Inspection) -> str | None:
    """Among those whose direction does not depend on U. And contact of the wrong sign."""
    faults = (
        part.tangential() if part.has_fixed_direction else part.pulling()
        for part in _on_gradient(inspection)
    )
    return next(filter(None, faults), None)


def _on_gradient(inspection: Inspection) -> Iterator["_GradientCondition"]:
    boundary = BoundaryValues(inspection)
    for part, condition in inspection.conditions:
        if not isinstance(condition, Dirichlet | Free):
            yield _GradientCondition(inspection, boundary, part, condition)


def _dirichlet_fault(inspection: Inspection) -> str | None:
    spaces, u = inspection.spaces, inspection.candidate.u.dat.data_ro
    # Where two parts meet, either one's value will do.
    given, matches = np.zeros((2, len(u)), dtype=bool)
    for part, condition in inspection.conditions:
        if isinstance(condition, Dirichlet):
            data = at_nodes(condition.expression, inspection.problem.parameters, spaces, part.nodes)
            given[part.nodes] = True
            matches[part.nodes] |= np.abs(u[part.nodes] - data) <= inspection.noise
    suspects = np.flatnonzero(given & ~matches)
    matches[suspects] = inspection.candidate.jumps.reach(spaces.nodes[suspects]) < 1
    where = worst_place(inspection.comm, given & ~matches, spaces.nodes)
    return f"U does not take its Dirichlet value at {where}" if where else None


class _GradientCondition:
    """B, the size of its terms and ∂B/∂p, at the corners of its part's facets."""

    def __init__(
        self,
        inspection: Inspection,
        boundary: BoundaryValues,
        part: BoundaryPart,
        condition: Condition,
    ) -> None:
        self._comm, self._name, d = inspection.comm, brief(condition), inspection.dimension
        B, (_, p, u, _), rows = as_equation(condition, d), variables(d), boundary.rows_of(part)
        slopes = [derivative(B, entry) for entry in p]
        self.has_fixed_direction = not any(slope.has(*p, u) for slope in slopes)
        self._inspection, self._B, self._values = inspection, B, boundary.values([B], rows)
        table = evaluate_together(self._comm, [B, size_of(B, d), *slopes], self._values)
        (self._value, self._size), self._directions = table[:2], table[2:].T
        self._weights, self._points = boundary.weights[rows], boundary.points[rows]
        self._normals, self._cells = boundary.normals[rows], boundary.cells[rows]
        self._facets = rows // d

    def tangential(self) -> str | None:
        """A direction that the data fix must be oblique along every facet.

        One that depends on U may vanish, or be tangential where the target has a corner.
        """
        across = np.abs(np.einsum("ij,ij->i", self._directions, self._normals))
        lengths, d = np.linalg.norm(self._directions, axis=1), self._normals.shape[1]
        failing = (across <= TANGENTIAL * lengths) & (self.has_fixed_direction | (lengths > 0))
        failing = np.repeat(failing.reshape(-1, d).all(axis=1), d)
        where = self._place_of(failing, 0 if self.has_fixed_direction else FAILING_SHARE)
        if where is None:
            return None
        return f"the condition {self._name} is not oblique, as ∂B/∂p is tangential at {where}"

    def pulling(self) -> str | None:
        """The members of a Min or Max must all grow, or all fall, with u and with ∂u/∂n."""
        _, p, u, _ = variables(self._inspection.dimension)
        core, obstacles = without_obstacles(self._B, len(p))
        across = sp.Add(*(derivative(core, s) * n for s, n in zip(p, NORMAL, strict=False)))
        for _, member in () if across.has(*p, u) else obstacles:
            (product,) = evaluate_together(
                self._comm, [across * derivative(member, u)], self._values
            )
            if where := self._place_of(product < 0, 0):
                return (
                    f"in the condition {self._name}, the member {brief(member)} has the wrong sign "
                    f"at {where}. Write Min(u - obstacle, ∂u/∂n), with the outward normal"
                )
        return None

    def violated(self) -> str | None:
        failing = ~(np.abs(self._value) <= MISMATCH * self._size)
        if self._place_of(failing, FAILING_SHARE):
            # In the viscosity sense, a condition that nothing carries in need not hold.
            is_needed = ~self._inspection.degenerate | flows(self._inspection, 1)
            failing &= is_needed[self._facets] & ~(self._is_balanced() & self._is_attainable())
        where = self._place_of(failing, FAILING_SHARE)
        return f"the boundary condition {self._name} does not hold at {where}" if where else None

    def _is_balanced(self) -> np.ndarray:
        """The scheme imposes ⟨w B, Ψ⟩ = (F − f, Ψ), with w ∂B/∂p · n = n · F′n.

        In a layer that is thinner than the cell, B and F − f are both large, and balance.
        """
        inspection, rule, n = self._inspection, self._inspection.rule, self._normals
        residual, slopes = (
            rule.by_cell(values).mean(axis=1)[self._cells]
            for values in (np.abs(inspection.terms.residual), inspection.slopes)
        )
        flux = np.abs(np.einsum("ni,nij,nj->n", n, as_matrices(slopes), n) * self._value)
        volumes = rule.by_cell(rule.weights).sum(axis=1)[self._cells]
        across = np.abs(np.einsum("ij,ij->i", self._directions, n))
        return flux * self._weights <= LAG * across * residual * volumes

    def _is_attainable(self) -> np.ndarray:
        """Whether some normal derivative satisfies the condition, as one in a layer must."""
        p, change = variables(self._inspection.dimension).p, sp.Dummy(real=True)
        B = substitute(self._B, {s: s + change * n for s, n in zip(p, NORMAL, strict=False)})
        roots = together(self._comm, lambda: pointwise_roots(B, change, self._values, 1))
        return np.isfinite(roots[: len(self._value)])

    def _place_of(self, failing: np.ndarray, allowed_share: float) -> str | None:
        comm, weights = self._comm, self._weights
        is_many = total(comm, weights[failing]) > allowed_share * total(comm, weights)
        return worst_place(comm, failing, self._points) if is_many else None
