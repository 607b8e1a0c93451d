"""Refuse the derivative of an expression that jumps. SymPy would silently drop the jump's term.

An expression can jump only where one of its switches changes: a comparison, a sign, or the integer
part of something. Whether it does jump there is tested numerically, at random points.
"""

import numpy as np
import sympy as sp

from fnlsolve.equations.controls import Optimum
from fnlsolve.equations.grids.bodies import crossings
from fnlsolve.equations.masses import PointMass
from fnlsolve.equations.parameters import current_number, is_field
from fnlsolve.errors import ProblemError, brief
from fnlsolve.symbolic.aliases import Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.nodes import Slot
from fnlsolve.symbolic.rewriting import scalar_expression, substitute, transform
from fnlsolve.symbolic.special import switches_in
from fnlsolve.symbolic.variables import states_in

# The number of random pairs of points, of every size, between which a switch is looked for.
PAIRS = 20_000


def require_no_jump_differentiated(expr: object, parameters: Parameters) -> None:
    """Raise ProblemError if a Derivative in the user's expression is taken across a jump."""
    for node in expr.atoms(sp.Derivative) if isinstance(expr, sp.Basic | sp.MatrixBase) else ():
        inner = scalar_expression("A Derivative", node.expr)
        moving = {*node.variables, *states_in(inner)}
        for switch in switches_in(inner, moving):
            if _jumps(inner, switch, moving, parameters):
                raise ProblemError(
                    f"{brief(inner)} jumps where {brief(switch)} changes, so its Derivative has a "
                    "mass there, which the scheme cannot hold. Smooth the jump over a few cells, "
                    "as with tanh."
                )


def require_differentiable(expr: sp.Expr, symbol: sp.Symbol, parameters: Parameters) -> None:
    """Raise ProblemError unless the solution of expr = 0 can be differentiated by a parameter.

    The expression must not jump in the parameter itself, nor in M, p and u, which move with it. Nor
    may the parameter place a point mass, or be called on a position.
    """
    if isinstance(symbol, Slot):
        raise ProblemError(f"There is no derivative by {symbol}, which is called on a position.")
    for mass in expr.atoms(PointMass):
        if mass.has(symbol):
            raise ProblemError(f"There is no derivative by {symbol}, which places a point mass.")
    expr = substitute(expr, dict.fromkeys(expr.atoms(PointMass), 1))
    expr = transform(expr, lambda node: node.objective if isinstance(node, Optimum) else node)
    moving = {symbol, *states_in(expr)}
    others = {s: value for s, value in parameters.items() if s != symbol}
    for switch in switches_in(expr, moving):
        if _jumps(expr, switch, moving, others):
            raise ProblemError(
                f"There is no derivative by {symbol}: {brief(expr)} jumps where {brief(switch)} "
                "changes. Smooth the jump over a few cells, as with tanh."
            )


def _jumps(expr: sp.Expr, switch: sp.Basic, moving: set[sp.Symbol], parameters: Parameters) -> bool:
    """Whether the expression jumps where the switch changes, or no such place can be found."""
    # Draw pairs of points that differ only in the moving symbols. Half are of size about 1.
    random = np.random.default_rng(0)
    symbols = sorted(expr.free_symbols, key=str)
    sizes = 10 ** np.where(random.random(PAIRS) < 0.5, 0, random.uniform(-8, 8, PAIRS))
    first, second = random.uniform(-0.5, 1.5, (2, len(symbols), PAIRS)) * sizes
    second = np.where([[symbol in moving] for symbol in symbols], second, first)
    numbers = {s: current_number(s, v) for s, v in parameters.items() if not is_field(v)}
    slots = {s: lambda at: lambda axis: 1.0 for s in symbols if isinstance(s, Slot)}

    def at(part: sp.Basic, points: np.ndarray) -> np.ndarray:
        return evaluate([part], dict(zip(symbols, points.T, strict=True)) | numbers | slots)[0]

    # Between each pair on which the switch differs, find where it changes by bisection.
    crossed = at(switch, first.T) != at(switch, second.T)
    if not np.any(crossed):
        return True
    start, end = first.T[crossed], second.T[crossed]
    label = at(switch, start)
    inside = crossings(lambda points: np.abs(at(switch, points) - label) - 0.5, start, end, 60)
    # Across a jump the change stays as the two sides close in. Elsewhere it shrinks with them.
    near, far = (
        np.abs(at(expr, inside + share * (end - start)) - at(expr, inside - share * (end - start)))
        for share in (1e-12, 1e-7)
    )
    is_jump = (near > far / 2) & (near > 1e-9 * np.abs(at(expr, inside)))
    return bool(np.mean(is_jump) > 0.01)
