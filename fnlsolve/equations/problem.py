"""A boundary value problem, checked as far as it can be without a mesh."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from types import MappingProxyType
from typing import Any, TypeAlias

import sympy as sp
from sympy.core.function import UndefinedFunction
from sympy.printing.latex import latex_escape

from fnlsolve.equations.boundary import NORMAL, Condition, Dirichlet, Free, Neumann, Transport
from fnlsolve.equations.continuity import (
    Differentiated,
    differentiated_switches,
    require_no_jump_in,
)
from fnlsolve.equations.controls import Optimum, with_private_controls
from fnlsolve.equations.masses import PointMass, with_point_masses
from fnlsolve.equations.parameters import as_data, checked_value, is_field
from fnlsolve.equations.places import Point, Region, check_place, place_of
from fnlsolve.equations.slopes import Slopes, slope_values, slopes_of_fields
from fnlsolve.equations.unknowns import MISPLACED, DefaultStart, Functional, conditions_of
from fnlsolve.errors import ProblemError, brief, known_options_only, require_choice, suggestion
from fnlsolve.symbolic.aliases import (
    Changes,
    Coefficient,
    Expression,
    Parameters,
)
from fnlsolve.symbolic.calculus import derivative, jacobian
from fnlsolve.symbolic.nodes import GridValue, IntegralOver, SlopeOf, Slot
from fnlsolve.symbolic.printing import as_written
from fnlsolve.symbolic.rewriting import (
    complete_squares,
    for_users,
    outermost,
    require_shallow,
    scalar_expression,
    substitute,
)
from fnlsolve.symbolic.taped_numbers import watch_taped_numbers
from fnlsolve.symbolic.variables import (
    TIME,
    TIME_DERIVATIVE,
    PDESymbol,
    TimeSymbol,
    pack,
    state_symbols,
    upper_indices,
    variables,
)

# The key of a condition on whatever part of the boundary has no other.
ELSEWHERE = None
# Where a condition holds: a boundary's tag or name, ELSEWHERE, or the place of Dirichlet data.
Part: TypeAlias = int | str | None | Point | Region
# A Part, or a tuple of them. A Mapping's key type is invariant, so this one must stay open.
PartKey: TypeAlias = Any
BoundaryValues: TypeAlias = Expression | Mapping[PartKey, Expression] | None
BoundaryConditions: TypeAlias = Condition | Mapping[PartKey, Condition] | None


@dataclass(frozen=True, eq=False)
class Statement:
    """The checked form of a Problem, which the rest of the package reads.

    Attributes:
        F: The left side.
        residual: F − rhs.
        rhs: The right side.
        manufactured: Whether the right side was derived from the exact solution.
        conditions: The condition on each part of the boundary, and on each region and point.
        constants: The symbols that are differentiated in x, or are in the exact solution. A
            parameter among them must be a number.
        slopes: The parameters that stand for the slopes of fields.
        differentiated: What stands inside a Derivative and may jump, for some parameters.
        unknowns: For each unknown constant, the expression that must vanish. The constant's start
            is among the parameters.
        unbound: The symbols that have no value. Only a System can give them a meaning.
        is_nonlocal: Whether the equation or a boundary condition has a value_at or an Integral.
    """

    F: sp.Expr
    residual: sp.Expr
    rhs: sp.Expr
    manufactured: bool
    conditions: Mapping[Part, Condition]
    constants: frozenset[sp.Symbol]
    slopes: Slopes
    differentiated: tuple[Differentiated, ...]
    unknowns: Mapping[sp.Symbol, sp.Expr]
    unbound: frozenset[sp.Symbol]
    is_nonlocal: bool


class Problem:
    """The equation F(D²u, ∇u, u, x) = rhs with its boundary conditions, for any mesh.

    Args:
        F: A scalar SymPy expression in the symbols of ``variables(d)`` and in parameters,
            or a ``sympy.Eq`` of two. It may read u elsewhere by ``value_at``, and name the other
            unknowns of a ``System``.
        rhs: The right side, which may hold the same symbols or be data. Derived from ``exact`` if
            that is given, and otherwise 0.
        dirichlet: The boundary values, as an expression or as data, or a dict of them. Its keys are
            boundary tags or names, ``Point``s, and regions, which are SymPy conditions in x.
        boundary: A ``Neumann``, ``Oblique``, ``Transport`` or ``Free``, or a dict of them.
        exact: The exact solution. It supplies Dirichlet values where no condition is given.
        branch: ``"convex"`` (the default) or ``"concave"``, for Monge–Ampère and σ₂.
        parameters: Maps symbols to numbers, Constants, Functions, Grids or NumPy arrays. A key may
            be an undefined ``sympy.Function``, whose data are then read where it is called.
        unknowns: Maps constants that are solved for to conditions in ``value_at`` and
            ``integral``: a ``sympy.Eq``, or what must vanish. A value in ``parameters`` is a start.

    Attributes:
        F: The left side, as a SymPy expression.
        exact: The exact solution, or None.
        branch: The branch that was asked for, or None.
        dimension: The d of the variables in which the equation is written.
        parameters: A read-only mapping from each parameter's symbol to its value.

    Raises:
        ProblemError: An argument is of the wrong kind, an expression has an unsupported part, F has
            no derivative of u, or a part has two conditions. A symbol without a value is refused
            when the problem is solved, since it may be an unknown of a System.

    >>> fnl.Problem(M.det(), rhs=1 + x[0] ** 2, dirichlet=0)
    Problem in 2D: M00*M11 - M01**2 = x0**2 + 1
      u = 0 on the boundary
    """

    F: sp.Expr
    exact: sp.Expr | None
    branch: str | None
    dimension: int
    parameters: Parameters
    _statement: Statement

    @known_options_only
    def __init__(
        self,
        F: Expression,
        rhs: Expression | None = None,
        dirichlet: BoundaryValues = None,
        *,
        boundary: BoundaryConditions = None,
        exact: Expression | None = None,
        branch: str | None = None,
        parameters: Parameters | None = None,
        unknowns: Mapping[sp.Symbol, Expression] | None = None,
    ) -> None:
        watch_taped_numbers()
        if isinstance(F, sp.Eq):
            if rhs is not None:
                raise ProblemError("F is an equation, so it has its right side. Leave out rhs.")
            F, rhs = F.args

        # The parameters include data given in place of an expression, and the unknowns' starts.
        rhs, data = as_data("rhs", rhs)
        conditions = _conditions(dirichlet, boundary)
        for condition in conditions.values():
            data |= condition.data
        values = _parameter_values(parameters) | _parameter_values(data)
        unknown_conditions = conditions_of({} if unknowns is None else unknowns)
        for symbol in unknown_conditions:
            values.setdefault(symbol, DefaultStart(-1 if symbol.is_nonpositive else 1))

        # Convert each expression.
        for side in (F, rhs):
            require_shallow(side)
        differentiated = (*differentiated_switches(F), *differentiated_switches(rhs))
        require_no_jump_in(
            differentiated, {s: v for s, v in values.items() if s not in unknown_conditions}
        )
        written = [side for side in (F, rhs) if isinstance(side, sp.Basic)]
        F = scalar_expression("F", with_point_masses(F))
        given_rhs = sp.S.Zero if rhs is None else scalar_expression("rhs", with_point_masses(rhs))
        exact = None if exact is None else scalar_expression("exact", exact)
        if branch is not None:
            require_choice("branch", branch, ("convex", "concave"))

        # Check that each expression has only the symbols that it may have.
        d = _dimension(F - given_rhs)
        x = variables(d).x
        known = [*state_symbols(d), *x, TIME, TIME_DERIVATIVE, *values]
        unbound = _unbound([F, given_rhs, *(c.expression for c in conditions.values())], known)
        _require_no_rates_of_others(written, known)
        for name, expr in (("F", F), ("rhs", given_rhs)):
            require_symbols(name, expr, [*known, *unbound])
        if exact is not None:
            require_symbols("exact", exact, [*x, TIME, *values])
            if outermost([exact], (Functional, IntegralOver)):
                raise ProblemError("exact cannot have a value_at, an integral or an Integral.")
            conditions.setdefault(ELSEWHERE, Dirichlet(exact))
        for part, condition in conditions.items():
            _check_condition(condition, d, [*values, *unbound])
            if isinstance(part, Point | Region):
                check_place(part, d)
        parts = [F, given_rhs, sp.S(exact or 0), *(c.expression for c in conditions.values())]
        _check_unknowns(unknown_conditions, parts, d, values)
        _check_positions(parts, d)

        # The slopes of fields become parameters. Any other slope is that of a number, and is zero.
        slopes = slopes_of_fields([F, given_rhs], values)
        values |= slope_values(slopes, values)
        F, given_rhs = substitute(F, slopes), substitute(given_rhs, slopes)
        constants = {node.parameter for node in outermost([F, given_rhs, *parts[2:]], SlopeOf)}
        if exact is not None:
            constants |= exact.free_symbols
        _require_numbers(constants, values)
        F, given_rhs = _without_slopes(F, unbound), _without_slopes(given_rhs, unbound)

        manufactured = rhs is None and exact is not None
        if manufactured and F.has(*unknown_conditions):
            raise ProblemError("exact cannot give the right side if F has unknowns. Give rhs too.")
        if manufactured:
            given_rhs = _manufactured(F, exact, d)

        # __setattr__ refuses every assignment.
        self.__dict__.update(
            F=F,
            exact=exact,
            branch=branch,
            dimension=d,
            parameters=MappingProxyType(values),
            _statement=Statement(
                F=F,
                residual=F - given_rhs,
                rhs=given_rhs,
                manufactured=manufactured,
                conditions=MappingProxyType(conditions),
                constants=frozenset(constants - unbound),
                slopes=slopes,
                differentiated=differentiated,
                unknowns=MappingProxyType(unknown_conditions),
                unbound=unbound,
                is_nonlocal=bool(outermost(parts, (Functional, IntegralOver))),
            ),
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Problem is immutable; see Problem.with_parameters.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("A Problem is immutable.")

    @cached_property
    def rhs(self) -> sp.Expr:
        """The right side, as given or as derived from the exact solution."""
        return for_users(self._statement.rhs).replace(
            PointMass, lambda *a: PointMass(*a).as_deltas()
        )

    def with_parameters(self, values: Changes) -> "Problem":
        """Return a copy of the problem with new values for some of its parameters.

        Args:
            values: The new values, by symbol or by name.

        Raises:
            ProblemError: The problem has no such parameter, or the parameter cannot take the value.
        """
        by_name = {symbol.name: symbol for symbol in self.parameters}
        changed = {}
        for key, value in values.items():
            symbol = key if key in self.parameters else by_name.get(str(key))
            if symbol is None:
                raise ProblemError(
                    f"The problem has no parameter {key}; it has {', '.join(by_name) or 'none'}."
                    + suggestion(key, by_name)
                )
            changed[symbol] = checked_value(symbol, value)
        affected = [
            each
            for each in self._statement.differentiated
            if each.inner.has(*changed.keys() - {TIME})
        ]
        require_no_jump_in(affected, {**self.parameters, **changed})
        changed = {**self.parameters, **changed, **slope_values(self._statement.slopes, changed)}
        _require_numbers(self._statement.constants, changed)
        _require_numbers(self._statement.unknowns, changed, "an unknown")
        copy = object.__new__(Problem)
        copy.__dict__.update(self.__dict__, parameters=MappingProxyType(changed))
        return copy

    def __repr__(self) -> str:
        rhs = "f" if self._statement.manufactured else brief(self._shown(self._statement.rhs))
        lines = [f"Problem in {self.dimension}D: {brief(self._shown(self.F), 200)} = {rhs}"]
        for part, condition in self._statement.conditions.items():
            shown = f"u = {condition.expression}" if isinstance(condition, Dirichlet) else condition
            lines.append(f"{brief(shown)} on {self._part_name(part)}")
        if self.exact is not None:
            gives = ", which gives f" if self._statement.manufactured else ""
            lines.append(f"exact solution {brief(self.exact)}{gives}")
        if self.branch:
            lines.append(f"{self.branch} branch")
        for symbol, value in self.parameters.items():
            if symbol in self._statement.unknowns:
                lines.append(f"{symbol} such that {brief(self._statement.unknowns[symbol])} = 0")
            else:
                lines.append(f"{symbol} = {_describe(value)}")
        return "\n  ".join(lines)

    def _repr_latex_(self) -> str:
        M = variables(self.dimension).M
        rhs = "f" if self._statement.manufactured else sp.latex(self._shown(self._statement.rhs))
        rows = [
            f"{sp.latex(self._shown(self.F))} &= {rhs}",
            f"F'(M) &= {sp.latex(jacobian(self._statement.residual, M))}",
        ]
        for part, condition in self._statement.conditions.items():
            where = latex_escape(self._part_name(part))
            rows.append(rf"{_latex_row(condition)} \quad \text{{on {where}}}")
        return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"

    def _shown(self, expr: sp.Expr) -> sp.Expr:
        return as_written(expr, self.dimension)

    def _part_name(self, part: Part) -> str:
        if isinstance(part, Point | Region):
            return str(part)
        if part is not ELSEWHERE:
            return f"boundary {part}"
        is_alone = not any(isinstance(other, int | str) for other in self._statement.conditions)
        return "the boundary" if is_alone else "the rest of the boundary"


def statement_of(problem: Problem) -> Statement:
    """Return the checked form of a problem, which is not part of its public interface."""
    return problem._statement


def with_replaced(
    problem: Problem, parts: Mapping[sp.Basic, sp.Basic], parameters: Parameters
) -> Problem:
    """Return a copy with parts of the equation replaced and parameters added, without checks."""
    statement, copy = problem._statement, object.__new__(Problem)
    vars(copy).update(
        vars(problem), parameters=MappingProxyType({**problem.parameters, **parameters})
    )
    if parts:
        F, rhs = (substitute(side, parts) for side in (problem.F, statement.rhs))
        vars(copy).update(F=F, _statement=replace(statement, F=F, residual=F - rhs, rhs=rhs))
    return copy


def rewritten(
    problem: Problem, F: sp.Expr, rhs: sp.Expr, conditions: Sequence[sp.Expr], fields: Parameters
) -> Problem:
    """Return a copy in which fields stand for the other unknowns and for u at other points.

    Args:
        problem: A problem of a System, or one with a value_at or an Integral.
        F: Its left side, written in the fields.
        rhs: Its right side, likewise.
        conditions: The expression of each of its conditions, likewise.
        fields: The Function of each field.
    """
    statement, slopes = problem._statement, slopes_of_fields([F, rhs], fields)
    F, rhs = substitute(F, slopes), substitute(rhs, slopes)
    pairs = zip(statement.conditions.items(), conditions, strict=True)
    local = {part: old if new == old.expression else type(old)(new) for (part, old), new in pairs}
    copy = with_replaced(problem, {}, {**fields, **slope_values(slopes, fields)})
    vars(copy).pop("rhs", None)
    vars(copy).update(
        F=F,
        _statement=replace(
            statement,
            F=F,
            residual=F - rhs,
            rhs=rhs,
            conditions=MappingProxyType(local),
            slopes={**statement.slopes, **slopes},
            unbound=frozenset(),
            is_nonlocal=False,
        ),
    )
    return copy


def require_bound(problem: Problem, others: Collection[sp.Symbol] = ()) -> None:
    """Raise ProblemError if the problem has a symbol that is no parameter, nor among the others."""
    statement = problem._statement
    named = [("F", statement.F), ("rhs", statement.rhs)]
    named += [
        (f"The {type(each).__name__} condition", each.expression)
        for each in statement.conditions.values()
    ]
    for name, expr in named if statement.unbound else ():
        require_symbols(name, sp.Tuple(*statement.unbound & expr.free_symbols), others)


def _unbound(exprs: Iterable[sp.Basic], known: Iterable[sp.Symbol]) -> frozenset[sp.Symbol]:
    """The plain symbols that are not known. One with a known name is a mistake, and is left out."""
    names, symbols = set(map(str, known)), sp.Tuple(*exprs).free_symbols - set(NORMAL)
    plain = (s for s in symbols if not isinstance(s, PDESymbol | TimeSymbol | Slot))
    return frozenset(symbol for symbol in plain if str(symbol) not in names)


def _require_no_rates_of_others(written: Iterable[sp.Basic], known: list[sp.Symbol]) -> None:
    """Refuse a Derivative in t of a symbol without a value. SymPy would take it to be 0."""
    for node in (node for side in written for node in side.atoms(sp.Derivative)):
        if TIME in node.variables and (others := sorted(map(str, _unbound([node.expr], known)))):
            raise ProblemError(
                f"F has an unknown symbol {others[0]}, in {brief(node)}. In a System, an equation "
                "can have the time derivative of its own u alone."
            )


def _without_slopes(expr: sp.Expr, unbound: Collection[sp.Symbol]) -> sp.Expr:
    of_numbers = (node for node in outermost([expr], SlopeOf) if node.parameter not in unbound)
    return substitute(expr, dict.fromkeys(of_numbers, 0))


def _require_numbers(
    constants: Collection[sp.Symbol], values: Parameters, role: str | None = None
) -> None:
    """Refuse a value that varies with x for any of these symbols. ``role`` says what they are."""
    for symbol in constants:
        if symbol not in values or not is_field(values[symbol]):
            continue
        if role:
            raise ProblemError(f"{symbol} is {role}, so its start must be a number.")
        raise ProblemError(
            f"{symbol} is in the exact solution or in a Derivative, so it must be a number. A "
            "Derivative in the equation can have a Function, if the Problem is made with that."
        )


def _check_positions(parts: list[sp.Expr], d: int) -> None:
    """Check that each parameter that is called on a position is given d coordinates."""
    for node in outermost(parts, GridValue):
        if node.data.is_Symbol and len(node.position) != d:
            raise ProblemError(f"{node.data} takes {d} coordinates, in {brief(node)}.")


def _check_unknowns(
    unknown_conditions: Mapping[sp.Symbol, sp.Expr],
    parts: list[sp.Expr],
    d: int,
    values: Parameters,
) -> None:
    """Check the unknown constants' conditions. ``parts`` are the problem's other expressions."""
    _, p, u, x = variables(d)
    if any(not functional.coordinates for functional in outermost(parts, Functional)):
        raise ProblemError(MISPLACED)
    _require_numbers(unknown_conditions, values, "an unknown")
    for symbol, condition in unknown_conditions.items():
        name = f"The condition of {symbol}"
        outside = substitute(condition, dict.fromkeys(condition.atoms(Functional), sp.Dummy()))
        for part in sorted(outside.free_symbols, key=str):
            if isinstance(part, PDESymbol) or is_field(values.get(part)):
                raise ProblemError(f"{name} can have {part} only inside value_at or integral.")
        for functional in condition.atoms(Functional):
            if not all(each.is_number for each in functional.coordinates):
                raise ProblemError(f"{name} needs a point whose coordinates are finite numbers.")
            require_symbols(name, functional.integrand, [*p, u, *x, *values])
            if functional.point and len(functional.point) != d:
                raise ProblemError(f"{name} needs a point with {d} coordinates.")
        require_symbols(name, condition, values)
        if not any(expr.has(symbol) for expr in [*parts, *unknown_conditions.values()]):
            raise ProblemError(f"Nothing fixes the unknown {symbol}: it is nowhere in the problem.")


def _manufactured(F: sp.Expr, exact: sp.Expr, d: int) -> sp.Expr:
    """The right side for which ``exact`` solves the equation."""
    controls = {symbol for node in F.atoms(Optimum) for symbol in node.bound_symbols}
    F = with_private_controls(F) if controls & exact.free_symbols else F
    state = state_of(exact, d) | {TIME_DERIVATIVE: derivative(exact, TIME)}
    return substitute(complete_squares(F, pack(variables(d).M)), state)


def state_of(function: sp.Expr, d: int) -> dict[sp.Symbol, sp.Expr]:
    """Return the expression that each entry of M, p and u takes when u is this function of x."""
    x = variables(d).x
    gradient = [derivative(function, coordinate) for coordinate in x]
    hessian = [derivative(gradient[i], x[j]) for i, j in upper_indices(d)]
    return dict(zip(state_symbols(d), [*hessian, *gradient, function], strict=True))


def require_symbols(name: str, expr: sp.Expr, allowed: Iterable[sp.Symbol]) -> None:
    """Raise ProblemError if the expression has a symbol that is not allowed.

    The message calls the expression ``name``, and gives the likeliest cause.
    """
    known = list(allowed)
    for symbol in sorted(expr.free_symbols - set(known), key=str):
        if isinstance(symbol, PDESymbol) and all(
            getattr(other, "dimension", 0) != symbol.dimension for other in known
        ):
            raise ProblemError(
                f"{name} has {symbol} from variables({symbol.dimension}), but the equation is "
                "of another dimension."
            )
        if isinstance(symbol, PDESymbol | TimeSymbol):
            raise ProblemError(f"{name} cannot depend on {symbol}.")
        if isinstance(symbol, Slot):
            raise ProblemError(
                f"The function {symbol} in {name} is not supported. If it stands for data, give "
                f"them with parameters={{{symbol}: ...}}, where the key is the sympy.Function."
            )
        if any(str(other) == str(symbol) for other in known):
            raise ProblemError(
                f"{name} has an unknown symbol {symbol}. It has the name of a known one, but was "
                "made separately or with other assumptions: use the same object in both places."
            )
        raise ProblemError(
            f"{name} has an unknown symbol {symbol}. Take M, p, u and x from "
            f"fnlsolve.variables(d), or give it a value with parameters={{{symbol}: ...}}."
        )


def _dimension(residual: sp.Expr) -> int:
    """The dimension of the equation's variables. Some derivative of u must be among them."""
    dimensions = {s.dimension for s in residual.free_symbols if isinstance(s, PDESymbol)}
    if len(dimensions) > 1:
        raise ProblemError(f"The equation mixes variables of dimensions {sorted(dimensions)}.")
    for d in dimensions:
        if residual.free_symbols & {*variables(d).M, *variables(d).p}:
            return d
    raise ProblemError(
        "F has no derivatives in x: it must depend on the Hessian M or the gradient p of "
        "fnlsolve.variables(d)."
    )


