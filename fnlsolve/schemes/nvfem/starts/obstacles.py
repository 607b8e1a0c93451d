"""Approach the contact set of an obstacle problem."""

from dataclasses import replace

from fnlsolve.backend.parallel import smallest
from fnlsolve.records import Step
from fnlsolve.schemes.nvfem.newton.solver import Newton
from fnlsolve.schemes.nvfem.newton.stopping import Limits, is_far_from_any_root
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem

# Obstacles first yield within this share of the domain's diameter.
SOFTEST = 1 / 32
# Each stage makes them yield within this share of the last one's distance.
HARDENING = 1 / 3
# The limits of one stage. The edge of the contact set moves by about the softness in each step, so
# a few steps are enough.
SOFT_STAGE = Limits(tolerance=1e-5, most_steps=4)


def towards_obstacles(
    newton: Newton, system: MixedSystem, start: MixedState
) -> tuple[MixedState, tuple[Step, ...]]:
    """Find the contact set roughly, with obstacles that yield less and less.

    With exact obstacles, the edge of the contact set would move by only one node a step.

    Returns:
        The last iterate, and the steps of all the stages.
    """
    spaces, steps = system.spaces, tuple[Step, ...]()
    finest = smallest(system.comm, spaces.cell_size.dat.data_ro) / spaces.degree
    softness = SOFTEST * spaces.diameter
    while softness > finest / 2 and not is_far_from_any_root(steps):
        soft = replace(system, softness=softness)
        run = newton.solve(soft, start, "soft obstacles", full_steps=True, limits=SOFT_STAGE)
        start, steps = run.state, steps + run.steps
        softness *= HARDENING
    return start, steps
