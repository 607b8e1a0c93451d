"""Link the parameters of a solve that are UFL expressions to the tape of firedrake.adjoint.

Firedrake tapes the interpolation of an expression in Functions. It does not follow Constants, or
nonlinear expressions in numbers, so those get a block of our own.
"""

from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import sympy as sp
import ufl
from pyadjoint import AdjFloat, Block, OverloadedType, get_working_tape, stop_annotating
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from fnlsolve.backend.assembly import UFLExpression
from fnlsolve.equations.parameters import current_number, is_field
from fnlsolve.equations.problem import Problem
from fnlsolve.errors import ProblemError, warn
from fnlsolve.mesh.data.fields import snapshot

# pyadjoint's values and variables, which have no types of their own.
Taped: TypeAlias = Any


def with_taped_expressions(problem: Problem, mesh: fd.MeshGeometry) -> Problem:
    """The problem with a taped Function in place of each parameter that is a UFL expression."""
    changes = {}
    for symbol, value in problem.parameters.items():
        if not isinstance(value, ufl.core.expr.Expr) or isinstance(value, OverloadedType):
            continue
        if any(each.ufl_shape for each in extract_type(value, fd.Constant)):
            warn(f"The parameter {symbol} has a Constant that is no scalar, and that is not taped.")
        if is_field(value):
            home = ufl.domain.extract_unique_domain(value)
            stand_ins = {each: _taped_number(symbol, each, home) for each in _constants_in(value)}
            changes[symbol] = snapshot(symbol, ufl.replace(value, stand_ins))
        elif _constants_in(value) or extract_coefficients(value):
            changes[symbol] = _taped_number(symbol, value, mesh)
    return problem.with_parameters(changes)


def as_derivative(value: Taped, slope: float) -> Taped:
    """A derivative by a taped number, in the type that pyadjoint wants for that kind of number."""
    if isinstance(value, fd.Function):
        return fd.Cofunction(value.function_space().dual()).assign(slope)
    return np.array([slope]) if isinstance(value, fd.Constant) else AdjFloat(slope)


def _constants_in(expr: UFLExpression) -> list[fd.Constant]:
    constants = sorted(extract_type(expr, fd.Constant), key=lambda each: each.count())
    return [constant for constant in constants if not constant.ufl_shape]


def _taped_number(symbol: sp.Symbol, expr: UFLExpression, mesh: fd.MeshGeometry) -> fd.Function:
    """A Function in R with the value of an expression in numbers, which the tape follows."""
    block = _NumberBlock(expr, fd.FunctionSpace(mesh, "R", 0))
    get_working_tape().add_block(block)
    result = block.function_of(current_number(symbol, expr))
    block.add_output(result.create_block_variable())
    return result


class _NumberBlock(Block):
    """The pyadjoint block of an expression in Constants and in Functions in R."""

    def __init__(self, expr: UFLExpression, space: fd.FunctionSpace) -> None:
        super().__init__()
        self._expr, self._space = expr, space
        self._numbers = [*_constants_in(expr), *extract_coefficients(expr)]
        for number in self._numbers:
            self.add_dependency(number)

    def function_of(self, value: float) -> fd.Function:
        """A new Function in R with this value."""
        with stop_annotating():
            return fd.Function(self._space).assign(value)

    def recompute_component(self, inputs: Taped, variable: Taped, idx: int, _: Taped) -> Taped:
        """The value with these inputs."""
        return self.function_of(self._at(inputs))

    def evaluate_tlm_component(
        self, inputs: Taped, tlm_inputs: Taped, variable: Taped, idx: int, prepared: Taped = None
    ) -> Taped:
        """The first-order change of the value."""
        changes = ((n, change) for n, change in enumerate(tlm_inputs) if change is not None)
        return self.function_of(sum(self._at(inputs, n) * float(change) for n, change in changes))

    def evaluate_adj_component(
        self, inputs: Taped, adj_inputs: Taped, variable: Taped, idx: int, prepared: Taped = None
    ) -> Taped:
        """The functional's derivative by input number ``idx``."""
        return as_derivative(inputs[idx], self._at(inputs, idx) * adj_inputs[0].dat.data_ro.item())

    def evaluate_hessian_component(self, *args: Taped) -> None:
        """Raise a ProblemError, as the solve that follows has no second derivatives either."""
        raise ProblemError("A solve has no second derivatives on the tape.")

    def _at(self, inputs: Taped, by: int | None = None) -> float:
        """The value with these inputs, or its derivative ``by`` one of them."""
        stand_ins = [ufl.variable(fd.Constant(float(value))) for value in inputs]
        expr = ufl.replace(self._expr, dict(zip(self._numbers, stand_ins, strict=True)))
        return float(expr if by is None else expand_derivatives(ufl.diff(expr, stand_ins[by])))
