"""Check that each boundary condition holds at the candidate, and is oblique.

A condition other than Dirichlet or Free is an equation B(∇u, u, x) = 0. It is oblique if ∂B/∂p is
not tangential to the boundary.
"""

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import together, total, worst_place
from fnlsolve.checks.inspection import SIZE_OF_M, SIZE_OF_P, SIZE_OF_U, Inspection
from fnlsolve.checks.sides import INWARD, flows
from fnlsolve.equations.boundary import NORMAL, Condition, Dirichlet, Free, as_equation
from fnlsolve.equations.structure.obstacles import without_obstacles
from fnlsolve.equations.structure.written import size_of
from fnlsolve.errors import brief
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.data.values import at_nodes
from fnlsolve.mesh.measures.norms import as_matrices
from fnlsolve.mesh.parts import BoundaryPart
from fnlsolve.symbolic.aliases import Numbers, Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate_together, restrict
from fnlsolve.symbolic.arrays.roots import pointwise_roots
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.variables import variables

# A condition on the gradient holds outright where B is below this share of its terms' size.
MISMATCH = 0.2
# A condition is tangential where the normal part of ∂B/∂p is below this share of its length.
TANGENTIAL = 1e-3
# A scheme may lag the weight of a condition, so its balance with the equation is known only to
# this factor.
LAG = 5.0
# A condition may fail on this share of its part, as near corners.
FAILING_SHARE = 0.2


class BoundaryValues:
    """The candidate at the corners of the boundary facets. Arrays have a row for each corner.

    Attributes:
        points: The corner's position.
        normals: The outward normal of its facet.
        weights: The size of its facet.
        cells: The cell of its facet.
    """

    def __init__(self, inspection: Inspection) -> None:
        self._inspection, self._facets = inspection, inspection.geometry.boundary
        d = inspection.dimension
        self.points = self._facets.corners.reshape(-1, d)
        self.normals = np.repeat(self._facets.normals, d, axis=0)
        self.weights = np.repeat(self._facets.sizes, d)
        self.cells = np.repeat(self._facets.cells, d)

    def rows_of(self, part: BoundaryPart) -> np.ndarray:
        """The rows that belong to a part of the boundary."""
        inspection = self._inspection
        return np.flatnonzero(np.repeat(part.facets(inspection.geometry), inspection.dimension))

    def values(
        self, exprs: list[sp.Expr], rows: np.ndarray, more: Parameters | None = None
    ) -> dict[sp.Basic, Numbers]:
        """The values, in these rows, of all that boundary expressions and their sizes depend on.

        They may have the problem's parameters, and those in ``more``.
        """
        inspection, facets = self._inspection, self._facets
        space = inspection.geometry.corner_space
        nodes = space.cell_node_map().values_with_halo[facets.cells[:, None], facets.local].ravel()
        parameters = {**inspection.problem.parameters, **(more or {})}
        data = data_values(exprs, parameters, space, self.points[rows], nodes[rows])
        return data | restrict(self._state, rows)

    @cached_property
    def _state(self) -> dict[sp.Basic, Numbers]:
        """The values of p, u and the normal, and the sizes of p and u, in all rows."""
        inspection, facets, U = self._inspection, self._facets, self._inspection.candidate.u
        _, p, u, _ = variables(inspection.dimension)
        at_cell_corners = inspection.geometry.at_corners([*fd.grad(U), U])
        at_facet_corners = at_cell_corners[facets.cells[:, None], facets.local]
        columns = at_facet_corners.reshape(-1, inspection.dimension + 1).T
        curvature, slope, value = (
            inspection.rule.by_cell(np.asarray(inspection.values[size])).max(axis=1)[self.cells]
            for size in (SIZE_OF_M, SIZE_OF_P, SIZE_OF_U)
        )
        h = inspection.spaces.cell_size.dat.data_ro[self.cells]
        # ∇U is uncertain by what it changes across the cell.
        sizes = {SIZE_OF_P: slope + h * curvature + 1e3 * inspection.noise / h, SIZE_OF_U: value}
        symbols = [*p, u, *NORMAL[: len(p)]]
        return sizes | dict(zip(symbols, [*columns, *self.normals.T], strict=True))


def broken_condition(inspection: Inspection) -> str | None:
    """The fault that a boundary condition does not hold, or is not oblique, or None."""
    if fault := _dirichlet_fault(inspection):
        return fault
    for condition in _on_gradient(inspection):
        if fault := condition.tangential() or condition.violated():
            return fault
    return None


def tangential_condition(inspection: Inspection) -> str | None:
    """The fault, whatever U is, that a boundary condition is not well posed, or None.

    A condition whose ∂B/∂p does not depend on U must be oblique. In any other, the members of a Min
    or Max must agree in sign.
    """
    for condition in _on_gradient(inspection):
        fault = condition.tangential() if condition.has_fixed_direction else condition.wrong_sign()
        if fault:
            return fault
    return None


def _on_gradient(inspection: Inspection) -> Iterator["_GradientCondition"]:
    boundary = BoundaryValues(inspection)
    for part, condition in inspection.inspector.boundary.on_gradient:
        if not isinstance(condition, Free):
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
    # Where the scheme spread a jump in the data, U is meant to differ from them.
    suspects = np.flatnonzero(given & ~matches)
    matches[suspects] = inspection.candidate.jumps.reach(spaces.nodes[suspects]) < 1
    where = worst_place(inspection.comm, given & ~matches, spaces.nodes)
    return f"U does not take its Dirichlet value at {where}" if where else None


