"""``System``: several scalar problems that name each other's unknowns."""

from collections.abc import Iterator, Mapping

import sympy as sp

from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.equations.problem import Problem, require_bound, statement_of
from fnlsolve.errors import ProblemError, brief, suggestion
from fnlsolve.symbolic.aliases import Changes
from fnlsolve.symbolic.nodes import SlopeOf, Tabulated
from fnlsolve.symbolic.rewriting import outermost
from fnlsolve.symbolic.variables import PDESymbol, TimeSymbol


class System(Mapping[sp.Symbol, Problem]):
    """Equations that are coupled through each other's values. It maps each symbol to its Problem.

    Each Problem is written in M, p and u for its own unknown, and names the others by their
    symbols: in F, in obstacles and in boundary conditions. In F, ``sympy.Derivative(other, x[0])``
    is a component of another's gradient.

    Args:
        problems: For each unknown, its symbol and its Problem.

    Attributes:
        dimension: The d of all the problems.

    Raises:
        ProblemError: A key is no symbol of its own, a value is no Problem, the dimensions differ,
            or a symbol is neither an unknown nor a parameter.

    >>> a, b = sp.symbols("a b")
    >>> system = fnl.System(
    ...     {a: fnl.Problem(M.trace() + b - u, 0, 1), b: fnl.Problem(M.trace() + a - u, 0, 3)}
    ... )
    >>> solutions = fnl.solve(system, mesh)
    >>> round(solutions[a].at([0.5, 0.5]) + solutions["b"].at([0.5, 0.5]), 6)
    4.0
    """

    def __init__(self, problems: Mapping[sp.Symbol, Problem]) -> None:
        if not isinstance(problems, Mapping) or not problems:
            raise ProblemError("A System takes a dict from each unknown's symbol to its Problem.")
        self._problems = dict(problems)
        for symbol, problem in self._problems.items():
            if not isinstance(symbol, sp.Symbol) or isinstance(symbol, PDESymbol | TimeSymbol):
                raise ProblemError(f"An unknown must be a symbol of its own, not {brief(symbol)}.")
            if not isinstance(problem, Problem):
                kind = type(problem).__name__
                raise ProblemError(f"The equation of {symbol} must be a Problem, not a {kind}.")
        if len({str(symbol) for symbol in self}) < len(self):
            raise ProblemError("Two unknowns of the System have the same name.")
        for symbol, problem in self.items():
            try:
                require_bound(problem, self)
                _require_first_derivatives(problem)
                _require_explicit_data(problem, symbol)
            except ProblemError as error:
                raise ProblemError(f"In the problem of {symbol}: {error}") from None
            if both := [other for other in self if other in problem.parameters]:
                raise ProblemError(f"{both[0]} is an unknown, so it cannot be a parameter too.")
        dimensions = sorted({problem.dimension for problem in self.values()})
        if len(dimensions) > 1:
            raise ProblemError(f"The System mixes problems of dimensions {dimensions}.")
        (self.dimension,) = dimensions

    def with_parameters(self, values: Changes) -> "System":
        """Return a copy in which each problem that has one of these parameters has its new value.

        Args:
            values: The new values, by symbol or by name.

        Raises:
            ProblemError: No problem has such a parameter, or it cannot take the value.
        """
        names = {symbol: set(map(str, problem.parameters)) for symbol, problem in self.items()}
        known = sorted(set().union(*names.values()))
        if foreign := [key for key in values if str(key) not in known]:
            hint = suggestion(foreign[0], known)
            raise ProblemError(f"The System has no parameter {foreign[0]}.{hint}")
        return System(
            {
                symbol: problem.with_parameters(
                    {key: value for key, value in values.items() if str(key) in names[symbol]}
                )
                for symbol, problem in self.items()
            }
        )

    def __getitem__(self, symbol: sp.Symbol) -> Problem:
        return self._problems[symbol]

    def __iter__(self) -> Iterator[sp.Symbol]:
        return iter(self._problems)

    def __len__(self) -> int:
        return len(self._problems)

    def __repr__(self) -> str:
        return "\n".join(f"{symbol}: {problem}" for symbol, problem in self.items())


def _require_first_derivatives(problem: Problem) -> None:
    """Refuse the derivatives of other unknowns that are not supported."""
    statement = statement_of(problem)
    for slope in outermost([statement.residual], SlopeOf):
        if slope.axis is None:
            raise ProblemError(f"Second derivatives of {slope.parameter} are not supported.")
    for slope in outermost([each.expression for each in statement.conditions.values()], SlopeOf):
        if slope.parameter in statement.unbound:
            raise ProblemError(
                f"A boundary condition cannot have the gradient of {slope.parameter}."
            )


def _require_explicit_data(problem: Problem, own: sp.Symbol) -> None:
    """Refuse Dirichlet data that have their own unknown, at the same point."""
    for condition in statement_of(problem).conditions.values():
        elsewhere = {node: sp.Dummy() for node in outermost([condition.expression], Tabulated)}
        if isinstance(condition, Dirichlet) and condition.expression.xreplace(elsewhere).has(own):
            raise ProblemError(
                f"The Dirichlet data of {own} cannot have {own} itself. Solve the condition for it."
            )
