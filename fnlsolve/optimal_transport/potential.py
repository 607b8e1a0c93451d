"""The Monge–Ampère equation for Brenier's potential, whose gradient is the optimal map.

The equation is g(∇u) det D²u = c f, where ∇u maps a convex set onto the support of g. Newton's
method needs a good start, which comes from blurred densities on coarser meshes.
"""

import math
import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import firedrake as fd
import sympy as sp

from fnlsolve.backend.progress import report
from fnlsolve.equations.boundary import NORMAL, Condition, Neumann, Transport
from fnlsolve.equations.grids.bodies import ConvexBody
from fnlsolve.equations.problem import Problem
from fnlsolve.optimal_transport.continuation import Stage, sharpened
from fnlsolve.optimal_transport.densities import Blurrable
from fnlsolve.optimal_transport.hull_meshes import mesh_of
from fnlsolve.schemes.interface import State
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.variables import variables

# A density that the mesh cannot resolve is blurred by this share of the distance between nodes.
BLUR = 0.7
# The coarsest mesh has at least this many cells along a side, by dimension.
COARSEST = {1: 32, 2: 12, 3: 6}

_F, _G, _DISTANCE = sp.Symbol("f"), sp.Function("g"), sp.Function("distance_to_target")


class Potential(NamedTuple):
    """A solution of the Monge–Ampère equation.

    Attributes:
        verified: The potential u.
        is_unblurred: Whether the mesh resolves both densities, so that neither stayed blurred.
    """

    verified: VerifiedSolution
    is_unblurred: bool


def blur_for(spacing: float, settings: Settings) -> float:
    """The width of the blur that lets cells of this size resolve any density."""
    return BLUR * spacing / settings.degree


def solve_potential(
    mesh: fd.MeshGeometry,
    domain: ConvexBody,
    f: Blurrable,
    g: Blurrable,
    onto: ConvexBody,
    spacing: float,
    settings: Settings,
    floor: float,
) -> Potential:
    """Solve for the convex u whose gradient carries the density f to the density g.

    Args:
        mesh: A mesh of the domain.
        domain: The convex set on which f lives.
        f: The density that is moved.
        g: The density that it becomes.
        onto: The convex set on which g lives.
        spacing: The size of the mesh's cells.
        settings: The options of the solver.
        floor: The share of each mass to spread evenly over its set.

    Raises:
        ConvergenceError: The solve on the given mesh failed.
    """
    d = len(domain.box)
    # A length on the domain becomes this many times as long on the target.
    scale = (onto.volume / domain.volume) ** (1 / d)
    equation = _monge_ampere(domain, g, onto)

    @lru_cache(maxsize=2)
    def blurred(f_blur: float, g_blur: float) -> Problem:
        densities = {"f": f.grid(f_blur, floor)}
        if not g.is_constant:
            densities["g"] = g.grid(scale * g_blur, floor)
        return equation.with_parameters(densities)

    solver, start = NonlinearSolver(equation, mesh, settings, repeated=True), None
    if settings.initial_guess is None:
        is_uniform = f.is_constant and g.is_constant
        start = _rough_start(
            solver, equation, lambda blur: blurred(blur, blur), domain, spacing, is_uniform
        )
    blur = blur_for(spacing, settings)
    f_blur = 0 if f.is_resolved(blur) else blur / 2
    g_blur = 0 if g.is_resolved(scale * blur) else blur
    verified = solver.solve(blurred(f_blur, g_blur), settings.initial_guess, start)
    return Potential(verified, is_unblurred=not (f_blur or g_blur))


def _rough_start(
    solver: NonlinearSolver,
    equation: Problem,
    problem_at: Callable[[float], Problem],
    domain: ConvexBody,
    spacing: float,
    is_uniform: bool,
) -> State | None:
    """A start for the solver, by continuation in the blur on ever finer meshes.

    Each mesh reduces the blur as far as its cells resolve. Uniform densities, or a mesh that is
    coarse already, need no coarser one. The result is None if no stage converged.
    """
    d, settings, comm = len(domain.box), solver.settings, solver.spaces.comm
    size, blur = domain.volume ** (1 / d), blur_for(spacing, settings)
    levels = 0 if is_uniform else max(int(math.log2(size / spacing / COARSEST[d])), 0)
    reached = Stage(size, None)
    if not levels:
        return sharpened(solver, problem_at, reached, min(blur, size / 2)).state

    def transferred(stage: Stage, source: NonlinearSolver, target: NonlinearSolver) -> Stage:
        if stage.state is None:
            return stage
        state = target.transfer(problem_at(stage.blur), stage.state, source.spaces)
        return Stage(stage.blur, state)

    previous = solver
    for level in range(levels, 0, -1):
        report(comm, f"Solving roughly, on cells {2**level} times as wide.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            coarse = NonlinearSolver(equation, mesh_of(domain, spacing * 2**level, comm), settings)
        reached = transferred(reached, previous, coarse)
        reached = sharpened(coarse, problem_at, reached, min(blur * 2**level, size / 2))
        previous = coarse
    return transferred(reached, previous, solver).state


def _monge_ampere(domain: ConvexBody, g: Blurrable, onto: ConvexBody) -> Problem:
    """The equation, with the parameter f and, unless that density is constant, the parameter g."""
    M, p, _, _ = variables(len(domain.box))
    parameters = {_F: 1, _DISTANCE: onto} | ({} if g.is_constant else {_G: g.grid(0)})
    density = 1 / onto.volume if g.is_constant else _G(*p)
    boundary = _boundary_condition(domain, onto)
    return Problem(density * M.det(), _F, boundary=boundary, branch="convex", parameters=parameters)


def _boundary_condition(domain: ConvexBody, onto: ConvexBody) -> Condition:
    """The condition that ∇u maps the boundary of the domain to that of the target."""
    d = len(domain.box)
    if not (domain.is_box and onto.is_box):
        return Transport(_DISTANCE(*variables(d).p))
    # Between boxes each side slides along its image, and that condition is linear.
    sides = zip(NORMAL, onto.box, strict=False)
    return Neumann(sum(sp.Max(n * low, n * high, evaluate=False) for n, (low, high) in sides))
