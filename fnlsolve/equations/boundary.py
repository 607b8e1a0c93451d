"""The kinds of boundary condition."""

from dataclasses import dataclass, field

import sympy as sp

from fnlsolve.equations.parameters import as_data
from fnlsolve.symbolic.aliases import Coefficient, Expression
from fnlsolve.symbolic.rewriting import scalar_expression
from fnlsolve.symbolic.variables import variables

# The outward normal of length 1.
NORMAL = sp.symbols("n:3", cls=sp.Dummy, real=True)


@dataclass(frozen=True, init=False, repr=False)
class Condition:
    """A boundary condition. Each subclass says what its expression means.

    Attributes:
        expression: The scalar expression that states the condition.
        data: If data were given in place of an expression, the parameter that stands for them.
    """

    expression: sp.Expr
    data: dict[sp.Symbol, Coefficient] = field(compare=False)

    def __init__(self, expression: Expression) -> None:
        kind = type(self).__name__
        given, data = as_data(kind.lower(), expression)
        if isinstance(given, sp.Eq) and type(self) is Oblique:
            given = given.lhs - given.rhs
        vars(self).update(expression=scalar_expression(f"the {kind} condition", given), data=data)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.expression})"


class Dirichlet(Condition):
    """The boundary condition u = g. Users write it as ``dirichlet=g``."""


class Neumann(Condition):
    """The boundary condition ∂u/∂n = g(u, x), with n the outward normal.

    Args:
        g: The normal derivative: an expression in u, x, t and parameters, or data.

    Raises:
        ProblemError: g is neither a supported scalar expression nor data.

    >>> problem = fnl.Problem(M.trace() - u, x[0], boundary=fnl.Neumann(0))
    """

    def __init__(self, g: Expression) -> None:
        super().__init__(g)


class Oblique(Condition):
    """The boundary condition B(∇u, u, x) = 0, where ∂B/∂p is not tangent to the boundary.

    Args:
        B: An expression in p, u, x, t and parameters, or a ``sympy.Eq`` of two. It must have p.

    Raises:
        ProblemError: B is not a supported scalar expression.

    >>> slanted = fnl.Oblique(p[0] + p[1] / 2 + u - 1)
    >>> problem = fnl.Problem(M.trace(), 1, {1: 0, 3: 0, 4: 0}, boundary={2: slanted})
    """

    def __init__(self, B: Expression) -> None:
        super().__init__(B)


class Transport(Condition):
    """The condition that ∇u maps the domain onto the convex set {p : b(p) ≤ 0}.

    Args:
        b: An expression in p and parameters that is negative inside the target set.

    Raises:
        ProblemError: b is not a supported scalar expression.

    >>> onto_disk = fnl.Transport(p.dot(p) - 1)
    >>> problem = fnl.Problem(M.det(), 1, boundary=onto_disk)
    """

    def __init__(self, b: Expression) -> None:
        super().__init__(b)


class Free(Condition):
    """No data: the equation itself holds on this part of the boundary.

    Diffusion across the part must vanish, and the drift must bring nothing in through it.

    >>> downstream = fnl.Problem(p[0] + u, 1, dirichlet={1: 0}, boundary=fnl.Free())
    """

    def __init__(self) -> None:
        super().__init__(0)

    def __repr__(self) -> str:
        return "Free()"


def as_equation(condition: Condition, d: int) -> sp.Expr:
    """Return the B with which a condition on the gradient reads B = 0, in d dimensions."""
    if isinstance(condition, Neumann):
        return variables(d).p.dot(NORMAL[:d]) - condition.expression
    return condition.expression
