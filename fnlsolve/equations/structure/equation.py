"""From a Problem to the expressions that a solver evaluates."""

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from fnlsolve.equations.controls import Control, Optimum, with_private_controls
from fnlsolve.equations.masses import PointMass
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.equations.structure.growth import grows_linearly
from fnlsolve.equations.structure.hessian_equations import HessianEquation, side_of
from fnlsolve.equations.structure.obstacles import first_order_activity, without_obstacles
from fnlsolve.equations.structure.recognition import structure_of
from fnlsolve.equations.unknowns import integral
from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.calculus import derivative, packed_jacobian
from fnlsolve.symbolic.nodes import IfPositive, Rate
from fnlsolve.symbolic.polynomials import BestControl
from fnlsolve.symbolic.rewriting import (
    Hoister,
    complete_squares,
    outermost,
    substitute,
    transform,
)
from fnlsolve.symbolic.special import STEPPED
from fnlsolve.symbolic.variables import pack, state_symbols, upper_indices, variables

# Where u is fixed only up to a constant, one more unknown makes the data compatible, and its
# condition is a mean of zero. It is the logarithm of a factor on a Monge–Ampère or σ₂ right side,
# and is added to any other.
COMPATIBILITY = sp.Dummy("compatibility", real=True)
# The exponential of a larger number would nearly overflow.
LARGEST_EXPONENT = 700


class LinearisedObstacle(NamedTuple):
    """An obstacle of an Equation, with the derivative that Newton's method needs.

    Attributes:
        sense: 1 if the member joins the operator inside it by Max, and −1 if by Min.
        member: The expression in u that is zero where the solution touches the obstacle.
        slope: The derivative of the member by u.
    """

    sense: int
    member: sp.Expr
    slope: sp.Expr


