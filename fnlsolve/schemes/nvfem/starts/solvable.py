"""Refuse, before any Newton step, what the data and the start show to be unsolvable."""

import numpy as np

from fnlsolve.backend.parallel import largest, total, worst_place
from fnlsolve.equations.structure.obstacles import Obstacle
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.measures.norms import eigenvalue_range
from fnlsolve.mesh.measures.obstacles import require_fitting
from fnlsolve.mesh.measures.orientation import majority
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.variables import state_symbols, variables

# A quantity that is wrong by less than this share of its size may be a rounded zero.
ROUNDING = 1e-10


def require_solvable(system: MixedSystem, start: MixedState) -> None:
    """Check the obstacles, the ellipticity and the sign of the data at a start.

    Raises:
        ProblemError: One of them shows that there is no solution.
    """
    equation = system.equation
    _require_obstacles_fit(system, start)
    if equation.structure is None:
        _require_elliptic(system, start)
        return
    unknowns, points = state_symbols(equation.dimension), system.spaces.quadrature.points
    for value in (value for value in equation.roots if not value.has(*unknowns)):
        (values,) = system.forms.operator.evaluate([value], start, system.data)
        rounding = ROUNDING * largest(system.comm, values)
        if where := worst_place(system.comm, -values - abs(rounding), points):
            raise ProblemError(
                f"F sets a root equal to a value that is negative at {where}, so the equation has "
                "no solution. Check the sign of the data."
            )


def has_negative_data(system: MixedSystem, start: MixedState) -> bool:
    """Whether a given right side of Monge–Ampère or σ₂ may be negative somewhere."""
    equation, unknowns = system.equation, state_symbols(system.equation.dimension)
    if equation.structure is None or equation.admissible_rhs.has(*unknowns):
        return False
    (rhs,) = system.forms.operator.evaluate([equation.admissible_rhs], start, system.data)
    return largest(system.comm, -rhs) > 0 or bool(equation.masses)


def _require_obstacles_fit(system: MixedSystem, start: MixedState) -> None:
    equation, spaces = system.equation, system.spaces
    values = {**system.data.nodal, variables(equation.dimension).u: start.u}
    for sense, member, slope in equation.obstacles:
        tangent = evaluate_together(system.comm, [member, slope], values)
        sign, is_fixed = _written_orientation(system, start), system.boundary.fixed
        require_fitting(spaces, Obstacle(sense, member), tangent, sign, is_fixed, start.u)


def _require_elliptic(system: MixedSystem, start: MixedState) -> None:
    """Refuse an operator whose F′ is indefinite, changes sign, or vanishes everywhere."""
    comm, points = system.comm, system.spaces.quadrature.points
    low, high = eigenvalue_range(system.evaluate(start).coefficients)
    defect = _indefiniteness(low, high)
    if system.equation.is_semilinear:
        up, down = (total(comm, sign * (low + high) > 0) for sign in (1, -1))
        if up and down and largest(comm, defect) <= 0:
            where = worst_place(comm, (low + high) * (1 if up < down else -1), points)
            raise ProblemError(f"The operator is not elliptic: F′ changes sign, as at {where}.")
        if largest(comm, np.maximum(abs(low), abs(high))) <= 0 and not system.equation.has_drift:
            raise ProblemError(
                "The operator is not elliptic: with these data F′ is zero everywhere."
            )
    elif largest(comm, defect) > 0:
        # An operator that is elliptic on some cone is nearly always so at a multiple of I.
        multiples = np.outer([1, -1], np.logspace(-8, 8, 9)).ravel()
        exprs = system.equation.second_order
        for slopes in system.forms.operator.at_isotropic(exprs, start, system.data, multiples):
            defect = np.minimum(defect, _indefiniteness(*eigenvalue_range(np.nan_to_num(slopes.T))))
    if where := worst_place(comm, defect, points):
        raise ProblemError(
            f"The operator is not elliptic: F′ = ∂F/∂M has eigenvalues of both signs at {where}."
        )


def _written_orientation(system: MixedSystem, start: MixedState) -> float:
    """1 if the operator as the user wrote it grows with M, and −1 if it falls."""
    equation, operator = system.equation, system.forms.operator
    if equation.structure is None:
        return system.orientation(system.evaluate(start))
    # The rewritten operator always grows with M. The user's is judged deep inside the cone.
    (traces,) = operator.at_isotropic(
        [equation.written_slope], start, system.data, [1e20 * equation.side]
    )
    return majority(system.comm, traces)


def _indefiniteness(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A number that is positive where the least and the greatest eigenvalue differ in sign."""
    return np.minimum(-low, high) / np.maximum(np.maximum(-low, high), 1e-300) - ROUNDING