def _parameter_values(parameters: Parameters | None) -> dict[sp.Symbol, Coefficient]:
    """Check the user's parameters. A key that is an undefined function becomes a Slot."""
    if parameters is None:
        return {}
    if not isinstance(parameters, Mapping):
        raise ProblemError("parameters must be a dict from SymPy symbols to values.")
    parameters = {
        Slot(key.name) if isinstance(key, UndefinedFunction) else key: value
        for key, value in parameters.items()
    }
    for key in parameters:
        if not isinstance(key, sp.Symbol) or isinstance(key, PDESymbol) or key == TIME_DERIVATIVE:
            raise ProblemError(
                "The keys of parameters are SymPy symbols other than M, p, u, u_t and x, not "
                f"{key!r}."
            )
    return {symbol: checked_value(symbol, value) for symbol, value in parameters.items()}


def _conditions(dirichlet: BoundaryValues, boundary: BoundaryConditions) -> dict[Part, Condition]:
    """Merge the arguments ``dirichlet`` and ``boundary`` into one condition for each part."""
    conditions: dict[Part, Condition] = {}
    arguments = (("dirichlet", dirichlet, False), ("boundary", boundary, True))
    for name, given, takes_conditions in arguments:
        if given is None:
            continue
        for key, value in given.items() if isinstance(given, Mapping) else [(ELSEWHERE, given)]:
            if value is Free:
                raise ProblemError("Write Free() with its brackets.")
            if isinstance(value, Condition) != takes_conditions:
                raise ProblemError(
                    "Neumann, Oblique, Transport and Free go in boundary=, and boundary values go "
                    f"in dirichlet=; {name}= has {brief(value)}."
                )
            for part in map(_part, key if isinstance(key, tuple) else [key]):
                if isinstance(part, Point | Region) and takes_conditions:
                    raise ProblemError(
                        f"The keys of boundary= are tags and names. Only dirichlet= takes {part}."
                    )
                if part in conditions:
                    where = "The whole boundary" if part is ELSEWHERE else f"Boundary {part!r}"
                    raise ProblemError(f"{where} has two conditions; give each part one.")
                conditions[part] = value if isinstance(value, Condition) else Dirichlet(value)
    return conditions


