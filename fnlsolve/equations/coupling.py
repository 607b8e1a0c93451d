"""Split coupled equations into ordinary scalar problems, and the terms that couple them.

A *term* is whatever makes an equation more than local and scalar: another unknown, u at another
point, an integral over jumps, or the best of the values that an impulse can reach. Each is replaced
by a symbol, its *field*. With the fields as parameters, every equation is an ordinary Problem.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache, partial
from typing import NamedTuple

import sympy as sp

from fnlsolve.equations.controls import Optimum
from fnlsolve.equations.parameters import is_field
from fnlsolve.equations.problem import Problem, require_bound, rewritten, state_of, statement_of
from fnlsolve.equations.system import System
from fnlsolve.equations.unknowns import Functional
from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import Coefficient
from fnlsolve.symbolic.nodes import IntegralOver, SlopeOf, Tabulated
from fnlsolve.symbolic.rewriting import outermost, substitute, transform
from fnlsolve.symbolic.variables import TIME, TIME_DERIVATIVE, variables

# The name of the only unknown of a Problem that is not in a System.
ALONE = sp.Dummy("u")
# If a control moves a point and also multiplies derivatives, u is read for so many of its values.
CONTROL_VALUES = 33


class Read(Tabulated):
    """Read(k, *point) is the value of unknown number k at a point. Read(k) is its value at x."""

    @property
    def unknown(self) -> int:
        """The number k."""
        return int(self.args[0])

    @property
    def point(self) -> tuple[sp.Expr, ...]:
        """The coordinates, or none for x itself."""
        return self.args[1:]


# What messages call the field of each kind of term.
_NAMES = {Read: "value_at", IntegralOver: "Integral", Optimum: "impulse"}


class Localised(NamedTuple):
    """One equation as an ordinary Problem.

    Attributes:
        problem: That Problem. Its parameters include the fields.
        terms: The term that each field stands for.
        samples: For each point that a control of the scalar problem moves, the fields that hold u
            there for evenly spaced values of the control.
    """

    problem: Problem
    terms: dict[sp.Symbol, sp.Expr]
    samples: list[list[sp.Symbol]]


class Equations(NamedTuple):
    """A System, or one Problem that reads u at other points, as a list.

    Attributes:
        symbols: The symbol of each unknown. A Problem by itself has only ``ALONE``.
        problems: The equation of each.
    """

    symbols: tuple[sp.Symbol, ...]
    problems: tuple[Problem, ...]

    @classmethod
    def of(cls, given: Problem | System) -> "Equations":
        """List what the user gave.

        Raises:
            ProblemError: A problem has unknown constants.
        """
        if isinstance(given, Problem):
            require_bound(given)
        problems = given if isinstance(given, System) else {ALONE: given}
        if names := [name for each in problems.values() for name in statement_of(each).unknowns]:
            raise ProblemError(
                f"The unknown constant {names[0]} is not supported in a System, or beside value_at "
                "or an Integral in F. Make it a parameter, and find it with scipy.optimize."
            )
        return cls(tuple(problems), tuple(problems.values()))

    @property
    def is_system(self) -> bool:
        """Whether the user gets a mapping of solutions."""
        return self.symbols != (ALONE,)

    def localised(self, number: int, field_of: Callable[[sp.Expr], Coefficient]) -> Localised:
        """One equation, with a field in place of each term.

        Args:
            number: The number of the equation.
            field_of: Gives the Function that will hold the values of a term.

        Raises:
            ProblemError: The equation has a kind of term that is not supported.
        """
        problem, terms = self.problems[number], dict[sp.Symbol, sp.Expr]()
        statement, d = statement_of(problem), problem.dimension
        rhs = self._with_exact(statement.rhs, d) if statement.manufactured else statement.rhs
        parts = [problem.F, rhs, *(each.expression for each in statement.conditions.values())]
        _require_numbers_in_values(parts, problem.parameters)
        local, samples = [], []
        for place, part in enumerate(parts):
            expr, own_terms, own_samples = _localised(part, self.symbols, number, d, place > 1)
            samples += own_samples
            local.append(expr)
            terms |= own_terms
        fields = {symbol: field_of(term) for symbol, term in terms.items()}
        return Localised(rewritten(problem, local[0], local[1], local[2:], fields), terms, samples)

    def _with_exact(self, rhs: sp.Expr, d: int) -> sp.Expr:
        """A right side that came from ``exact``, with the other unknowns' exact solutions in it."""
        replacements, (_, p, _, _) = {}, variables(d)
        for symbol, problem in zip(self.symbols, self.problems, strict=True):
            if not rhs.has(symbol):
                continue
            if problem.exact is None:
                raise ProblemError(
                    f"A right side can come from exact= only if {symbol} has an exact solution too."
                )
            numbers = {s: v for s, v in problem.parameters.items() if problem.exact.has(s)}
            exact = substitute(problem.exact, {s: float(v) for s, v in numbers.items()})
            replacements[symbol] = exact
            replacements |= {SlopeOf(symbol, k): state_of(exact, d)[p[k]] for k in range(d)}
        return substitute(rhs, replacements)