class Equation:
    """The operator G(M, p, u, data), which is zero at the solution, and its derivatives.

    Every part of the problem that is free of the unknown becomes a symbol in ``data``, so that
    it is evaluated once a solve, and problems that differ only in data share their kernels.

    Args:
        residual: F − f.
        structure: The Monge–Ampère or σ₂ equation that was recognised in it, or None.
        d: The dimension.
        branch: The branch that the user asked for, or None.
        reformulate: Whether to solve the equation in an elliptic form, if it has one.
        floating: Whether u is fixed only up to a constant, so that COMPATIBILITY is an unknown.
        conditions: The user's unknown constants, each with the expression that must vanish.

    Attributes:
        full_residual: The residual as given, with any obstacles.
        obstacles: The obstacles, from the inside out.
        masses: The point masses.
        unknowns: For each unknown constant, the expression that must vanish.
        side: 1 for the convex branch, and −1 for the concave one.
        operator: G, which holds away from the obstacles.
        elliptic_operator: G as it is with ``reformulate``.
        data: The expression that each of the operator's data symbols stands for.
        required_data: The data symbols whose values must be finite everywhere.
        second_order: The stored entries of ∂G/∂M.
        lower_order: The entries of ∂G/∂p, and then ∂G/∂u.
        by_unknowns: The derivative of G by each unknown constant.
        first_order_activity: Not zero where a member of a Max or Min with p but no M is active.
        is_time_step: Whether it is a step of an evolution.
        is_quasilinear: Whether ∂G/∂M is free of M.
        needs_shift: Whether the paper's scheme solves F(M − tI) = f for t at each point. It does
            for a steady F that has no ``structure``, and does not just grow linearly with M.
        is_semilinear: Whether ∂G/∂M is free of the solution and of the unknown constants.
        is_linear: Whether the whole equation is linear.
        is_piecewise_linear: Whether G is linear once the choice in each sup, inf, Max and Min is
            fixed. Newton's method is then policy iteration, which needs no good start.

    An equation with a ``structure`` also has these, written in the data symbols.

    Attributes:
        admissible_rhs: The right side, signed so that it must not be negative.
        roots: The ``roots`` of the structure, which must not be negative.
        shifted_hessian: The stored entries of the structure's matrix.
        written_slope: With obstacles, ∂F/∂M₀₀ for F as written, and otherwise 1. Its sign shows
            whether F grows with M, which the obstacles must agree with.
    """

    def __init__(
        self,
        residual: sp.Expr,
        structure: HessianEquation | None,
        d: int,
        branch: str | None,
        reformulate: bool,
        floating: bool,
        conditions: tuple[tuple[sp.Symbol, sp.Expr], ...],
    ) -> None:
        M, p, u, _ = variables(d)
        self.dimension, self.branch, self.floating = d, branch, floating
        self.side = side_of(branch)
        self.structure = structure
        self.reformulated = reformulate and structure is not None
        self.unknowns = dict(conditions) | ({COMPATIBILITY: integral(u)} if floating else {})
        self.has_own_unknowns = bool(conditions)
        self.full_residual = residual
        self.is_first_order, self.is_time_step = not residual.has(*M), residual.has(Rate)

        residual, obstacles = without_obstacles(residual, d)
        self.obstacles = [
            LinearisedObstacle(sense, member, derivative(member, u)) for sense, member in obstacles
        ]
        self.masses = outermost([residual], PointMass)
        residual = with_private_controls(residual)
        self._build_operator(residual)
        self._differentiate()
        self._classify()
        # In a time step the earlier solution is a start on the right branch.
        is_general = structure is None and not self.is_time_step
        self.needs_shift = reformulate and is_general and not grows_linearly(self.operator, d)
        self._require_masses_make_sense(residual)

    def _build_operator(self, residual: sp.Expr) -> None:
        """Set the operator, the structure's expressions, and the data that they are written in."""
        M, structure = variables(self.dimension).M, self.structure
        controls = [symbol for node in residual.atoms(Optimum) for symbol in node.bound_symbols]
        hoist = Hoister([*state_symbols(self.dimension), *self.unknowns, *controls])
        compatibility = COMPATIBILITY if self.floating else sp.S.Zero
        if structure is None:
            self.operator = hoist(complete_squares(residual - compatibility, pack(M)))
            self.elliptic_operator = self.operator
        else:
            factor = sp.exp(compatibility)
            literal = structure.literal_form(factor) if self.floating else residual
            self.elliptic_operator = hoist(structure.elliptic_form(self.side, factor))
            self.operator = self.elliptic_operator if self.reformulated else hoist(literal)
            self.admissible_rhs = hoist(structure.admissible_rhs(self.side))
            self.written_slope = (
                hoist(derivative(residual, M[0, 0])) if self.obstacles else sp.S.One
            )
            self.roots = [hoist(value) for value in structure.roots]
            self.shifted_hessian = [hoist(entry) for entry in pack(structure.matrix)]
        self.data = {symbol: part for part, symbol in hoist.symbols.items()}
        self.required_data = frozenset(hoist.unconditional)

    def _differentiate(self) -> None:
        """Set the operator's derivatives, and record which of them vanish."""
        M, p, u, _ = variables(self.dimension)
        by_p = [derivative(self.operator, symbol) for symbol in p]
        by_u = derivative(self.operator, u)
        self.lower_order = [*by_p, by_u]
        self.has_drift = any(slope != 0 for slope in by_p)
        self.has_reaction = by_u != 0
        self.has_lower_order = self.has_drift or self.has_reaction
        self.first_order_activity = first_order_activity(self.operator, self.dimension)
        self.second_order = packed_jacobian(self.operator, M)
        self.by_unknowns = [derivative(self.operator, symbol) for symbol in self.unknowns]

    def _classify(self) -> None:
        """Record how nonlinear the equation is."""
        M = variables(self.dimension).M
        solved_for = {*state_symbols(self.dimension), *self.unknowns}

        def vary(exprs: Iterable[sp.Basic]) -> bool:
            return any(expr.free_symbols & solved_for for expr in exprs)

        self.is_quasilinear = not any(slope.has(*M) for slope in self.second_order)
        self.is_semilinear = not vary(self.second_order)
        # A jump in u has no derivative to show for it, but makes the equation nonlinear.
        jumps = outermost([self.operator], (*STEPPED, sp.sign, sp.Heaviside, Relational))
        self.is_linear = self.is_semilinear and not (
            vary([*self.lower_order, *jumps]) or self.obstacles or self.has_own_unknowns
        )
        slopes = [*self.second_order, *self.lower_order]
        self.is_piecewise_linear = not vary(map(_with_policy_fixed, slopes))

    def _require_masses_make_sense(self, residual: sp.Expr) -> None:
        """Refuse point masses unless they enter a Monge–Ampère or semilinear equation linearly.

        No other equation has a meaning for measures.
        """
        if not self.masses:
            return
        structure, weights = self.structure, [sp.Dummy() for _ in self.masses]
        is_determinant = structure is not None and structure.order == self.dimension
        source = structure.rhs if structure is not None and is_determinant else residual
        source = substitute(source, dict(zip(self.masses, weights, strict=True)))
        factors = [derivative(source, weight) for weight in weights]
        entries = variables(self.dimension).M
        if not (is_determinant or self.is_semilinear) or any(
            f.has(*weights, *entries) for f in factors
        ):
            raise ProblemError(
                "Point masses can stand only in the right side of det(M + A) = f, or of an "
                "equation that is linear in M. For another equation, write a narrow bump."
            )

    def compatibility(self, constants: np.ndarray | None) -> tuple[float | None, float | None]:
        """The factor and the shift of the right side, from the values of the unknown constants.

        At most one of them is not None.
        """
        if not self.floating:
            return None, None
        value = 0.0 if constants is None else float(constants[-1])
        if self.structure is None:
            return None, value
        return math.exp(min(value, LARGEST_EXPONENT)), None

    def attained(self) -> sp.Expr:
        """Return the operator with each optimum replaced by its objective at the best controls."""
        optima = outermost([self.operator], Optimum)
        return substitute(self.operator, {node: node.at_best_controls() for node in optima})

    def with_middle_controls(self) -> sp.Expr:
        """Return the elliptic operator with each control at the middle of its interval.

        That is cheap to evaluate, and good enough to find a start from.
        """

        def rule(node: sp.Expr) -> sp.Expr:
            if not isinstance(node, Optimum):
                return node
            return substitute(node.objective, {c: (low + high) / 2 for c, low, high in node.limits})

        return transform(self.elliptic_operator, rule)

    def depends_only_on_trace(self) -> bool:
        """Whether ∂G/∂M is a multiple of the identity, so that M enters only through Δu."""
        pairs = zip(upper_indices(self.dimension), self.second_order, strict=True)
        first = self.second_order[0]
        return all(slope == (first if i == j else 0) for (i, j), slope in pairs)


def _with_policy_fixed(slope: sp.Expr) -> sp.Expr:
    """The slope with a new symbol for the choice in each sup, inf, Max and Min."""
    slope = substitute(slope, {c: sp.Dummy() for c in outermost([slope], Control | BestControl)})
    return transform(
        slope, lambda n: IfPositive(sp.Dummy(), *n.args[1:]) if isinstance(n, IfPositive) else n
    )


def equation_for(problem: Problem, reformulate: bool, floating: bool) -> Equation:
    """Return a problem's Equation. Problems that differ only in parameters share one.

    Args:
        problem: The problem.
        reformulate: Whether to solve a Monge–Ampère or σ₂ equation in its elliptic form.
        floating: Whether the problem fixes u only up to a constant.
    """
    residual, structure = statement_of(problem).residual, structure_of(problem)
    conditions = tuple(statement_of(problem).unknowns.items())
    return _cached_equation(
        residual, structure, problem.dimension, problem.branch, reformulate, floating, conditions
    )


_cached_equation = lru_cache(maxsize=32)(Equation)