class _GradientCondition:
    """One condition B = 0, evaluated at the corners of the facets of its part.

    Attributes:
        has_fixed_direction: Whether ∂B/∂p is independent of U.
    """

    def __init__(
        self,
        inspection: Inspection,
        boundary: BoundaryValues,
        part: BoundaryPart,
        condition: Condition,
    ) -> None:
        self._inspection, self._comm, self._name = inspection, inspection.comm, brief(condition)
        d = inspection.dimension
        _, p, u, _ = variables(d)
        self._B = B = as_equation(condition, d)
        slopes = [derivative(B, entry) for entry in p]
        self.has_fixed_direction = not any(slope.has(*p, u) for slope in slopes)
        rows = boundary.rows_of(part)
        self._values = boundary.values([B], rows)
        exprs = [B, size_of(B, d), derivative(B, u), *slopes]
        table = evaluate_together(self._comm, exprs, self._values)
        (self._value, self._size, self._by_u), by_p = np.split(table, [3])
        self._directions = by_p.T
        self._weights, self._points = boundary.weights[rows], boundary.points[rows]
        self._normals, self._cells = boundary.normals[rows], boundary.cells[rows]
        self._facets = rows // d

    def tangential(self) -> str | None:
        """The fault that the condition is not oblique, or None.

        A direction that the data fix must be oblique along every facet. One that depends on U may
        vanish, or be tangential where a transport problem's target has a corner.
        """
        across = np.abs(np.einsum("ij,ij->i", self._directions, self._normals))
        lengths, d = np.linalg.norm(self._directions, axis=1), self._normals.shape[1]
        failing = (across <= TANGENTIAL * lengths) & (self.has_fixed_direction | (lengths > 0))
        failing = np.repeat(failing.reshape(-1, d).all(axis=1), d)
        where = self._place_of(failing, 0 if self.has_fixed_direction else FAILING_SHARE)
        if where is None:
            return None
        return f"the condition {self._name} is not oblique, as ∂B/∂p is tangential at {where}"

    def wrong_sign(self) -> str | None:
        """The fault that a boundary obstacle has the wrong sign, or None.

        The members of a Min or Max must all grow, or all fall, with u and with ∂u/∂n.
        """
        _, p, u, _ = variables(self._inspection.dimension)
        core, obstacles = without_obstacles(self._B, len(p))
        across = sp.Add(*(derivative(core, s) * n for s, n in zip(p, NORMAL, strict=False)))
        if across.has(*p, u):
            return None
        for _, member in obstacles:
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
        """The fault that B is not 0, and that no unresolved layer explains it, or None."""
        failing = ~(np.abs(self._value) <= MISMATCH * self._size)
        if self._place_of(failing, FAILING_SHARE):
            # In the viscosity sense, a condition that nothing carries in need not hold.
            is_needed = ~self._inspection.degenerate | flows(self._inspection, INWARD)
            failing &= is_needed[self._facets] & ~(self._is_balanced() & self._is_attainable())
        where = self._place_of(failing, FAILING_SHARE)
        return f"the boundary condition {self._name} does not hold at {where}" if where else None

    def _is_balanced(self) -> np.ndarray:
        """Whether B is no larger than the residual of the equation in its cell explains.

        A condition that is imposed weakly gives ⟨w B, Ψ⟩ = (F − f, Ψ) for test functions Ψ, with
        w ∂B/∂p · n = n · F′n. In a layer that is thinner than the cell, B and F − f are both large,
        and balance.
        """
        inspection, rule, n = self._inspection, self._inspection.rule, self._normals
        residual, slopes = (
            rule.by_cell(values).mean(axis=1)[self._cells]
            for values in (np.abs(inspection.terms.residual), inspection.slopes)
        )
        flux = np.abs(np.einsum("ni,nij,nj->n", n, as_matrices(slopes), n) * self._value)
        volumes = rule.by_cell(rule.weights).sum(axis=1)[self._cells]
        across = np.abs(np.einsum("ij,ij->i", self._directions, n))
        # In contact B has no gradient, and its gap acts as a slope across the spacing of the nodes.
        heights = inspection.inspector.sides.heights[self._facets]
        across = np.where(self._is_in_contact, np.abs(self._by_u) * heights, across)
        return flux * self._weights <= LAG * across * residual * volumes

    def _is_attainable(self) -> np.ndarray:
        """Whether some normal derivative satisfies the condition, as one in a layer must."""
        p, change = variables(self._inspection.dimension).p, sp.Dummy(real=True)
        B = substitute(self._B, {s: s + change * n for s, n in zip(p, NORMAL, strict=False)})
        roots = together(self._comm, lambda: pointwise_roots(B, change, self._values, 1))
        return np.isfinite(roots[: len(self._value)]) | self._is_in_contact

    @property
    def _is_in_contact(self) -> np.ndarray:
        """Whether the active member of the condition has u, but not its gradient."""
        return ~self._directions.any(axis=1) & (self._by_u != 0) & self._B.has(sp.Min, sp.Max)

    def _place_of(self, failing: np.ndarray, allowed_share: float) -> str | None:
        """A failing corner's place, if more than the allowed share of the part fails."""
        comm, weights = self._comm, self._weights
        is_many = total(comm, weights[failing]) > allowed_share * total(comm, weights)
        return worst_place(comm, failing, self._points) if is_many else None
