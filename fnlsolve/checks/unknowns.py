"""Check the conditions that determine a problem's unknown constants, such as an eigenvalue."""

from typing import NamedTuple

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import largest, total
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.parameters import broken_assumption, is_field
from fnlsolve.equations.problem import statement_of
from fnlsolve.equations.structure.written import SIZES, size_of
from fnlsolve.equations.unknowns import Functional
from fnlsolve.errors import brief
from fnlsolve.mesh.data.fields import data_values, values_anywhere
from fnlsolve.mesh.points import point_row
from fnlsolve.symbolic.arrays.numeric import evaluate, evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import outermost, substitute
from fnlsolve.symbolic.variables import variables

# A condition may be off by this share of its terms.
UNMET = 1e-7
# A U of one sign may dip beyond zero by this share of its size.
UNDERSHOOT = 0.02


class _Quantity(NamedTuple):
    """A number in a condition, and the size of the terms that it is made of."""

    value: float
    size: float


def unmet_condition(inspection: Inspection) -> str | None:
    """The fault that the condition of an unknown constant, or its assumption, does not hold."""
    parameters = inspection.problem.parameters
    for symbol, condition in statement_of(inspection.problem).unknowns.items():
        if broken := broken_assumption(symbol, np.array(parameters[symbol])):
            return f"the unknown {symbol} {broken}"
        # With a symbol for each functional of u, the condition is a function of numbers alone.
        stand_ins = {f: sp.Dummy(real=True) for f in outermost([condition], Functional)}
        quantities = {s: _measured(inspection, f) for f, s in stand_ins.items()}
        quantities |= {s: _Quantity(v, abs(v)) for s, v in parameters.items() if not is_field(v)}
        expr = substitute(condition, stand_ins)
        values = {s: quantity.value for s, quantity in quantities.items()}
        sizes = [quantity.size for quantity in quantities.values()]
        off, *slopes = evaluate([expr, *(derivative(expr, s) for s in values)], values)[:, 0]
        if not abs(off) <= UNMET * np.abs(slopes) @ sizes:
            return f"the condition of {symbol} is not met: {brief(condition)} is {off:.3g}, not 0"
    return None


def not_principal(inspection: Inspection) -> str | None:
    """The fault that U changes sign, which the principal eigenfunction does not, or None."""
    values = inspection.candidate.u.dat.data_ro
    above, below = largest(inspection.comm, values), largest(inspection.comm, -values)
    if min(above, below) > UNDERSHOOT * max(above, below):
        return (
            "U changes sign, so its eigenvalue is not the principal one. For another, give a start"
        )
    return None


def _measured(inspection: Inspection, functional: Functional) -> _Quantity:
    """Evaluate an integral over the domain, or a value at a point, at the candidate."""
    rule, comm, parameters = inspection.rule, inspection.comm, inspection.problem.parameters
    _, p, u, _ = variables(inspection.dimension)
    integrand, point = functional.integrand, functional.point
    exprs = [integrand, size_of(integrand, inspection.dimension)]
    values = {size: largest(comm, inspection.values[size]) for size in SIZES}
    if not point:
        values |= data_values(exprs, parameters, rule.space, rule.points) | inspection.state
        return _Quantity(*map(rule.integrate, evaluate_together(comm, exprs, values)))
    values |= values_anywhere(exprs, parameters, inspection.spaces.mesh)(np.array([point]))
    for axis, symbol in [*enumerate(p), (None, u)]:
        if integrand.has(symbol):
            row = point_row(inspection.spaces.scalar, point, axis)
            values[symbol] = total(comm, row @ inspection.candidate.u.dat.data_ro)
    return _Quantity(*evaluate(exprs, values)[:, 0])
