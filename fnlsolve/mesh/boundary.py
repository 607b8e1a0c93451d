"""A problem's boundary conditions on one mesh: where each holds, and the Dirichlet values."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.sparse import csr_array

from fnlsolve.backend.assembly import frozen
from fnlsolve.backend.parallel import Comm, everywhere, gathered, summed
from fnlsolve.equations.boundary import Condition, Dirichlet
from fnlsolve.equations.parameters import fingerprint
from fnlsolve.equations.places import Point, Region
from fnlsolve.equations.problem import ELSEWHERE, Part, Problem, statement_of
from fnlsolve.equations.structure.written import written_form
from fnlsolve.mesh.data.jumps import Given, Jumps, is_measured, spread_jumps, spreading_matrix
from fnlsolve.mesh.data.values import at_nodes, require_finite
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.parts import Advice, BoundaryPart, locate
from fnlsolve.mesh.regions import NodeSet, nodes_of, read_at, require_distinct
from fnlsolve.mesh.sides import Sides
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.symbolic.aliases import Parameters
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import variables


class DirichletSlopes(NamedTuple):
    """The linear map from a change in a parameter at the nodes to that in the Dirichlet values.

    Attributes:
        comm: The ranks.
        diagonal: The slope at each node whose value is read there alone, and 0 at the others.
        spread: This rank's nodes at which a jump was spread, or None if no rank has any.
        rows: Their slopes by the parameter at the nodes of all ranks.
    """

    comm: Comm
    diagonal: np.ndarray
    spread: np.ndarray | None = None
    rows: csr_array | None = None

    def times(self, change: np.ndarray) -> np.ndarray:
        """Apply the map."""
        result = self.diagonal * change
        if self.rows is not None:
            result[self.spread] = self.rows @ gathered(self.comm, change)
        return result

    def matrix(self, spaces: Spaces) -> csr_array:
        """This rank's rows of its matrix."""
        if self.rows is None or self.spread is None:
            return spaces.diagonal(self.diagonal)
        count = len(self.spread)
        placing = csr_array((np.ones(count), (self.spread, range(count))), (spaces.owned, count))
        return spaces.diagonal(self.diagonal) + placing @ self.rows

    def transposed(self, weights: np.ndarray) -> np.ndarray:
        """Apply its transpose."""
        if self.rows is None:
            return self.diagonal * weights
        whole = summed(self.comm, self.rows.T @ weights[self.spread])
        first = sum(self.comm.allgather(len(weights))[: self.comm.rank])
        return self.diagonal * weights + whole[first : first + len(weights)]