def data_of(term: sp.Expr) -> sp.Expr:
    """A term with each read, integral and optimum made opaque, for a look at its data in time."""
    unknown, function = sp.Dummy(), sp.Function("term")

    def rule(node: sp.Basic) -> sp.Basic:
        if not isinstance(node, Read | IntegralOver | Optimum):
            return node
        return function(unknown, *sp.flatten(node.args))

    return transform(term, rule)


def is_coupled(given: object) -> bool:
    """Whether it is a System, or a Problem that has ``value_at`` or an Integral in its equation."""
    return isinstance(given, System) or (
        isinstance(given, Problem) and statement_of(given).is_nonlocal
    )


@lru_cache(maxsize=256)
def _localised(
    expr: sp.Expr, symbols: tuple[sp.Symbol, ...], own: int, d: int, is_condition: bool
) -> tuple[sp.Expr, dict[sp.Symbol, sp.Expr], list[list[sp.Symbol]]]:
    """The expression with a field in place of each term, and its part of ``Localised``."""
    samples: list[list[sp.Expr]] = []
    M, p, u, _ = variables(d)
    as_own = {symbols[own]: u} | {SlopeOf(symbols[own], axis): p[axis] for axis in range(d)}
    numbers = {symbol: sp.Integer(k) for k, symbol in enumerate(symbols)} | {u: sp.Integer(own)}
    derivatives = [*M, *p, TIME_DERIVATIVE, SlopeOf]

    def rule(node: sp.Basic) -> sp.Basic:
        if isinstance(node, Functional):
            return _as_reads(node, numbers, derivatives, d)
        if isinstance(node, IntegralOver):
            return _without_local_factors(node, [*numbers, *derivatives])
        if isinstance(node, Optimum) and _moved_by(node.objective, node.bound_symbols):
            return _split_optimum(node, derivatives, samples)
        return node

    expr, terms = transform(substitute(expr, as_own), rule), {}
    at_x = {symbol: Read(number) for symbol, number in numbers.items()}

    def field(node: sp.Basic) -> sp.Symbol:
        term = substitute(node, at_x)
        _require_supported(term, derivatives)
        symbol = _field_of(term, str(node) if node.is_Symbol else _NAMES[type(node)], is_condition)
        terms[symbol] = term
        return symbol

    found = _terms_in(expr)
    expr = substitute(expr, {node: field(node) for node in found})
    expr = substitute(expr, {other: field(other) for other in symbols if expr.has(other)})
    return expr, terms, [[*map(field, each)] for each in samples if set(each) <= set(found)]


@cache
def _field_of(term: sp.Expr, name: str, is_condition: bool) -> sp.Symbol:
    """The symbol of a term. It is always the same, so that equal problems share their kernels.

    A term in a condition has another symbol than in F, since it means another kind of switch.
    """
    return sp.Dummy(name, real=True)


def _terms_in(expr: sp.Basic) -> list[sp.Expr]:
    """The outermost nodes that read other points."""
    terms = []
    for node in outermost([expr], (Read, IntegralOver, Optimum)):
        if isinstance(node, Optimum) and not _moved_by(node.objective, node.bound_symbols):
            terms += _terms_in(sp.Tuple(*node.args))
        else:
            terms.append(node)
    return terms


def _moved_by(expr: sp.Expr, controls: Sequence[sp.Symbol]) -> list[sp.Expr]:
    """The reads and the integrals in the expression that depend on these controls."""
    return [n for n in outermost([expr], (Read, IntegralOver)) if n.free_symbols & set(controls)]


def _as_reads(
    node: Functional, numbers: Mapping[sp.Symbol, sp.Integer], derivatives: list[sp.Basic], d: int
) -> sp.Expr:
    """``value_at(expr, point)`` as the expression at that point, with a Read for each unknown."""
    point = node.coordinates
    if len(point) != d:
        raise ProblemError(f"The point of {brief(node)} needs {d} coordinates.")
    if node.integrand.has(*derivatives):
        raise ProblemError(
            f"In an equation, value_at cannot read a derivative, as in {brief(node)}."
        )
    if sp.Tuple(*point).has(*numbers, *derivatives, Read):
        raise ProblemError(
            f"The point of value_at cannot depend on the solution, in {brief(node)}."
        )
    there = {symbol: Read(number, *point) for symbol, number in numbers.items()}
    return substitute(node.integrand, there | dict(zip(variables(d).x, point, strict=True)))


