"""``forms``: the mixed system of Lakkis and Pryer in plain UFL.

Find U and a symmetric matrix field H, with entries in the space of U, such that

    (F(H, ∇U, U, x) − f, Ψ) = 0                          for all Ψ,
    (H, Φ) + (∇U, div Φ) − ⟨∇U, Φ n⟩ = 0                 for all Φ.

The second equation defines the finite element Hessian. ``solve`` has the same equations in a faster
form, and shares no forms with this module.
"""

from collections.abc import Callable
from typing import NamedTuple

import firedrake as fd
import sympy as sp
from firedrake import div, dot, grad, inner

from fnlsolve.backend.assembly import UFLExpression
from fnlsolve.backend.tape import off_tape
from fnlsolve.equations.boundary import NORMAL, Dirichlet, Free, as_equation
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.errors import known_options_only
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.schemes.interface import Start
from fnlsolve.solvers.nonlinear import NonlinearSolver, frozen_problem
from fnlsolve.solvers.plain_data import (
    dirichlet_conditions,
    in_closed_form,
    require_plain,
    ufl_parameters,
)
from fnlsolve.solvers.settings import Settings, require_problem
from fnlsolve.symbolic.calculus import derivative, packed_jacobian
from fnlsolve.symbolic.rewriting import complete_squares
from fnlsolve.symbolic.translation import to_ufl
from fnlsolve.symbolic.variables import pack, unpack, variables


class MixedForms(NamedTuple):
    """The mixed system of one problem on one mesh, as ``forms`` returns it.

    Attributes:
        residual: The sum of both equations, tested with (Ψ, Φ).
        jacobian: Its derivative by (U, H), written with the F′ that SymPy derived.
        bcs: The Dirichlet conditions on U.
        unknown: The Function (U, H) that both forms read. It holds the default start.
    """

    residual: fd.Form
    jacobian: fd.Form
    bcs: list[fd.DirichletBC]
    unknown: fd.Function


@known_options_only
@off_tape
def forms(problem: Problem, mesh: fd.MeshGeometry, *, degree: int = 2) -> MixedForms:
    """Return the paper's mixed system as UFL forms, to solve or to couple as you like.

    F is taken as written, with no reformulation, stabilisation or checks. A parameter that is a
    Constant or a Function is not copied, so the forms follow its later values.

    Args:
        problem: A steady problem.
        mesh: A Firedrake mesh of the problem's dimension.
        degree: The degree of the Lagrange elements for U and for H.

    Returns:
        The ``residual``, the ``jacobian``, the ``bcs``, and the ``unknown`` (U, H).

    Raises:
        ProblemError: The input is wrong, or has a part that UFL cannot state.

    >>> system = fnl.forms(problem, mesh)
    >>> _ = firedrake.solve(system.residual == 0, system.unknown, system.bcs, J=system.jacobian)
    >>> U, H = system.unknown.subfunctions
    >>> bool(firedrake.errornorm(U, solution.u) < 1e-5)
    True
    """
    require_problem(problem, mesh)
    require_plain(problem)
    solver = NonlinearSolver(problem, mesh, Settings(degree=degree, method="fnfem"))
    V, rule, n = solver.spaces.scalar, solver.spaces.quadrature, fd.FacetNormal(mesh)
    space = V * fd.TensorFunctionSpace(mesh, V.ufl_element(), symmetry=True)
    unknown = fd.Function(space, name="(U, H)")
    (U, H), (dU, dH) = fd.split(unknown), fd.TrialFunctions(space)
    psi, Phi = fd.TestFunctions(space)

    # F − f and its derivatives, from SymPy.
    M, p, u, x = variables(problem.dimension)
    symbols = {M: H, p: grad(U), u: U, x: fd.SpatialCoordinate(mesh)}
    symbols |= ufl_parameters(problem, solver.boundary) | dict(zip(NORMAL, n, strict=False))

    def ufl(expr: sp.Expr) -> UFLExpression:
        return to_ufl(in_closed_form(expr), symbols)

    F = complete_squares(statement_of(problem).residual, pack(M))
    by_M = fd.as_matrix(unpack([ufl(entry) for entry in packed_jacobian(F, M)]))
    by_p, by_u = fd.as_vector([ufl(derivative(F, entry)) for entry in p]), ufl(derivative(F, u))

    def hessian(U: UFLExpression, H: UFLExpression) -> fd.Form:
        return (inner(H, Phi) + dot(grad(U), div(Phi))) * rule.dx - dot(grad(U), Phi * n) * rule.ds

    residual = ufl(F) * psi * rule.dx + hessian(U, H)
    jacobian = (inner(by_M, dH) + dot(by_p, grad(dU)) + by_u * dU) * psi * rule.dx + hessian(dU, dH)
    for term in _gradient_conditions(solver.boundary, ufl, dot(n, by_M * n), psi):
        residual, jacobian = residual + term, jacobian + fd.derivative(term, unknown)

    start = next(solver.scheme.strategies(frozen_problem(problem), Start())).start
    assert start is not None
    first_u, first_hessian = unknown.subfunctions
    first_u.dat.data_wo[:] = start.state.u
    first_hessian.interpolate(solver.scheme.hessian(start.state))
    bcs = dirichlet_conditions(problem, solver.boundary, space.sub(0), ufl)
    return MixedForms(residual, jacobian, bcs, unknown)


def _gradient_conditions(
    boundary: Boundary,
    ufl: Callable[[sp.Expr], UFLExpression],
    across: UFLExpression,
    psi: UFLExpression,
) -> list[fd.Form]:
    """For each condition B(∇U, U, x) = 0, the term −⟨w B, Ψ⟩ with w ∂B/∂p · n = n · F′n.

    The definition of H has a boundary term with ∂U/∂n. Where B is linear, adding this term to the
    first equation replaces that slope by the one that the condition gives. ``across`` is n · F′n.
    """
    d, terms = boundary.spaces.dimension, []
    for part, condition in boundary.on_gradient:
        if not isinstance(condition, Dirichlet | Free):
            B = as_equation(condition, d)
            slope = sp.Matrix([derivative(B, entry) for entry in variables(d).p]).dot(NORMAL[:d])
            terms.append(-part.integral(across / ufl(slope) * ufl(B) * psi))
    return terms