class Boundary:
    """What every scheme and every check needs to know of the boundary conditions.

    Attributes:
        located: Each condition, paired with where it holds. Where two overlap, the later wins.
        places: The located Dirichlet conditions of regions and points.
        on_gradient: The located conditions that are not Dirichlet conditions.
        has_dirichlet: Whether any part has a Dirichlet condition.
        fixed: For each node, whether it has a Dirichlet value.
        floating: Whether u is fixed only up to a constant.
        is_linear: Whether all the conditions are linear in ∇u and u.
        is_nonlinear_in_gradient: Whether any condition is nonlinear in ∇u.
        sides: What the equation itself does at each boundary facet.

    Raises:
        ProblemError: A facet has no condition or two, or the mesh lacks a part that is named.
    """

    def __init__(self, problem: Problem, spaces: Spaces, geometry: Geometry) -> None:
        self.spaces, self.geometry = spaces, geometry
        statement = statement_of(problem)
        exact = problem.exact
        is_implied = exact is not None and statement.conditions[ELSEWHERE] == Dirichlet(exact)
        self.sides = Sides(written_form(problem), spaces, geometry)
        advice = partial(self.sides.advice, problem.parameters)
        self.places = [
            (nodes_of(part, problem, spaces, geometry), _at(part, condition))
            for part, condition in statement.conditions.items()
            if isinstance(part, Point | Region)
        ]
        on_parts = self._on_parts(statement.conditions, is_implied, advice)
        located: list[tuple[BoundaryPart | NodeSet, Condition]] = [*on_parts, *self.places]
        self.located = located
        self._dirichlet = [(part, c) for part, c in located if isinstance(c, Dirichlet)]
        require_distinct([(part, condition.expression) for part, condition in self._dirichlet])
        self.on_gradient = [(part, c) for part, c in on_parts if not isinstance(c, Dirichlet)]
        self.fixed = np.zeros(spaces.owned, dtype=bool)
        for part, _ in self._dirichlet:
            self.fixed[part.nodes] = True

        exprs = [condition.expression for _, condition in self.on_gradient]
        _, p, u, _ = variables(spaces.dimension)
        self.has_dirichlet = bool(self._dirichlet)
        anchored = any(e.has(u) for e in [statement.residual, *exprs, *statement.unknowns.values()])
        self.floating = not self.has_dirichlet and not anchored
        self.is_linear = not any(derivative(e, s).has(*p, u) for e in exprs for s in [*p, u])
        self.is_nonlinear_in_gradient = any(derivative(e, s).has(*p) for e in exprs for s in p)
        # The latest Dirichlet values, and a fingerprint of what they were computed from.
        self._dirichlet_values: tuple[np.ndarray, Jumps] | None = None
        self._fingerprint: object = None
        self._masks: dict[type[Condition], np.ndarray] = {}

    def _on_parts(
        self, conditions: Mapping[Part, Condition], is_implied: bool, advice: Advice
    ) -> list[tuple[BoundaryPart, Condition]]:
        """The conditions of the boundary's parts, which give way to regions; see ``locate``."""
        spaces, geometry = self.spaces, self.geometry
        if not self.places:
            return locate(conditions, spaces, is_implied, advice, lambda part: False)
        taken = np.any([place.facets(geometry) for place, _ in self.places], axis=0)

        def is_covered(part: BoundaryPart) -> bool:
            return everywhere(spaces.comm, taken[part.facets(geometry)].all())

        located = locate(conditions, spaces, is_implied, advice, is_covered)
        return [(replace(part, overridden=taken), condition) for part, condition in located]

    def facets_with(self, kind: type[Condition]) -> np.ndarray:
        """For each of this rank's boundary facets, whether it has this kind of condition."""
        if kind not in self._masks:
            masks = [part.facets(self.geometry) for part, c in self.located if isinstance(c, kind)]
            nowhere = np.zeros(len(self.geometry.boundary.cells), dtype=bool)
            self._masks[kind] = np.any([nowhere, *masks], axis=0)
        return self._masks[kind]

    def dirichlet_values(self, parameters: Parameters, spread: bool) -> tuple[np.ndarray, Jumps]:
        """The Dirichlet values at the nodes, 0 at the other nodes, and the jumps that were spread.

        Jumps in the data are spread over a few cells only if ``spread`` is true.

        Raises:
            ProblemError: The data are not finite.
        """
        mark = spread, fingerprint([c.expression for _, c in self._dirichlet], parameters)
        if self._dirichlet_values is None or self._fingerprint != mark:
            values = self._dirichlet_values_anew(parameters, spread)
            self._fingerprint, self._dirichlet_values = mark, values
        return self._dirichlet_values

    def dirichlet_slopes(
        self, symbol: sp.Symbol, jumps: Jumps | None, parameters: Parameters
    ) -> DirichletSlopes:
        """The derivative by a parameter of the Dirichlet values, with these jumps spread."""
        spaces = self.spaces
        if not any(condition.expression.has(symbol) for _, condition in self._dirichlet):
            return DirichletSlopes(spaces.comm, np.zeros(spaces.owned))
        slopes, given = self._unspread(parameters, by=symbol)
        if jumps is None or not len(jumps.places):
            return DirichletSlopes(spaces.comm, slopes)
        on_parts = [c for part, c in self._dirichlet if isinstance(part, BoundaryPart)]
        are_measured = [is_measured(condition, parameters) for condition in on_parts]
        nodes, rows = spreading_matrix(
            self.geometry, spaces, given, parameters, jumps, are_measured
        )
        is_spread = np.flatnonzero(~np.isin(nodes, self._nodes_of_places))
        slopes[nodes[is_spread]] = 0
        return DirichletSlopes(spaces.comm, slopes, nodes[is_spread], rows[is_spread])

    @property
    def _nodes_of_places(self) -> np.ndarray:
        return np.concatenate([np.zeros(0, int), *(place.nodes for place, _ in self.places)])

    def _dirichlet_values_anew(
        self, parameters: Parameters, spread: bool
    ) -> tuple[np.ndarray, Jumps]:
        """Compute the Dirichlet values and their jumps."""
        unspread, given = self._unspread(parameters)
        values, jumps = spread_jumps(
            self.geometry, self.spaces, given if spread else [], parameters, unspread
        )
        values[self._nodes_of_places] = unspread[self._nodes_of_places]
        return frozen(values), jumps

    def _unspread(
        self, parameters: Parameters, by: sp.Symbol | None = None
    ) -> tuple[np.ndarray, list[Given]]:
        """The Dirichlet data at the nodes, or their derivative ``by`` a parameter.

        Returns:
            The values of all the conditions together, and each part's own.
        """
        spaces, values, given = self.spaces, np.zeros(self.spaces.owned), list[Given]()
        for part, condition in self._dirichlet:
            if by is not None:
                condition = Dirichlet(derivative(condition.expression, by))
            expr, nodes = condition.expression, part.nodes
            values[nodes] = at_nodes(expr, parameters, spaces, nodes)
            subject = "The Dirichlet boundary data are"
            require_finite(subject, expr, values[nodes], spaces.nodes[nodes], spaces.comm)
            if isinstance(part, BoundaryPart):
                given.append((part, condition, values.copy()))
        return values, given


def _at(place: Point | Region, condition: Condition) -> Condition:
    """The condition of a place. That of a point is read there, and not at the nearest node."""
    if isinstance(place, Region):
        return condition
    return Dirichlet(read_at(place, condition.expression))