def _without_local_factors(node: IntegralOver, local: list[sp.Basic]) -> sp.Expr:
    """The integral as a sum of integrals, with each factor that is constant in it taken outside.

    So in ∫ (u(x + z) − u − z p) φ(z) dz, the terms in u and p stay with the scalar equation.
    """

    def spread(part: sp.Expr) -> list[sp.Expr]:
        if part.is_Add and part.has(Read, *local):
            return [piece for term in part.args for piece in spread(term)]
        sums = [f for f in sp.Mul.make_args(part) if f.is_Add and f.has(Read, *local)]
        return (
            [q for term in sums[0].args for q in spread(part / sums[0] * term)] if sums else [part]
        )

    total = sp.S.Zero
    for piece in spread(node.body):
        factors = sp.Mul.make_args(piece)
        inside = sp.Mul(*(f for f in factors if f.free_symbols & set(node.bound_symbols)))
        outside = sp.Mul(*(f for f in factors if not f.free_symbols & set(node.bound_symbols)))
        total += outside * IntegralOver(inside, *node.limits)
    return total


def _split_optimum(
    node: Optimum, derivatives: list[sp.Basic], samples: list[list[sp.Expr]]
) -> sp.Expr:
    """An optimum whose controls move a point, in a form that can be evaluated.

    If they do nothing else, as those of an impulse, the optimum is a term. Otherwise the scalar
    scheme must choose them, and gets what they move as a piecewise linear function of the control.
    The terms at the knots of each such function are appended to ``samples``.
    """
    controls = set(node.bound_symbols)
    parts = sp.Add.make_args(node.objective)
    chosen = sp.Add(*(part for part in parts if part.free_symbols & controls))
    rest = sp.Add(*(part for part in parts if not part.free_symbols & controls))
    if not chosen.has(*derivatives, IntegralOver, Optimum):
        return rest + Optimum(node.args[0], chosen, *node.limits)
    moved = {
        each: _interpolated(each, node, samples) for each in _moved_by(chosen, node.bound_symbols)
    }
    return Optimum(node.args[0], substitute(node.objective, moved), *node.limits)


def _interpolated(term: sp.Expr, optimum: Optimum, samples: list[list[sp.Expr]]) -> sp.Expr:
    """A term that one control moves, as a sum of hat functions of that control."""
    moving = [limit for limit in optimum.limits if limit[0] in term.free_symbols]
    if len(moving) > 1:
        raise ProblemError(
            "Two controls that move one point are not supported in a sup or inf that also has "
            "derivatives of u, or an Integral."
        )
    (control, low, high), last = moving[0], CONTROL_VALUES - 1
    place = last * (control - low) / (high - low)
    hat = partial(sp.Max, 0, evaluate=False)
    values = (low + (high - low) * sp.Rational(k, last) for k in range(CONTROL_VALUES))
    samples.append(knots := [substitute(term, {control: value}) for value in values])
    return sp.Add(*(hat(1 - sp.Abs(place - k, evaluate=False)) * t for k, t in enumerate(knots)))


def _require_supported(term: sp.Expr, derivatives: list[sp.Basic]) -> None:
    """Refuse an integral or an impulse whose inside cannot be evaluated point by point."""
    inside = sp.Tuple(*term.args)
    if inside.has(*derivatives):
        raise ProblemError(
            "Inside an Integral, derivatives of u are supported only as factors of its terms."
        )
    if outermost([inside], IntegralOver) or (_terms_in(inside) != outermost([inside], Read)):
        raise ProblemError(
            "An Integral cannot hold another, or a sup or inf over points. For several variables, "
            "give one Integral several limits."
        )
    if any(date.has(TIME) for date in inside.atoms(sp.Eq, sp.Ne)):
        raise ProblemError("A date, Eq(t, ...), must stand outside value_at, sup and Integral.")
    if isinstance(term, IntegralOver | Optimum) and sp.Tuple(*term.limits).has(Read):
        raise ProblemError("The limits of an Integral, sup or inf cannot depend on the solution.")


def _require_numbers_in_values(
    parts: Sequence[sp.Expr], parameters: Mapping[sp.Symbol, Coefficient]
) -> None:
    for node in outermost(parts, Functional):
        for symbol in sorted(node.integrand.free_symbols & parameters.keys(), key=str):
            if is_field(parameters[symbol]) and not any(
                each.has(symbol) for each in outermost([node.integrand], Tabulated)
            ):
                raise ProblemError(
                    f"value_at cannot read the data {symbol}. Make them a sympy.Function, and call "
                    "that on the point."
                )
