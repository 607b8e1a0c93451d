"""All that the monotone equations of one problem on one mesh share, whatever the parameters."""

from functools import cached_property

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import gathered, total
from fnlsolve.equations.boundary import NORMAL
from fnlsolve.equations.structure.equation import Equation
from fnlsolve.equations.structure.obstacles import Obstacle
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.measures.orientation import majority, without_diffusion
from fnlsolve.mesh.spaces import boundary_nodes
from fnlsolve.schemes.constraints import Constraints
from fnlsolve.schemes.monotone.conditions import Conditions
from fnlsolve.schemes.monotone.data import NodalData
from fnlsolve.schemes.monotone.differences import QuadraticFit
from fnlsolve.schemes.monotone.graph import Graph, graph_of
from fnlsolve.schemes.monotone.members import members_of, tree_of
from fnlsolve.symbolic.aliases import Parameters, Values
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.rewriting import Hoister, substitute
from fnlsolve.symbolic.variables import pack, packed_identity, state_symbols, variables


class Discretisation:
    """An equation and its conditions on the nodes of one mesh.

    Attributes:
        graph: The nodes of U and their links.
        fit: The least-squares quadratics on it.
        conditions: The boundary conditions at the nodes.
        obstacles: The equation's obstacles, from the inside out.
        data: The expression that each data symbol of all those stands for.
        nodal: Evaluates the data.
        constraints: The conditions of the unknown constants, or None if there are none.
    """

    def __init__(self, equation: Equation, boundary: Boundary) -> None:
        self.equation, self.boundary, self.spaces = equation, boundary, boundary.spaces
        self.comm, self.dimension = self.spaces.comm, self.spaces.dimension
        self.graph = _with_inner_data(graph_of(self.spaces), boundary)
        self.fit = QuadraticFit(self.graph, self.comm)
        hoist = Hoister([*state_symbols(self.dimension), *NORMAL, *equation.unknowns])
        members = members_of(tree_of(equation.operator, self.dimension, equation.reformulated))
        has_exits = equation.is_first_order and not any(member.is_nonconvex for member in members)
        self.conditions = Conditions(boundary, self.graph, has_exits, hoist)
        self.obstacles = [Obstacle(each.sense, hoist(each.member)) for each in equation.obstacles]
        self.data = equation.data | {symbol: part for part, symbol in hoist.symbols.items()}
        self.nodal = NodalData(self.spaces, self.graph)
        self.constraints = (
            Constraints(equation.unknowns, self.spaces) if equation.unknowns else None
        )

    @cached_property
    def factors(self) -> list[int]:
        """The numbers of the unknown constants that multiply all the highest derivatives.

        One of them must not pass through zero, where the equation loses its type.
        """
        equation, (M, p, _, _) = self.equation, variables(self.dimension)
        highest = p if equation.is_first_order else M
        return [
            number
            for number, unknown in enumerate(equation.unknowns)
            if not substitute(equation.operator, {unknown: 0}).has(*highest)
        ]

    def orientation(self, values: Values, parameters: Parameters) -> int:
        """The sign that makes the operator grow with M, and fall with u."""
        equation = self.equation
        if equation.structure is not None:
            return 1
        if not (equation.is_first_order or equation.is_time_step):
            entries = zip(equation.second_order, packed_identity(self.dimension), strict=True)
            if sign := self._sign_when_convex(sp.Add(*(e for e, one in entries if one)), values):
                return sign
        return int(without_diffusion(equation.full_residual, parameters, self.spaces, 1.0))

    def written_orientation(self, values: Values, orientation: int) -> int:
        """The same sign for F as the user wrote it, which the obstacles must agree with."""
        if self.equation.structure is None:
            return orientation
        return self._sign_when_convex(self.equation.written_slope, values) or 1

    def _sign_when_convex(self, expr: sp.Expr, values: Values) -> int:
        """The sign that an expression mostly has at multiples of I, first on the branch's side."""
        M, p, u, _ = variables(self.dimension)
        # About a thousand nodes are enough for a vote.
        few = slice(None, None, 1 + self.spaces.dofs // 1000)
        values = {s: v[few] if np.ndim(v) else v for s, v in values.items()}
        values |= {**dict.fromkeys(p, 0.1), u: 0.5}
        for multiple in self.equation.side * np.array([1e10, 1, -1, -1e10]):
            hessian = zip(
                pack(M), multiple * np.array(packed_identity(self.dimension)), strict=True
            )
            if sign := majority(
                self.comm, evaluate_together(self.comm, [expr], values | dict(hessian))
            ):
                return int(sign)
        return 0


def _with_inner_data(graph: Graph, boundary: Boundary) -> Graph:
    """The graph for Dirichlet data inside the domain: no link crosses them, or misses a Point.

    The node of a Point moves onto it, unless that would dent the boundary.
    """
    spaces, comm = boundary.spaces, boundary.spaces.comm
    is_inner = boundary.fixed.copy()
    is_inner[boundary_nodes(spaces.scalar)] = False
    if not total(comm, is_inner):
        return graph
    moves = np.zeros(spaces.nodes.shape)
    for place, _ in boundary.places:
        moves[place.nodes] = 0 if place.offset is None else place.offset
    moved = np.flatnonzero(is_inner & moves.any(axis=1))
    if total(comm, is_inner) > total(comm, len(moved)) + 1:
        graph = graph.without_crossings(
            gathered(comm, spaces.nodes), gathered(comm, boundary.fixed)
        )
    return graph.with_moved(gathered(comm, graph.own[moved]), gathered(comm, moves[moved]))
