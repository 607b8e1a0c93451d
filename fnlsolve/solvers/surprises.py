"""Warn when a converged solution is not, or not quite, of the problem that the user meant."""

import firedrake as fd
import numpy as np

from fnlsolve.discretisation.fields import data_values
from fnlsolve.discretisation.spaces import node_positions
from fnlsolve.discretisation.system import MixedSystem
from fnlsolve.errors import warn
from fnlsolve.parallel import largest, smallest, total, worst_place
from fnlsolve.symbolic.numeric import evaluate
from fnlsolve.symbolic.problem import Problem, state_of
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.variables import packed_identity, state_symbols, variables

# As shares of the terms of F and of the range of U. More than this is no small error.
INCOMPATIBLE = OVERSHOOT = 0.02


def warn_of_surprises(system: MixedSystem, problem: Problem, given_penalty: float) -> None:
    for text in (
        _other_branch(system, problem),
        _incompatibility(system),
        _overshoot(system),
        _large_penalty(system.penalty, given_penalty),
    ):
        if text:
            warn(text)


def _large_penalty(used: float, given: float) -> str | None:
    if used <= max(given, 1):
        return None
    return (
        f"Newton's method converged only with penalty={used:g}, which stiffens U and can cost much "
        "accuracy on a coarse mesh. Pass that penalty to fnlsolve.convergence to see the error."
    )


def _other_branch(system: MixedSystem, problem: Problem) -> str | None:
    equation = system.operator.equation
    if equation.structure is None or problem.exact is None:
        return None
    truth = state_of(problem.exact, equation.dimension)
    trace = equation.side * substitute(equation.structure.matrix.trace(), truth)
    # One point a cell is enough to tell the two sides apart.
    cells = fd.FunctionSpace(system.spaces.mesh, "DG", 0)
    values = data_values([trace], problem.parameters, cells, node_positions(cells))
    if total(system.comm, np.nan_to_num(np.sign(evaluate([trace], values)))) >= 0:
        return None
    return (
        "The exact solution is on the other branch than the solution that was found. Give the "
        f"Problem branch={'concave' if equation.side > 0 else 'convex'!r}."
    )


def _incompatibility(system: MixedSystem) -> str | None:
    equation = system.operator.equation
    if not equation.floating or equation.structure is not None:
        return None
    shift, hessian = float(system.operator.compatibility), system.split(system.get_state())[1]
    terms = np.abs(system.nodal_coefficients * hessian).sum(axis=1)
    if abs(shift) <= INCOMPATIBLE * system.mean(terms):
        return None
    return (
        f"The right side is not compatible with the boundary conditions, so {shift:.3g} was added "
        "to it; see Solution.compatibility_shift."
    )


def _overshoot(system: MixedSystem) -> str | None:
    """Where constants are super- or subsolutions, the boundary values bound the solution."""
    comm, equation, boundary = system.comm, system.operator.equation, system.boundary
    d, u = equation.dimension, system.split(system.get_state())[0]
    if boundary.on_gradient or not boundary.has_dirichlet or equation.operator.has(variables(d).u):
        return None
    allowed = OVERSHOOT * (largest(comm, u) - smallest(comm, u)) + 1e-8 * largest(comm, np.abs(u))
    orientation = np.sign(total(comm, system.nodal_coefficients @ packed_identity(d)))
    flat = system.operator.inputs([]) | dict.fromkeys(state_symbols(d), 0.0)
    (on_constants,) = orientation * evaluate([equation.attained()], flat)
    for side in (1, -1):
        excess = side * u - largest(comm, side * u[boundary.fixed])
        if largest(comm, excess) > allowed and largest(comm, side * on_constants) <= 0:
            where = worst_place(comm, excess, system.spaces.nodes)
            return (
                f"U is {largest(comm, excess):.2g} {'above' if side > 0 else 'below'} all its "
                f"boundary values at {where}, which the maximum principle forbids, so its error "
                "is at least that. The scheme is not monotone: smooth any jumps in the boundary "
                "data, and refine the mesh or use adapt."
            )
    return None
