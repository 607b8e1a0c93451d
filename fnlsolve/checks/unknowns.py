"""Whether the conditions of the unknown constants hold."""

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import largest, total
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.parameters import is_field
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
RIPPLE = 0.02


def unmet_condition(inspection: Inspection) -> str | None:
    parameters = inspection.problem.parameters
    for symbol, condition in statement_of(inspection.problem).unknowns.items():
        stand_ins = {f: sp.Dummy(real=True) for f in outermost([condition], Functional)}
        measured = {s: _measured(inspection, f) for f, s in stand_ins.items()}
        measured |= {s: (v, abs(v)) for s, v in parameters.items() if not is_field(v)}
        expr = substitute(condition, stand_ins)
        off, *slopes = evaluate(
            [expr, *(derivative(expr, s) for s in measured)], {s: m[0] for s, m in measured.items()}
        )[:, 0]
        if not abs(off) <= UNMET * np.abs(slopes) @ [size for _, size in measured.values()]:
            return f"the condition of {symbol} is not met: {brief(condition)} is {off:.3g}, not 0"
    return None


def not_principal(inspection: Inspection) -> str | None:
    """The principal eigenfunction is the one that keeps its sign."""
    values = inspection.candidate.u.dat.data_ro
    ends = [largest(inspection.comm, sign * values) for sign in (1, -1)]
    if min(ends) > RIPPLE * max(ends):
        return (
            "U changes sign, so its eigenvalue is not the principal one. For another, give a start"
        )
    return None


def _measured(inspection: Inspection, f: Functional) -> tuple[float, float]:
    """Its value, and the size of its terms."""
    (_, p, u, _), rule, comm = variables(inspection.dimension), inspection.rule, inspection.comm
    exprs, parameters = [f.integrand, size_of(f.integrand, len(p))], inspection.problem.parameters
    values = {size: largest(comm, inspection.values[size]) for size in SIZES}
    if not f.point:
        values |= data_values(exprs, parameters, rule.space, rule.points) | inspection.state
        value, size = map(rule.integrate, evaluate_together(comm, exprs, values))
        return value, size
    values |= values_anywhere(exprs, parameters, inspection.spaces.mesh)(np.array([f.point]))
    for symbol, axis in [*zip(p, range(len(p)), strict=True), (u, None)]:
        if f.integrand.has(symbol):
            row = point_row(inspection.spaces.scalar, f.point, axis)
            values[symbol] = total(comm, row @ inspection.candidate.u.dat.data_ro)
    value, size = evaluate(exprs, values)[:, 0]
    return value, size
