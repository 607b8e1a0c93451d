"""Find a solution that is far larger than its data explain, as it is near resonance.

Terms in u, or a drift into a well, can make the linearised problem almost singular. U is then
mostly its null vector, and the relative error of U grows with U itself.
The *gain* is the range of U over the size that the data alone would give it.

The data of a nonlinear equation are taken to be those of its linearisation at U.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import extent, largest, total
from fnlsolve.checks.conditions import BoundaryValues
from fnlsolve.checks.indicators import squared_phase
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
# The constant that is subtracted from U before its data are measured.
OFFSET = sp.Dummy("offset", real=True)

# Gives, from the nodal values of a direction V, Σⱼ (∂θ/∂Uⱼ) Vⱼ for each field θ of each equation. A
# field stands for another unknown, or for u at other points.
LinearParts: TypeAlias = Callable[[Sequence[np.ndarray]], Sequence[Parameters]]


class Resonance(NamedTuple):
    """The signs that a steady solution is near resonance.

    Attributes:
        gain: The range of U over the size that the data explain.
        is_oscillatory: Whether linear terms in the unknowns may reach an eigenvalue of the rest. A
            resonant part of U can then hide under the others, where the gain does not show it.
    """

    gain: float = 0.0
    is_oscillatory: bool = False


def resonance_of(inspection: Inspection, joint: Resonance) -> Resonance:
    """The stronger of one equation's own signs of resonance and its system's ``joint`` ones."""
    written, (_, p, u, _) = inspection.written, variables(inspection.dimension)
    conditions = sp.Tuple(*(condition.expression for _, condition in inspection.conditions))
    has_lower_order = written.residual.has(*p, u) or conditions.has(u)
    # An eigenfunction is meant to be a null vector.
    if statement_of(inspection.problem).unknowns or not has_lower_order:
        return joint
    own = joint_resonance([inspection], lambda _: [{}])
    return Resonance(max(own.gain, joint.gain), own.is_oscillatory or joint.is_oscillatory)


@np.errstate(all="ignore")
def joint_resonance(inspections: Sequence[Inspection], linear_parts: LinearParts) -> Resonance:
    """The signs of resonance that one or more equations show together."""
    of_constants = linear_parts([np.ones(each.spaces.owned) for each in inspections])
    is_oscillatory = any(map(_is_oscillatory, inspections, of_constants))
    return Resonance(_gain(inspections, linear_parts), is_oscillatory)


def _gain(inspections: Sequence[Inspection], linear_parts: LinearParts) -> float:
    """1 / Σ (size from the data / range), summed over the unknowns.

    A constant in U would count as data. So the gain is also taken without it, and the larger holds.
    """
    us = [inspection.candidate.u.dat.data_ro for inspection in inspections]
    ranges = [extent(each.comm, u) for each, u in zip(inspections, us, strict=True)]
    # What varies in a constant solution is only the solver's error.
    if any(size <= 1e3 * each.noise for size, each in zip(ranges, inspections, strict=True)):
        return 0.0
    shares = []
    # With zero Dirichlet data the two choices of offsets are the same, and one pass will do.
    for offsets in dict.fromkeys([(0.0,) * len(us), tuple(map(_offset, inspections))]):
        parts = linear_parts([u - offset for u, offset in zip(us, offsets, strict=True)])
        sizes = [_Data(*each).size() for each in zip(inspections, offsets, parts, strict=True)]
        shares.append(float(np.sum(np.divide(sizes, ranges))))
    return 1 / max(min(shares), 1 / GREATEST_GAIN)


def _is_oscillatory(inspection: Inspection, of_constants: Parameters) -> bool:
    """Whether F is linear in the values of the unknowns, and its ``squared_phase`` is above 1.

    ``of_constants`` says how each field changes if 1 is added to every unknown.
    """
    written, rule, u = inspection.written, inspection.rule, variables(inspection.dimension).u
    slopes = {field: derivative(written.residual, field) for field in of_constants}
    if sp.Tuple(written.by_u, *slopes.values()).has(u, *slopes):
        return False
    changes = {_linear_symbol(field): change for field, change in of_constants.items()}
    terms = [sp.Abs(s * _linear_symbol(field), evaluate=False) for field, s in slopes.items()]
    values = data_values(list(changes), changes, rule.space, rule.points)
    (coupling,) = inspection.evaluate([sp.Add(*terms)], values)
    return squared_phase(inspection, coupling) > 1


def _offset(inspection: Inspection) -> float:
    """The mean of the Dirichlet values of U, or if there are none the mean of U."""
    comm, u = inspection.comm, inspection.candidate.u.dat.data_ro
    given = u[inspection.inspector.boundary.fixed]
    count = total(comm, len(given))
    return total(comm, given) / count if count else inspection.rule.mean(inspection.u)


class _Data:
    """The data that the linearised problem has for V = U − offset, as sizes that they would give V.

    ``linear_parts`` is this equation's entry of ``LinearParts``.
    """

    def __init__(self, inspection: Inspection, offset: float, linear_parts: Parameters) -> None:
        self._inspection, self._comm = inspection, inspection.comm
        self._v = inspection.candidate.u.dat.data_ro - offset
        _, self._p, self._u, _ = variables(inspection.dimension)
        self._parameters = {_linear_symbol(field): part for field, part in linear_parts.items()}
        self._parameters[OFFSET] = offset
        # How far each symbol changes in the direction V.
        self._changes = {symbol: symbol for symbol in self._p} | {self._u: self._u - OFFSET}
        self._changes |= {field: _linear_symbol(field) for field in linear_parts}

    def size(self) -> float:
        """The sum of the sizes from the equation, the conditions and the obstacles."""
        # Values of both signs give a range of twice their size.
        return self._of_equation() + 2 * sum(self._of_given_values()) + sum(self._of_conditions())

    def _of_equation(self) -> float:
        """The mean of |right side| / (diffusion / L² + drift / L), where L is the diameter.

        The right side is the derivative of F in the direction V, minus F − f. For a linear equation
        with no offset, that is f.
        """
        inspection, rule = self._inspection, self._inspection.rule
        written, diameter = inspection.written, inspection.spaces.diameter
        values = data_values(list(self._parameters), self._parameters, rule.space, rule.points)
        lower_order, *drift = inspection.evaluate(
            [self._linear_part(written.residual), *written.by_p], values
        )
        counts = np.array(multiplicities(inspection.dimension))
        second_order = (inspection.slopes * inspection.hessian.T) @ counts
        right_side = second_order + lower_order - inspection.terms.residual
        diffusion, speed = column_max_abs(inspection.slopes.T), np.linalg.norm(drift, axis=0)
        sizes = np.abs(right_side) / (diffusion / diameter**2 + speed / diameter)
        return rule.mean(np.where(np.isnan(sizes), 0, sizes))

    def _of_given_values(self) -> Iterator[float]:
        """Yield the largest value that each Dirichlet condition and each obstacle gives V."""
        inspection = self._inspection
        parameters = {**inspection.problem.parameters, **self._parameters}
        for part, condition in [*inspection.conditions, *inspection.inspector.places]:
            if isinstance(condition, Dirichlet):
                coupled = self._linear_part(condition.expression)
                unknown = at_nodes(coupled, parameters, inspection.spaces, part.nodes)
                yield self._largest(self._v[part.nodes] - unknown)
        for gap in inspection.gaps:
            yield self._largest(self._v[gap <= TOUCHING * inspection.noise])

    def _of_conditions(self) -> Iterator[float]:
        """For each condition B = 0, yield its right side divided by |∂B/∂u| + |∂B/∂p| / L."""
        inspection, boundary = self._inspection, BoundaryValues(self._inspection)
        for part, condition in inspection.inspector.boundary.on_gradient:
            if isinstance(condition, Free):
                continue
            B = as_equation(condition, inspection.dimension)
            exprs = [self._linear_part(B) - B, *(derivative(B, s) for s in [self._u, *self._p])]
            values = boundary.values(exprs, boundary.rows_of(part), self._parameters)
            right_side, by_u, *by_p = np.abs(evaluate_together(self._comm, exprs, values))
            stiffness = by_u + np.linalg.norm(by_p, axis=0) / inspection.spaces.diameter
            yield self._largest(right_side / stiffness)

    def _linear_part(self, expr: sp.Expr) -> sp.Expr:
        """The expression's derivative by p, u and the fields, in the direction V."""
        return sp.Add(*(change * derivative(expr, s) for s, change in self._changes.items()))

    def _largest(self, values: np.ndarray) -> float:
        return max(largest(self._comm, np.nan_to_num(np.abs(values))), 0.0)


@cache
def _linear_symbol(field: sp.Symbol) -> sp.Symbol:
    """The symbol of a field's linear part. It is always the same, so that programs are shared."""
    return sp.Dummy(f"linear_{field.name}", real=True)
