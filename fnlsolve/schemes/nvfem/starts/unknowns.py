"""A start for U and for the user's unknown constants together.

1. Take the usual start for U, and find the directions in which it changes with the constants.
2. Move it along those directions until the conditions of the constants hold.
3. Choose the constants with which the equation holds when tested with the directions.

If the conditions do not change along the directions, a bump takes their place in steps 2 and 3.
That happens in an eigenproblem, where U = 0 solves the equation for any constants. Step 3 then
gives the Rayleigh quotient, and one step of inverse iteration improves it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.parallel import everywhere, largest, summed
from fnlsolve.equations.structure.written import WrittenForm
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.spaces import nearest
from fnlsolve.schemes.interface import combined
from fnlsolve.schemes.nvfem.starts.start import Starts
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.variables import state_symbols

# The constants are fitted to U by at most this many steps.
MOST_STEPS = 40
# That fit ends when a step would change each constant by no more than this share.
SETTLED = 0.01
# An eigenfunction nearly vanishes where it is below this share of its peak. That counts beyond the
# second share of the domain's width from the boundary.
NEARLY_ZERO, INSIDE = 1e-3, 0.1


class StartWithUnknowns(NamedTuple):
    """A first iterate, and whether U = 0 solves the equation for any constants."""

    state: MixedState
    is_eigenproblem: bool


class _TestedEquation(NamedTuple):
    """The equation tested with a few functions, and its derivatives by the unknown constants."""

    values: np.ndarray
    by_constants: np.ndarray


def with_unknowns(starts: Starts, written: WrittenForm, keeps_constants: bool) -> StartWithUnknowns:
    """The default start of a problem with unknown constants, as in the module's docstring.

    Args:
        starts: The starts of the problem's system.
        written: The equation as the user wrote it.
        keeps_constants: Whether the user gave starting values, which an eigenproblem then keeps.

    Raises:
        ProblemError: The conditions do not fix the constants.
    """
    system = starts.system
    plain = _usual_start(starts, written)
    directions = starts.newton.directions(system, plain, is_exact=True)
    is_eigenproblem = not any(largest(system.comm, np.abs(d.u)) for d in (plain, *directions))
    if not system.fixes_unknowns(plain, directions):
        state = _from_bump(starts, plain, is_eigenproblem, keeps_constants)
        return StartWithUnknowns(state, is_eigenproblem)
    state = system.projected(plain, directions)
    state = _with_fitted_constants(system, state, [direction.u for direction in directions])
    return StartWithUnknowns(state, is_eigenproblem=False)


def vanishes_inside(system: MixedSystem, u: np.ndarray) -> bool:
    """Whether U is nearly zero, or has the other sign than at its peak, far from the boundary."""
    comm, spaces = system.comm, system.spaces
    above, below = largest(comm, u), largest(comm, -u)
    places = spaces.nodes[u / (above if above > below else -below) < NEARLY_ZERO]
    if len(centres := system.boundary.geometry.whole_boundary.centres):
        distances, _ = nearest(centres, places)
        places = places[distances > INSIDE * np.ptp(spaces.box, axis=1).min()]
    return not everywhere(comm, not len(places))


def _usual_start(starts: Starts, written: WrittenForm) -> MixedState:
    """U = 0 if that satisfies the equation and the boundary conditions. Else the plain start."""
    if _vanishes_with_u(starts.system, written):
        harmonic = starts.harmonic()
        is_nonzero = largest(starts.system.comm, np.abs(harmonic.u)) > 0
        if not is_nonzero:
            return harmonic
    return starts.plain()


def _from_bump(
    starts: Starts, plain: MixedState, is_eigenproblem: bool, keeps_constants: bool
) -> MixedState:
    """Add the multiple of a bump that meets the conditions, and fit the constants to the sum."""
    system, count = starts.system, len(starts.system.equation.unknowns)
    sign = -system.equation.side if system.equation.structure else 1
    values = sign * starts.bump()
    bump = MixedState(values, system.hessian.of(values), constants=np.zeros(count))
    state = replace(combined([1, 1], [plain, bump]), constants=plain.constants)
    state = system.projected(state, [bump])
    if not (keeps_constants and is_eigenproblem):
        state = _with_fitted_constants(system, state, [bump.u] * count)

    if is_eigenproblem and count == 1:
        if not keeps_constants:
            state = _after_inverse_iteration(starts, state, bump)
        directions: tuple[MixedState, ...] = (bump,)
    else:
        directions = starts.newton.directions(system, state)
    if not system.fixes_unknowns(state, directions):
        names = ", ".join(map(str, system.equation.unknowns))
        raise ProblemError(
            f"Nothing fixes the unknown {names}: the conditions do not change with it. Choose "
            "other conditions, or give a start in parameters and an initial_guess."
        )
    return state


def _after_inverse_iteration(starts: Starts, state: MixedState, bump: MixedState) -> MixedState:
    """Improve an eigenfunction by one Poisson solve, normalise it, and fit its eigenvalue."""
    shape = replace(starts.isotropic(state), constants=bump.constants)
    normalised = starts.system.projected(replace(shape, constants=state.constants), [shape])
    return _with_fitted_constants(starts.system, normalised, [bump.u])


def _vanishes_with_u(system: MixedSystem, written: WrittenForm) -> bool:
    """Whether u = 0 satisfies the equation as written, at every quadrature point."""
    rule, zero = system.spaces.quadrature, dict.fromkeys(state_symbols(system.spaces.dimension), 0)
    values = data_values([written.residual], system.data.parameters, rule.space, rule.points)
    residual = evaluate_together(system.comm, [written.residual], values | zero)
    return everywhere(system.comm, not residual.any())


def _with_fitted_constants(
    system: MixedSystem, state: MixedState, tests: list[np.ndarray]
) -> MixedState:
    """Solve for the constants alone, so that the equation holds when tested with these functions.

    There is one test function for each constant. The method is Newton's, with damping.
    """
    weights = np.array(tests) * ~system.boundary.fixed

    def tested(at: MixedState) -> _TestedEquation:
        evaluation = system.evaluate(at)
        rows = system.rows(evaluation)
        by_constants = map(system.forms.moments, evaluation.table.by_constants.T)
        both = summed(system.comm, weights @ np.transpose([rows, *by_constants]))
        return _TestedEquation(values=both[:, 0], by_constants=both[:, 1:])

    here, length = tested(state), 1.0
    for _ in range(MOST_STEPS):
        if not np.isfinite(here.values.sum() + here.by_constants.sum()):
            break
        inverse = np.linalg.pinv(here.by_constants)
        step = -inverse @ here.values
        constants = np.array(list(system.constants_of(state).values()))
        has_settled = np.all(length * np.abs(step) <= SETTLED * np.abs(constants))
        if has_settled:
            break
        trial = replace(state, constants=constants + length * step)
        there = tested(trial)
        is_closer = np.abs(inverse @ there.values).max() < np.abs(step).max()
        if is_closer and there.by_constants.any():
            state, here, length = trial, there, 1.0
        else:
            length /= 2
    return state
