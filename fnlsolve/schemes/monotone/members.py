"""An operator as nested maxima and minima of members, each signed to grow with M and fall with u.

The scheme chooses between members exactly, by their discrete values. So a finite family of linear
operators needs no estimate of the derivatives, and the two players of a game are known apart.
"""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from fnlsolve.equations.controls import Optimum
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.nodes import IfPositive, NonNegative, Rate, Slot
from fnlsolve.symbolic.rewriting import outermost, substitute
from fnlsolve.symbolic.special import STEPPED
from fnlsolve.symbolic.variables import pack, variables

# The senses of a choice. A convex member is a maximum of its tangents, and a concave one a minimum.
MAXIMUM, MINIMUM = 1, -1
# Sums of maxima multiply the members. Beyond so many, the rest stay inside a member.
MOST_MEMBERS = 32
# Convexity is tested on so many chords, for each of so many values of the data.
SAMPLED_CHORDS, SAMPLED_DATA = 400, 4
# In a time step, the gradient of the earlier solution.
EARLIER_GRADIENT = sp.symbols("q:3", cls=sp.Dummy, real=True)


class Member:
    """One expression G(M, p, u) with its derivatives.

    Attributes:
        order: 2 if it has M, 1 if it has only p, and 0 if it has neither.
        arguments: The symbols of a policy: none, those of p, or those of p and then of M.
        tangent: G, its derivative by u, and its derivative by each of the arguments.
        axes: The axes of the components of p in which it is nonlinear.
        is_linear: Whether the derivatives by the arguments are free of the solution.
        is_curved: Whether it is nonlinear in M, and not just through the choice of a control.
        is_linear_in_u: Whether no derivative depends on u.
        is_lagged: Whether it reads ``EARLIER_GRADIENT``.
    """

    def __init__(self, expr: sp.Expr, d: int, is_shifted: bool) -> None:
        M, p, u, _ = variables(d)
        self.dimension = d
        self.expr, self.order = expr, 2 if expr.has(*M) else 1 if expr.has(*p) else 0
        self.arguments = [[], [*p], [*p, *pack(M)]][self.order]
        slopes, by_u = [derivative(expr, s) for s in self.arguments], derivative(expr, u)
        self.tangent = (_without_edges(expr, d), by_u, *slopes)
        # A jump has no derivative to show for it.
        jumps = outermost([expr], (*STEPPED, sp.sign, sp.Heaviside, Relational))
        varying = set().union(*(part.free_symbols for part in [*slopes, *jumps]))
        self.axes = [axis for axis in range(d) if p[axis] in varying]
        self.is_linear = not varying & {*M, *p, u}
        by_hessian = sp.Tuple(*slopes[d:])
        self.is_curved = by_hessian.has(*M) and not (is_shifted or expr.has(Optimum))
        self._is_quasilinear = not by_hessian.has(*M)
        self._is_semilinear = not by_hessian.has(*p, *M)
        self.is_linear_in_u = u not in varying | by_u.free_symbols
        self.is_lagged = expr.has(*EARLIER_GRADIENT)

    @cached_property
    def is_always_saddle(self) -> bool:
        """Whether every node is taken to be a saddle.

        A(p) : M + B is neither convex nor concave anywhere. In a steady nonconvex member, nodes
        that changed between saddles and others would keep the iteration from converging.
        """
        has_varying_diffusion = self._is_quasilinear and not self._is_semilinear
        return has_varying_diffusion or (self.is_nonconvex and not self.expr.has(Rate))

    @cached_property
    def is_nonconvex(self) -> bool:
        """Whether it is A : M + B, with a B that samples show neither convex nor concave in p.

        A guard such as Max(p₀, 10⁻¹⁰) under a root does not count: solutions stay clear of it.
        """
        if not (self.axes and self._is_semilinear) or self.expr.has(Optimum, Slot):
            return False
        random, symbols = np.random.default_rng(0), [self.arguments[axis] for axis in self.axes]
        # Each column has its own data, which are positive, and many gradients of every size.
        others = sorted(self.expr.free_symbols - set(symbols), key=sp.default_sort_key)
        shape = SAMPLED_CHORDS, SAMPLED_DATA
        data = {s: np.tile(random.uniform(0.5, 2, shape[1]), shape[0]) for s in others}
        ends = random.normal(size=(2, len(symbols), math.prod(shape)))
        ends *= 10 ** random.uniform(-3, 3, math.prod(shape))
        unguarded = _without_guards(self.expr, symbols)
        one, other, middle = (
            evaluate([unguarded], data | dict(zip(symbols, p, strict=True)))[0].reshape(shape)
            for p in (*ends, ends.mean(axis=0))
        )
        with np.errstate(all="ignore"):
            sag = (one + other - 2 * middle) / (np.abs(one) + np.abs(other))
        return bool(((sag > 1e-9).any(axis=0) & (sag < -1e-9).any(axis=0)).any())


