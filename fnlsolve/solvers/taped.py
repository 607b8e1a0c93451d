"""A steady solve as one block on the tape of firedrake.adjoint.

Newton's steps are not taped. The block differentiates the discrete equations at their root, so a
tangent or an adjoint takes one linear solve.
"""

from typing import NoReturn

import firedrake as fd
import numpy as np
import sympy as sp
from pyadjoint import AdjFloat, Block, OverloadedType, get_working_tape

from fnlsolve.equations.parameters import is_field
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.interface import Adjoint, Jacobian, State
from fnlsolve.solvers.derivatives import require_smooth
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.results.solution import ByName, Solution
from fnlsolve.solvers.taped_inputs import Taped, as_derivative
from fnlsolve.symbolic.taped_numbers import taped_numbers_in_formulas

IN_A_FORMULA = (
    "An AdjFloat has been used in a SymPy formula, where the tape cannot follow it. Write a symbol "
    "in its place, and give the Problem parameters={symbol: number}. If that formula belongs to "
    "another problem, give this one a fresh AdjFloat."
)


def record_solve(
    solver: NonlinearSolver, problem: Problem, verified: VerifiedSolution, solution: Solution
) -> None:
    """Add a finished solve to the working tape.

    Args:
        solver: The solver that made it. The tape uses it to solve again and to differentiate.
        problem: The problem, whose parameters are the block's inputs.
        verified: The solver's result.
        solution: What the user gets. Its unknowns are replaced by numbers that are on the tape.
    """
    block = SolveBlock(solver, problem, verified)
    get_working_tape().add_block(block)
    unknowns = {symbol: AdjFloat(value) for symbol, value in solution.unknowns.items()}
    solution.unknowns = ByName(unknowns)
    for output in solution.u, solution.hessian, *unknowns.values():
        block.add_output(output.create_block_variable())


def _has_floats(problem: Problem) -> bool:
    """Whether a formula of the problem has a number that could have been a taped one."""
    statement = statement_of(problem)
    conditions = (condition.expression for condition in statement.conditions.values())
    return sp.Tuple(statement.residual, *conditions, *statement.unknowns.values()).has(sp.Float)


class SolveBlock(Block):
    """The pyadjoint block of one solve.

    Its inputs are the taped parameters, then the mesh, and then the taped numbers that a formula
    may have swallowed. It refuses a derivative by any but the first kind. Its outputs are U, the
    Hessian and the unknown constants. In each pass pyadjoint calls a ``prepare_`` method once,
    which does the work, and then a ``_component`` method for each output or input.
    """

    def __init__(
        self, solver: NonlinearSolver, problem: Problem, verified: VerifiedSolution
    ) -> None:
        super().__init__()
        self._solver, self._unknowns = solver, list(statement_of(problem).unknowns)
        inputs = {s: v for s, v in problem.parameters.items() if isinstance(v, OverloadedType)}
        self._symbols = [symbol for symbol in inputs if symbol not in self._unknowns]
        # A factor of zero leaves no Float behind.
        self._lost = [n for n in taped_numbers_in_formulas() if not n or _has_floats(problem)]
        for value in [*(inputs[s] for s in self._symbols), solver.spaces.mesh, *self._lost]:
            self.add_dependency(value)
        self._keep(verified)

    def __str__(self) -> str:
        return "fnlsolve.solve"

    def prepare_recompute_component(self, inputs: list[Taped], relevant: Taped) -> list[Taped]:
        """Solve with these inputs, starting from the last solution, and return all outputs."""
        if inputs[len(self._symbols) + 1 :] != self._lost:
            raise ProblemError(IN_A_FORMULA)
        problem = self._problem.with_parameters(dict(zip(self._symbols, inputs, strict=False)))
        self._keep(self._solver.solve(problem, None, self._solution.state, self._solution.context))
        values = [AdjFloat(self._problem.parameters[symbol]) for symbol in self._unknowns]
        return [*self._functions(self._solution.state), *values]

    def recompute_component(
        self, inputs: Taped, variable: Taped, idx: int, prepared: Taped
    ) -> Taped:
        """The new value of output number ``idx``."""
        return prepared[idx]

    def prepare_evaluate_tlm(
        self, inputs: Taped, tlm_inputs: Taped, relevant: Taped
    ) -> list[Taped]:
        """Solve the tangent linear equations, and return the changes of all outputs."""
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
        """The first-order change of output number ``idx``."""
        return prepared[idx]

    def prepare_evaluate_adj(self, inputs: Taped, adj_inputs: Taped, relevant: Taped) -> Adjoint:
        """Solve the adjoint equations, given the functional's derivatives by the outputs."""
        of_u, of_hessian, *of_unknowns = adj_inputs
        return self._linearised().adjoint(
            np.zeros(self._solver.spaces.owned) if of_u is None else of_u.dat.data_ro.copy(),
            None if of_hessian is None else of_hessian.dat.data_ro,
            [float(value or 0) for value in of_unknowns],
        )

    def evaluate_adj_component(
        self, inputs: Taped, adj_inputs: Taped, variable: Taped, idx: int, prepared: Taped = None
    ) -> Taped:
        """The functional's derivative by input number ``idx``, in the type that suits it."""
        value = inputs[idx]
        # Without markings pyadjoint asks for every input, the mesh too.
        if idx >= len(self._symbols) and not variable.is_control_dependent:
            return None
        symbol = self._symbol(idx, inputs)
        space = value.function_space() if is_field(value) else None
        result = prepared.gradient(symbol, space)
        return as_derivative(value, result) if space is None else result

    def prepare_evaluate_hessian(self, *args: Taped) -> NoReturn:
        """Raise a ProblemError, as second derivatives of a solve are not available."""
        raise ProblemError(
            "A solve has no second derivatives on the tape. Use a method such as BFGS."
        )

    def _keep(self, verified: VerifiedSolution) -> None:
        self._solution, self._problem = verified.discrete, verified.discrete.problem
        self._jacobian: Jacobian | None = None

    def _linearised(self) -> Jacobian:
        if self._jacobian is None:
            self._jacobian = self._solver.linearise(self._solution)
        return self._jacobian

    def _symbol(self, number: int, inputs: list[Taped]) -> sp.Symbol:
        """The parameter that is this input, after checking that there is a derivative by it."""
        if number == len(self._symbols):
            raise ProblemError("A solve has no derivative by its mesh on the tape.")
        if number > len(self._symbols):
            raise ProblemError(IN_A_FORMULA)
        symbol, value = self._symbols[number], inputs[number]
        if is_field(value) and value.function_space().mesh() is not self._solver.spaces.mesh:
            raise ProblemError(
                f"There is no derivative by {symbol}, which lives on another mesh. Interpolate it "
                "onto this one first."
            )
        require_smooth(self._problem, symbol)
        return symbol

    def _functions(self, state: State) -> list[fd.Function]:
        spaces = self._solver.spaces
        return [spaces.function_of(state.u), self._solver.scheme.hessian(state)]
