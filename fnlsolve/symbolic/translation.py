"""Translate SymPy to UFL, by giving the interpreter UFL's operations."""

from collections.abc import Callable, Mapping
from types import SimpleNamespace

import sympy as sp
import ufl

from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import Expression, Operand
from fnlsolve.symbolic.interpreter import Interpreter
from fnlsolve.symbolic.rewriting import tabulated_nodes


def _on_ufl(operation: Callable[..., Operand]) -> Callable[..., Operand]:
    """Wrap an operation so that it takes plain numbers as well as UFL expressions."""
    return lambda *operands: operation(*map(ufl.as_ufl, operands))


_OPERATIONS = {
    **{
        name: getattr(ufl, name)
        for name in "sqrt exp sin cos tan asin acos atan atan2 sinh cosh tanh erf sign".split()
    },
    **{name: getattr(ufl, name) for name in ("lt", "le", "eq", "ne")},
    "log": ufl.ln,
    # UFL makes the absolute value of an absolute value its own operand, in an endless loop.
    "abs": lambda a: a if isinstance(a, ufl.classes.Abs) else abs(a),
    "power": pow,
    "maximum": ufl.max_value,
    "minimum": ufl.min_value,
    "where": ufl.conditional,
    "both": ufl.And,
    "either": ufl.Or,
    "negate": ufl.Not,
    "number": ufl.as_ufl,
}
UFL = SimpleNamespace(**{name: _on_ufl(operation) for name, operation in _OPERATIONS.items()})


def to_ufl(expr: Expression, mapping: Mapping[sp.Basic, Operand]) -> ufl.core.expr.Expr:
    """Translate a SymPy scalar, column or matrix to UFL, sharing common subexpressions.

    Args:
        expr: The SymPy expression, or a number.
        mapping: Takes symbols to UFL expressions or numbers. A key may also be a matrix of symbols,
            such as M or x, with a UFL tensor as its value.

    Returns:
        A UFL scalar, vector or matrix.

    Raises:
        ProblemError: ``expr`` is not a SymPy expression, has a symbol that ``mapping`` lacks, or
            has a part that UFL cannot express, such as a sup, a Grid or a special function.

    >>> mesh = firedrake.UnitSquareMesh(2, 2)
    >>> integrand = fnl.to_ufl(x[0] * x[1], {x: firedrake.SpatialCoordinate(mesh)})
    >>> round(float(firedrake.assemble(integrand * firedrake.dx)), 12)
    0.25
    """
    try:
        expr = sp.sympify(expr, strict=True)
    except sp.SympifyError:
        raise ProblemError(f"to_ufl takes a SymPy expression, not {brief(repr(expr))}.") from None
    values = _by_symbol(mapping)
    is_matrix = isinstance(expr, sp.MatrixBase)
    for node in tabulated_nodes(expr if is_matrix else [expr]):
        if node not in values:
            raise ProblemError(
                f"UFL has no form for {brief(node)}. sup, inf, grids and special functions can "
                "stand in a Problem, where they are evaluated point by point."
            )
    run = Interpreter(UFL, values)
    if not is_matrix:
        return ufl.as_ufl(run(expr))
    if expr.cols == 1:
        return ufl.as_vector([run(entry) for entry in expr])
    return ufl.as_matrix([[run(entry) for entry in row] for row in expr.tolist()])


def _by_symbol(mapping: Mapping[sp.Basic, Operand]) -> dict[sp.Basic, Operand]:
    """Split each key that is a matrix of symbols into its entries."""
    values: dict[sp.Basic, Operand] = {}
    for key, value in mapping.items():
        value = ufl.as_ufl(float(value) if isinstance(value, sp.Basic) else value)
        if isinstance(key, sp.MatrixBase):
            for i in range(key.rows):
                for j in range(key.cols):
                    index = (i, j)[: len(value.ufl_shape)]
                    values.setdefault(key[i, j], value[index] if index else value)
        else:
            values[key] = value
    return values