class Choice(NamedTuple):
    """The maximum or the minimum of some parts."""

    sense: int
    parts: tuple["Tree", ...]


Tree: TypeAlias = Member | Choice


@lru_cache(maxsize=64)
def tree_of(operator: sp.Expr, d: int, is_shifted: bool, most: int = MOST_MEMBERS) -> Tree:
    """Split an operator at each term that is a number times a Max or Min with derivatives of u.

    Args:
        operator: G.
        d: The dimension.
        is_shifted: Whether G is the elliptic form of a Monge–Ampère or σ₂ equation, whose policies
            need no shift onto G = 0.
        most: The most members that may result.
    """
    M, p, _, _ = variables(d)
    for term in sp.Add.make_args(operator):
        factor, core = term.as_coeff_Mul()
        if isinstance(core, sp.Max | sp.Min) and core.has(*M, *p) and len(core.args) <= most:
            sense = MAXIMUM if isinstance(core, sp.Max) == (factor > 0) else MINIMUM
            parts = (operator - term + factor * part for part in core.args)
            return Choice(
                sense, tuple(tree_of(part, d, is_shifted, most // len(core.args)) for part in parts)
            )
    return Member(_with_lagged_diffusion(operator, d), d, is_shifted)


def members_of(tree: Tree) -> Iterator[Member]:
    """The members of a tree, from left to right."""
    if isinstance(tree, Member):
        yield tree
    else:
        for part in tree.parts:
            yield from members_of(part)


def _without_guards(expr: sp.Expr, slopes: list[sp.Symbol]) -> sp.Expr:
    """The expression without the constant bounds that keep a power or a logarithm defined."""
    guards = {}
    for node in expr.atoms(sp.Pow, sp.log):
        is_whole_power = node.is_Pow and node.exp.is_integer and node.exp.is_positive
        for bound in () if is_whole_power else node.args[0].atoms(sp.Max):
            if len(varying := [part for part in bound.args if part.has(*slopes)]) == 1:
                guards[bound] = varying[0]
    return substitute(expr, guards)


def _without_edges(expr: sp.Expr, d: int) -> sp.Expr:
    """The expression, but NaN where a term such as √p₀ has a base ≤ 0, and an infinite drift."""
    M, p, _, _ = variables(d)
    for root in sorted(outermost([expr], sp.Pow), key=sp.default_sort_key):
        base, exponent = root.args
        is_steep = not (exponent.is_integer or (exponent - 1).is_nonnegative or base.is_nonnegative)
        if is_steep and base.has(*p) and not base.has(*M) and not expr.has(sp.Piecewise, Optimum):
            not_a_number = NonNegative(base - 1)  # SymPy's own NaN would swallow the whole term.
            expr = IfPositive(base, expr, not_a_number)
    return expr


def _with_lagged_diffusion(operator: sp.Expr, d: int) -> sp.Expr:
    """In a time step of A(p) : M + B, the operator with A read at the earlier gradient.

    That errs no more than the step does, and saves the drift ∂A/∂p : M, which is erratic wherever
    the gradient nearly vanishes.
    """
    M, p, _, _ = variables(d)
    slopes = {entry: derivative(operator, entry) for entry in pack(M)}
    diffusion = sp.Tuple(*slopes.values())
    if not operator.has(Rate) or diffusion.has(*M) or not diffusion.has(*p):
        return operator
    earlier = dict(zip(p, EARLIER_GRADIENT, strict=False))
    terms = [substitute(slope, earlier) * entry for entry, slope in slopes.items()]
    return sp.Add(substitute(operator, dict.fromkeys(slopes, sp.S.Zero)), *terms)
