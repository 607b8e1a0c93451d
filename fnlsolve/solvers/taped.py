"""A steady solve as one block on the tape of firedrake.adjoint."""

from typing import Any, NoReturn, TypeAlias

import firedrake as fd
import numpy as np
import sympy as sp
import ufl
from pyadjoint import AdjFloat, Block, OverloadedType, get_working_tape

from fnlsolve.equations.parameters import is_field
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data.fields import snapshot
from fnlsolve.schemes.interface import Adjoint, Jacobian, State
from fnlsolve.solvers.derivatives import require_smooth
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.results.solution import ByName, Solution

# pyadjoint's values and variables, which have no types of their own.
Taped: TypeAlias = Any


def with_taped_expressions(problem: Problem) -> Problem:
    """A parameter that is a UFL expression becomes a Function, by Firedrake's own blocks."""
    changes = {}
    for symbol, value in problem.parameters.items():
        if isinstance(value, ufl.core.expr.Expr) and not isinstance(value, OverloadedType):
            if is_field(value):
                changes[symbol] = snapshot(symbol, value)
            elif parts := ufl.algorithms.extract_coefficients(value):
                changes[symbol] = fd.Function(parts[0].function_space()).assign(value)
            elif ufl.algorithms.extract_type(value, fd.Constant):
                raise ProblemError(
                    f"The parameter {symbol} is an expression in Constants, which cannot be taped. "
                    "Make each Constant a parameter."
                )
    return problem.with_parameters(changes)


def record(
    search: NonlinearSolver, problem: Problem, found: VerifiedSolution, solution: Solution
) -> None:
    block = SolveBlock(search, problem, found)
    get_working_tape().add_block(block)
    unknowns = {symbol: AdjFloat(value) for symbol, value in solution.unknowns.items()}
    solution.unknowns = ByName(unknowns)
    for output in solution.u, solution.hessian, *unknowns.values():
        block.add_output(output.create_block_variable())


class SolveBlock(Block):
    """Its inputs are parameters and then the mesh. Its outputs are U, H and the unknowns."""

    def __init__(self, search: NonlinearSolver, problem: Problem, found: VerifiedSolution) -> None:
        super().__init__()
        self._search, self._unknowns = search, list(statement_of(problem).unknowns)
        inputs = {s: v for s, v in problem.parameters.items() if isinstance(v, OverloadedType)}
        self._symbols = [symbol for symbol in inputs if symbol not in self._unknowns]
        for value in [*(inputs[symbol] for symbol in self._symbols), search.spaces.mesh]:
            self.add_dependency(value)
        self._keep(found)

    def __str__(self) -> str:
        return "fnlsolve.solve"

    def prepare_recompute_component(self, inputs: list[Taped], relevant: Taped) -> list[Taped]:
        problem = self._problem.with_parameters(dict(zip(self._symbols, inputs, strict=False)))
        self._keep(self._search.solve(problem, None, self._solution.state, self._solution.context))
        values = [AdjFloat(self._problem.parameters[symbol]) for symbol in self._unknowns]
        return [*self._functions(self._solution.state), *values]

    def recompute_component(
        self, inputs: Taped, variable: Taped, idx: int, prepared: Taped
    ) -> Taped:
        return prepared[idx]

    def prepare_evaluate_tlm(
        self, inputs: Taped, tlm_inputs: Taped, relevant: Taped
    ) -> list[Taped]:
        changes = {
            self._symbol(number, inputs): change if is_field(inputs[number]) else float(change)
            for number, change in enumerate(tlm_inputs)
            if change is not None
        }
        state = self._linearised().tangent(changes)
        assert state.constants is not None
        return [*self._functions(state), *map(AdjFloat, state.constants)]

    def evaluate_tlm_component(
        self, inputs: Taped, tlm_inputs: Taped, variable: Taped, idx: int, prepared: Taped = None
    ) -> Taped:
        return prepared[idx]

    def prepare_evaluate_adj(self, inputs: Taped, adj_inputs: Taped, relevant: Taped) -> Adjoint:
        of_u, of_hessian, *of_unknowns = adj_inputs
        return self._linearised().adjoint(
            np.zeros(self._search.spaces.owned) if of_u is None else of_u.dat.data_ro.copy(),
            None if of_hessian is None else of_hessian.dat.data_ro,
            [float(value or 0) for value in of_unknowns],
        )

    def evaluate_adj_component(
        self, inputs: Taped, adj_inputs: Taped, variable: Taped, idx: int, prepared: Taped = None
    ) -> Taped:
        value = inputs[idx]
        # Without markings pyadjoint asks for every input, the mesh too.
        if idx == len(self._symbols) and not variable.is_control_dependent:
            return None
        symbol, space = (
            self._symbol(idx, inputs),
            value.function_space() if is_field(value) else None,
        )
        result = prepared.gradient(symbol, space)
        if space is not None:
            return result
        if isinstance(value, fd.Function):
            return fd.Cofunction(value.function_space().dual()).assign(result)
        return np.array([result]) if isinstance(value, fd.Constant) else AdjFloat(result)

    def prepare_evaluate_hessian(self, *args: Taped) -> NoReturn:
        raise ProblemError(
            "A solve has no second derivatives on the tape. Use a method such as BFGS."
        )

    def _keep(self, found: VerifiedSolution) -> None:
        self._solution, self._problem = found.discrete, found.discrete.problem
        self._jacobian: Jacobian | None = None

    def _linearised(self) -> Jacobian:
        if self._jacobian is None:
            self._jacobian = self._search.linearise(self._solution)
        return self._jacobian

    def _symbol(self, number: int, inputs: list[Taped]) -> sp.Symbol:
        if number == len(self._symbols):
            raise ProblemError("A solve has no derivative by its mesh on the tape.")
        symbol, value = self._symbols[number], inputs[number]
        if is_field(value) and value.function_space().mesh() is not self._search.spaces.mesh:
            raise ProblemError(
                f"There is no derivative by {symbol}, which lives on another mesh. Interpolate it "
                "onto this one first."
            )
        require_smooth(self._problem, symbol)
        return symbol

    def _functions(self, state: State) -> list[fd.Function]:
        spaces = self._search.spaces
        return [spaces.function_of(state.u), self._search.scheme.hessian(state)]
