"""The slopes of parameters that stand inside a Derivative, as k does in (k u′)′.

A number has none. Each slope of a field becomes a parameter of its own, whose value is a UFL
expression in that field. So it is evaluated and taped as any other field is.
"""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import sympy as sp

from fnlsolve.equations.parameters import is_field
from fnlsolve.errors import ProblemError
from fnlsolve.symbolic.aliases import Coefficient, Parameters
from fnlsolve.symbolic.nodes import SlopeOf
from fnlsolve.symbolic.rewriting import outermost

# For each slope of a field, the parameter that stands for it.
Slopes: TypeAlias = Mapping[SlopeOf, sp.Symbol]
# The names of the kinds of UFL expression that can jump.
_JUMPING = "Conditional", "Grad", "Div", "Curl", "NablaGrad", "NablaDiv"


def slopes_of_fields(exprs: Iterable[sp.Expr], parameters: Parameters) -> Slopes:
    """A new symbol for each slope of a field in the expressions.

    Raises:
        ProblemError: A field is differentiated twice.
    """
    slopes = {}
    for node in outermost(exprs, SlopeOf):
        if is_field(parameters.get(node.parameter)):
            if node.axis is None:
                raise ProblemError(
                    f"The data of {node.parameter} have no second derivatives. Pass their first "
                    "derivative as a parameter of its own."
                )
            slopes[node] = sp.Dummy(f"{node.parameter}_x{node.axis}", real=True)
    return slopes


def slope_values(slopes: Slopes, given: Parameters) -> dict[sp.Symbol, Coefficient]:
    """The values of the slopes of the given fields, apart from slopes that are given too.

    Raises:
        ProblemError: Such a field is no continuous Function.
    """
    values = {}
    for node, symbol in slopes.items():
        if node.parameter not in given or symbol in given:
            continue
        field = given[node.parameter]
        if not is_field(field):
            values[symbol] = 0.0
        elif _is_continuous(field):
            values[symbol] = field.dx(node.axis)
        else:
            raise ProblemError(
                f"{node.parameter} is in the equation inside a Derivative, so it must be a number "
                "or a continuous Function. Interpolate it into a CG space, or pass its "
                "derivative as a parameter."
            )
    return values


def _is_continuous(field: Coefficient) -> bool:
    if type(field).__name__ in ("MultiIndex", "Label"):
        return True  # These parts of a UFL expression, such as the 0 in x[0], have no values.
    if hasattr(field, "function_space") and is_field(field):
        return bool(field.ufl_element().sobolev_space.name in ("H1", "H2"))
    if not getattr(field, "ufl_operands", True) and is_field(field):
        return type(field).__name__ == "SpatialCoordinate"  # A cell's size, say, jumps.
    is_smooth = hasattr(field, "ufl_operands") and type(field).__name__ not in _JUMPING
    return is_smooth and all(map(_is_continuous, field.ufl_operands))
