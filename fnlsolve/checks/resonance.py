"""Find a solution that is far larger than its data explain, as it is near resonance.

Under a maximum principle, the data bound the solution. Without one, the linearised problem may be
almost singular. U is then mostly its null vector, and the relative error of U grows with U itself.
The *gain* is the range of U over the size that the data alone would give it.

The data of a nonlinear equation are taken to be those of its linearisation at U.
"""

from collections.abc import Iterator, Sequence
from functools import cache

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import extent, largest
from fnlsolve.checks.conditions import BoundaryValues
from fnlsolve.checks.inspection import TOUCHING, Inspection
from fnlsolve.equations.boundary import Dirichlet, Free, as_equation
from fnlsolve.equations.problem import statement_of
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.data.values import at_nodes
from fnlsolve.symbolic.aliases import Parameters
from fnlsolve.symbolic.arrays.numeric import column_max_abs, evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import multiplicities, variables

# The gain is at most this, since data that are smaller still are lost in rounding.
GREATEST_GAIN = 1e16


def gain_of(inspection: Inspection) -> float:
    """The gain of a steady solution, or 0 if it has unknown constants or no term in u."""
    statement, u = statement_of(inspection.problem), variables(inspection.dimension).u
    conditions = (condition.expression for _, condition in inspection.conditions)
    # An eigenfunction is meant to be a null vector.
    if statement.unknowns or not sp.Tuple(inspection.written.residual, *conditions).has(u):
        return 0.0
    return joint_gain([inspection], [{}])


@np.errstate(all="ignore")
def joint_gain(inspections: Sequence[Inspection], linear_parts: Sequence[Parameters]) -> float:
    """The gain of one or more solutions together: 1 / Σ (size from the data / range).

    Args:
        inspections: That of each unknown.
        linear_parts: For each equation, Σⱼ (∂θ/∂Uⱼ) Uⱼ for each of its fields θ. A field stands
            for another unknown, or for u at other points. Only θ minus that sum counts as data.
    """
    explained_share = 0.0
    for inspection, own in zip(inspections, linear_parts, strict=True):
        data = _Data(inspection, own)
        size = data.of_equation() + sum(data.of_given_values()) + sum(data.of_gradient_conditions())
        variation = extent(inspection.comm, inspection.candidate.u.dat.data_ro)
        explained_share += size / variation if variation else np.inf
    return 1 / max(explained_share, 1 / GREATEST_GAIN)


class _Data:
    """The data of one equation's linearisation, each as the size that it would give U."""

    def __init__(self, inspection: Inspection, linear_parts: Parameters) -> None:
        self._inspection, self._comm = inspection, inspection.comm
        _, self._p, self._u, _ = variables(inspection.dimension)
        self._linear_parts = {
            _linear_symbol(field): values for field, values in linear_parts.items()
        }
        self._factors = {symbol: symbol for symbol in [*self._p, self._u]}
        self._factors |= {field: _linear_symbol(field) for field in linear_parts}

    def of_equation(self) -> float:
        """The mean size of the right side, divided by diffusion / L² + drift / L.

        L is the diameter. The right side is the derivative of F in the direction of the solution,
        minus F − f. For a linear equation that is f.
        """
        inspection, rule = self._inspection, self._inspection.rule
        written, diameter = inspection.written, inspection.spaces.diameter
        parts = data_values(list(self._linear_parts), self._linear_parts, rule.space, rule.points)
        lower_order, *drift = inspection.evaluate(
            [self._linear_part(written.residual), *written.by_p], parts
        )
        counts = np.array(multiplicities(inspection.dimension))
        second_order = (inspection.slopes * inspection.hessian.T) @ counts
        right_side, diffusion, speed = (
            rule.mean(np.nan_to_num(np.abs(values), posinf=0))
            for values in (
                second_order + lower_order - inspection.terms.residual,
                column_max_abs(inspection.slopes.T),
                np.linalg.norm(drift, axis=0),
            )
        )
        stiffness = diffusion / diameter**2 + speed / diameter
        return right_side / stiffness if stiffness else np.inf

    def of_given_values(self) -> Iterator[float]:
        """Yield the largest value that each Dirichlet condition and each obstacle gives U."""
        inspection, u = self._inspection, self._inspection.candidate.u.dat.data_ro
        for part, condition in [*inspection.conditions, *inspection.inspector.places]:
            if isinstance(condition, Dirichlet):
                coupled = self._linear_part(condition.expression)
                parameters = {**inspection.problem.parameters, **self._linear_parts}
                rest = u[part.nodes] - at_nodes(coupled, parameters, inspection.spaces, part.nodes)
                yield self._largest(rest)
        for gap in inspection.gaps:
            yield self._largest(u[gap <= TOUCHING * inspection.noise])

    def of_gradient_conditions(self) -> Iterator[float]:
        """For each condition B = 0, yield its right side divided by |∂B/∂u| + |∂B/∂p| / L."""
        inspection, boundary = self._inspection, BoundaryValues(self._inspection)
        for part, condition in inspection.inspector.boundary.on_gradient:
            if isinstance(condition, Free):
                continue
            B = as_equation(condition, inspection.dimension)
            exprs = [self._linear_part(B) - B, *(derivative(B, s) for s in [self._u, *self._p])]
            values = boundary.values(exprs, boundary.rows_of(part), self._linear_parts)
            right_side, by_u, *by_p = np.abs(evaluate_together(self._comm, exprs, values))
            stiffness = by_u + np.linalg.norm(by_p, axis=0) / inspection.spaces.diameter
            yield self._largest(right_side / stiffness)

    def _linear_part(self, expr: sp.Expr) -> sp.Expr:
        """The expression's derivative by p, u and the fields, in the direction of the solution."""
        return sp.Add(*(factor * derivative(expr, s) for s, factor in self._factors.items()))

    def _largest(self, values: np.ndarray) -> float:
        return max(largest(self._comm, np.nan_to_num(np.abs(values))), 0.0)


@cache
def _linear_symbol(field: sp.Symbol) -> sp.Symbol:
    """The symbol of a field's linear part. It is always the same, so that programs are shared."""
    return sp.Dummy(f"linear_{field.name}", real=True)