def _part(key: object) -> Part:
    if place := place_of(key):
        return place
    if key is ELSEWHERE or key == "on_boundary":
        return ELSEWHERE
    if isinstance(key, str):
        return key
    if isinstance(key, Integral):
        return int(key)
    raise ProblemError(
        f"A boundary part is a tag or a name, not {key!r}. For a point, write fnlsolve.Point(...)."
    )


def _check_condition(condition: Condition, d: int, others: Collection[sp.Symbol]) -> None:
    """Check that a boundary condition has the symbols that its kind needs, and no others."""
    _, p, u, x = variables(d)
    kind = type(condition)
    name = f"The {kind.__name__} condition"
    by_kind = {Dirichlet: [*x], Free: [], Neumann: [u, *x, *NORMAL], Transport: [*p]}
    allowed = by_kind.get(kind, [*p, u, *x])
    require_symbols(name, condition.expression, [*allowed, TIME, *others])
    if p[0] in allowed and not condition.expression.has(*p):
        raise ProblemError(f"{name} must depend on p. For boundary values use dirichlet=.")


def _latex_row(condition: Condition) -> str:
    if isinstance(condition, Free):
        return r"&\text{no condition}"
    expr = sp.latex(condition.expression)
    left = {Dirichlet: "u", Neumann: r"\partial_n u"}.get(type(condition))
    return f"{left} &= {expr}" if left else f"{expr} &= 0"


def _describe(value: Coefficient) -> str:
    return f"{type(value).__name__} data" if is_field(value) else f"{float(value):g}"
