"""From a Problem to the expressions that a solver evaluates."""

from functools import lru_cache

import sympy as sp

from fnlsolve.equations.controls import Control, Optimum, with_private_controls
from fnlsolve.equations.masses import PointMass
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.equations.structure.hessian_equations import HessianEquation
from fnlsolve.equations.structure.obstacles import first_order_activity, without_obstacles
from fnlsolve.equations.structure.recognition import structure_of
from fnlsolve.equations.unknowns import integral
from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.calculus import derivative, packed_jacobian
from fnlsolve.symbolic.nodes import IfPositive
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


class Equation:
    """The operator G(M, p, u, data), which is zero at the solution, and its derivatives.

    Every part of the problem that is free of the unknown becomes a symbol in ``data``, so that
    it is evaluated once a solve, and problems that differ only in data share their kernels.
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
        # The unknown constants, each with what must vanish.
        self.unknowns = dict(conditions) | ({COMPATIBILITY: integral(u)} if floating else {})
        self.has_own_unknowns = bool(conditions)
        self.side = -1 if branch == "concave" else 1
        self.structure = structure
        self.reformulated = reformulate and self.structure is not None
        self.whole, self.is_first_order = residual, not residual.has(*M)
        residual, obstacles = without_obstacles(residual, d)
        self.obstacles = [(*obstacle, derivative(obstacle.member, u)) for obstacle in obstacles]
        self.masses = outermost([residual], PointMass)
        residual = with_private_controls(residual)
        controls = [symbol for node in residual.atoms(Optimum) for symbol in node.bound_symbols]
        hoist = Hoister([*state_symbols(d), *self.unknowns, *controls])

        compatibility = COMPATIBILITY if floating else sp.S.Zero
        literal = residual - compatibility
        if self.structure is None:
            self.operator = self.elliptic_operator = hoist(complete_squares(literal, pack(M)))
        else:
            factor = sp.exp(compatibility)
            literal = self.structure.literal_form(factor) if floating else residual
            self.elliptic_operator = hoist(self.structure.elliptic_form(self.side, factor))
            self.operator = self.elliptic_operator if reformulate else hoist(literal)
            self.admissible_rhs = hoist(self.structure.admissible_rhs(self.side))
            # It shows whether F as written grows with M, which obstacles must agree with.
            self.written_trace = hoist(derivative(residual, M[0, 0])) if obstacles else sp.S.One
            self.roots = [hoist(value) for value in self.structure.roots]
            self.shifted_hessian = [hoist(entry) for entry in pack(self.structure.matrix)]
        self.data = {symbol: part for part, symbol in hoist.symbols.items()}
        self.required_data = frozenset(hoist.unconditional)

        self.lower_order = [derivative(self.operator, symbol) for symbol in [*p, u]]
        self.has_drift = any(slope != 0 for slope in self.lower_order[:d])
        self.first_order_activity = first_order_activity(self.operator, d)
        self.has_reaction = self.lower_order[-1] != 0
        self.second_order = packed_jacobian(self.operator, M)
        self.has_lower_order = any(slope != 0 for slope in self.lower_order)
        self.by_unknowns = [derivative(self.operator, symbol) for symbol in self.unknowns]
        unknowns = {*state_symbols(d), *self.unknowns}
        self.is_quasilinear = not any(a.has(*M) for a in self.second_order)
        self.is_semilinear = not any(a.free_symbols & unknowns for a in self.second_order)
        # A jump in u has no derivative to show for it, but makes the equation nonlinear.
        jumps = outermost(
            [self.operator], (*STEPPED, sp.sign, sp.Heaviside, sp.core.relational.Relational)
        )
        varying = any(expr.free_symbols & unknowns for expr in [*self.lower_order, *jumps])
        self.is_linear = self.is_semilinear and not (varying or obstacles or conditions)
        slopes = map(_with_policy_fixed, [*self.second_order, *self.lower_order])
        # Newton's method is then policy iteration, which needs no good start.
        self.is_piecewise_linear = not any(slope.free_symbols & unknowns for slope in slopes)
        self._require_masses_make_sense(residual)

    def _require_masses_make_sense(self, residual: sp.Expr) -> None:
        """Only these equations have a meaning for measures, and only if they are linear in them."""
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

    def attained(self) -> sp.Expr:
        """The operator with each optimum replaced by its objective at the best controls."""
        optima = outermost([self.operator], Optimum)
        return substitute(self.operator, {node: node.at_best_controls() for node in optima})

    def with_middle_controls(self) -> sp.Expr:
        """A cheap stand-in for the elliptic operator, good enough to start from."""

        def rule(node: sp.Expr) -> sp.Expr:
            if not isinstance(node, Optimum):
                return node
            return substitute(node.objective, {c: (low + high) / 2 for c, low, high in node.limits})

        return transform(self.elliptic_operator, rule)

    def depends_only_on_trace(self) -> bool:
        pairs = zip(upper_indices(self.dimension), self.second_order, strict=True)
        first = self.second_order[0]
        return all(slope == (first if i == j else 0) for (i, j), slope in pairs)


def _with_policy_fixed(slope: sp.Expr) -> sp.Expr:
    """The choices of each sup, inf, Max and Min become symbols."""
    slope = substitute(slope, {c: sp.Dummy() for c in outermost([slope], Control | BestControl)})
    return transform(
        slope, lambda n: IfPositive(sp.Dummy(), *n.args[1:]) if isinstance(n, IfPositive) else n
    )


def equation_for(problem: Problem, reformulate: bool, floating: bool) -> Equation:
    residual, structure = statement_of(problem).residual, structure_of(problem)
    conditions = tuple(statement_of(problem).unknowns.items())
    return _cached_equation(
        residual, structure, problem.dimension, problem.branch, reformulate, floating, conditions
    )


_cached_equation = lru_cache(maxsize=32)(Equation)
