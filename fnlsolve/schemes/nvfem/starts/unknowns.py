"""A start for U and for the user's unknown constants together."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fnlsolve.backend.parallel import everywhere, largest, summed
from fnlsolve.equations.structure.written import WrittenForm
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.schemes.interface import combined
from fnlsolve.schemes.nvfem.starts.start import Starts
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.variables import state_symbols

# The constants are fitted to U by at most this many steps, until one gains less than this share.
MOST_STEPS, SETTLED = 40, 0.01


class Begun(NamedTuple):
    state: MixedState
    # Whether U = 0 solves the equation for any constants.
    is_eigenproblem: bool


def with_unknowns(starts: Starts, written: WrittenForm, keeps_constants: bool) -> Begun:
    """Meet the conditions, and then choose the constants with which the equation holds in means.

    For an eigenvalue that is a multiple of a bump, and its Rayleigh quotient.
    """
    system = starts.system
    plain = starts.flat() if _vanishes_with_u(system, written) else None
    if plain is None or largest(system.comm, np.abs(plain.u)) > 0:
        plain = starts.plain()
    directions = starts.newton.directions(system, plain, is_exact=True)
    is_eigenproblem = not any(largest(system.comm, np.abs(d.u)) for d in (plain, *directions))
    if not system.fixes_unknowns(plain, directions):
        sign = -system.equation.side if system.equation.structure else 1
        bump, none = sign * starts.bump(), np.zeros(len(directions))
        shape = MixedState(bump, system.hessian.of(bump), constants=none)
        state = replace(combined([1, 1], [plain, shape]), constants=plain.constants)
        state = system.projected(state, [shape])
        if not (keeps_constants and is_eigenproblem):
            state = _balanced(system, state, [bump] * len(directions))
        if is_eigenproblem and len(directions) == 1:
            directions = (shape,)
            if not keeps_constants:
                # One step of inverse iteration.
                shape = replace(starts.isotropic(state), constants=none)
                state = system.projected(replace(shape, constants=state.constants), [shape])
                state = _balanced(system, state, [bump])
        else:
            directions = starts.newton.directions(system, state)
        if not system.fixes_unknowns(state, directions):
            names = ", ".join(map(str, system.equation.unknowns))
            raise ProblemError(
                f"Nothing fixes the unknown {names}: the conditions do not change with it. Choose "
                "other conditions, or give a start in parameters and an initial_guess."
            )
        return Begun(state, is_eigenproblem)
    state = system.projected(plain, directions)
    return Begun(_balanced(system, state, [direction.u for direction in directions]), False)


def _vanishes_with_u(system: MixedSystem, written: WrittenForm) -> bool:
    rule, zero = system.spaces.quadrature, dict.fromkeys(state_symbols(system.spaces.dimension), 0)
    values = data_values([written.residual], system.data.parameters, rule.space, rule.points)
    residual = evaluate_together(system.comm, [written.residual], values | zero)
    return everywhere(system.comm, not residual.any())


def _balanced(system: MixedSystem, state: MixedState, tests: list[np.ndarray]) -> MixedState:
    """Newton's method on the constants alone, with the equation tested by these functions."""
    count, weights = len(tests), np.array(tests) * ~system.boundary.fixed

    def measured(at: MixedState) -> tuple[np.ndarray, np.ndarray]:
        evaluation = system.evaluate(at)
        columns = [system.rows(evaluation), *map(system.forms.moments, evaluation.table.T[-count:])]
        table = summed(system.comm, weights @ np.transpose(columns))
        return table[:, 0], table[:, 1:]

    (values, slopes), length = measured(state), 1.0
    for _ in range(MOST_STEPS):
        if not np.isfinite(values.sum() + slopes.sum()):
            break
        inverse, constants = (
            np.linalg.pinv(slopes),
            np.array(list(system.constants_of(state).values())),
        )
        step = -inverse @ values
        if np.all(length * np.abs(step) <= SETTLED * np.abs(constants)):
            break
        trial = replace(state, constants=constants + length * step)
        there = measured(trial)
        if np.abs(inverse @ there[0]).max() < np.abs(step).max() and there[1].any():
            state, (values, slopes), length = trial, there, 1.0
        else:
            length /= 2
    return state
