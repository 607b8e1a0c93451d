"""Solve g(∇u) det D²u = c f, where ∇u maps a convex set onto the support of g."""

import math
import warnings
from functools import lru_cache

import firedrake as fd
import sympy as sp

from fnlsolve.backend.progress import report
from fnlsolve.equations.boundary import NORMAL, Condition, Neumann, Transport
from fnlsolve.equations.grids.bodies import ConvexBody
from fnlsolve.equations.problem import Problem
from fnlsolve.optimal_transport.densities import Blurrable
from fnlsolve.optimal_transport.hull_meshes import mesh_of
from fnlsolve.optimal_transport.sharpening import Blurred, sharpened
from fnlsolve.solvers.nonlinear import NonlinearSolver, VerifiedSolution
from fnlsolve.solvers.settings import Settings
from fnlsolve.symbolic.variables import variables

# A density that the mesh cannot resolve is blurred by this share of the distance between nodes.
BLUR = 0.7
# The coarsest mesh has at least this many cells along a side, by dimension.
COARSEST = {1: 32, 2: 12, 3: 6}

_F, _G, _B = sp.Symbol("f"), sp.Function("g"), sp.Function("distance_to_target")


def blur_for(spacing: float, settings: Settings) -> float:
    return BLUR * spacing / settings.degree


def potential(
    mesh: fd.MeshGeometry,
    domain: ConvexBody,
    f: Blurrable,
    g: Blurrable,
    onto: ConvexBody,
    spacing: float,
    settings: Settings,
    floor: float,
) -> tuple[VerifiedSolution, bool]:
    """Coarser meshes, on which the densities are blurred to suit, give each finer one its start.

    The result also tells whether the last mesh could take them without a blur.
    """
    d, size = len(domain.box), domain.volume ** (1 / len(domain.box))
    M, p, _, _ = variables(d)
    # A length on the domain becomes this many times as long on the target.
    scale = (onto.volume / domain.volume) ** (1 / d)
    parameters = {_F: 1, _B: onto} | ({} if g.is_constant else {_G: g.grid(0)})
    density = 1 / onto.volume if g.is_constant else _G(*p)
    general = Problem(
        density * M.det(),
        _F,
        boundary=_condition(domain, onto),
        branch="convex",
        parameters=parameters,
    )

    @lru_cache(maxsize=2)
    def problem_with(f_blur: float, g_blur: float) -> Problem:
        changes = {"f": f.grid(f_blur, floor)} | (
            {} if g.is_constant else {"g": g.grid(scale * g_blur, floor)}
        )
        return general.with_parameters(changes)

    reached, blur = Blurred(size, None), blur_for(spacing, settings)
    is_uniform = f.is_constant and g.is_constant
    levels = 0 if is_uniform else max(int(math.log2(size / spacing / COARSEST[d])), 0)
    search = NonlinearSolver(general, mesh, settings, repeated=True)

    def both_blurred(length: float) -> Problem:
        return problem_with(length, length)

    if settings.initial_guess is None and not levels:
        reached = sharpened(search, both_blurred, reached, min(blur, size / 2))
    last = search

    def moved_to(finer: NonlinearSolver) -> Blurred:
        if reached.start is None or finer is last:
            return reached
        start = finer.transfer(both_blurred(reached.length), reached.start, last.spaces)
        return reached._replace(start=start)

    for level in range(levels, 0, -1) if settings.initial_guess is None else ():
        report(mesh.comm, f"Solving roughly, on cells {2**level} times as wide.")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            coarse = NonlinearSolver(
                general, mesh_of(domain, spacing * 2**level, mesh.comm), settings
            )
        length = min(blur * 2**level, size / 2)
        reached, last = sharpened(coarse, both_blurred, moved_to(coarse), length), coarse
    blurs = 0 if f.is_resolved(blur) else blur / 2, 0 if g.is_resolved(scale * blur) else blur
    found = search.solve(problem_with(*blurs), settings.initial_guess, moved_to(search).start)
    return found, not any(blurs)


def _condition(domain: ConvexBody, onto: ConvexBody) -> Condition:
    d = len(domain.box)
    if not (domain.is_box and onto.is_box):
        return Transport(_B(*variables(d).p))
    # Between boxes each side slides along its image, and that condition is linear.
    sides = zip(NORMAL, onto.box, strict=False)
    return Neumann(sum(sp.Max(n * low, n * high, evaluate=False) for n, (low, high) in sides))
