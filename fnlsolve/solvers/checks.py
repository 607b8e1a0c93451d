"""Refuse equations that are not elliptic, and solutions that are on the wrong branch."""

import numpy as np

from fnlsolve.discretisation.measures import eigenvalue_range
from fnlsolve.discretisation.system import MixedSystem
from fnlsolve.errors import ProblemError
from fnlsolve.parallel import largest, total, worst_place
from fnlsolve.symbolic.numeric import evaluate
from fnlsolve.symbolic.variables import pack, packed_identity, state_symbols, variables

ROUNDING = 1e-10
# Discretisation errors make F′ slightly indefinite near singularities of a true solution.
CLEARLY_INDEFINITE, MANY_NODES = 0.1, 0.1


def require_solvable(system: MixedSystem) -> None:
    """What can be told from the data and the start."""
    equation = system.operator.equation
    if equation.structure is None:
        _require_elliptic(system)
        return
    is_data = not equation.admissible_rhs.has(*state_symbols(equation.dimension))
    if is_data and (fault := _negative_rhs(system)):
        raise ProblemError(fault)


def wrong_branch(system: MixedSystem) -> str | None:
    """Why a converged iterate is not the solution, if it is not."""
    equation = system.operator.equation
    if equation.structure is not None and (fault := _negative_rhs(system)):
        return fault
    if equation.reformulated:
        return None
    comm, nodes = system.comm, system.spaces.nodes
    coefficients = system.nodal_coefficients
    orientation = np.sign(total(comm, coefficients @ packed_identity(equation.dimension)))
    low, high = eigenvalue_range(orientation * coefficients)
    free = ~system.boundary.fixed
    defect = free * -low / np.maximum(np.maximum(high, -low), 1e-300)
    defect[np.maximum(high, -low) <= ROUNDING * largest(comm, high)] = 0
    widespread = total(comm, defect > 1e-6) > MANY_NODES * total(comm, free)
    if where := worst_place(comm, defect - (0 if widespread else CLEARLY_INDEFINITE), nodes):
        return f"F is not elliptic at this root: F′ is indefinite or changes sign at {where}"
    if equation.structure is not None or equation.branch is not None:
        return _wrong_side(system)
    return None


def is_degenerate(system: MixedSystem) -> bool:
    """Whether F′ is singular on a part of the domain, as for Monge–Ampère where f = 0."""
    system.evaluate()
    low, high = np.abs(eigenvalue_range(system.operator.coefficients))
    singular = np.minimum(low, high) <= 1e-8 * np.maximum(low, high)
    return system.spaces.quadrature.mean(singular) > 0.01


def _wrong_side(system: MixedSystem) -> str | None:
    equation, rule = system.operator.equation, system.spaces.quadrature
    d = equation.dimension
    entries = equation.shifted_hessian if equation.structure else pack(variables(d).M)
    means = rule.by_cell(equation.side * system.operator.evaluate(entries).T).mean(axis=1)
    low, high = eigenvalue_range(means)
    # The cone of σ₂ is wider than the convex one, and its two sides differ in the trace.
    measure = means @ packed_identity(d) if equation.structure else low
    margin = CLEARLY_INDEFINITE * largest(system.comm, np.maximum(high, -low))
    if where := worst_place(system.comm, -measure - margin, rule.by_cell(rule.points).mean(axis=1)):
        return f"this root is not {equation.branch or 'convex'} at {where}"
    return None


def _negative_rhs(system: MixedSystem) -> str | None:
    equation, comm = system.operator.equation, system.comm
    structure = equation.structure
    assert structure is not None
    (rhs,) = system.operator.evaluate([equation.admissible_rhs])
    if largest(comm, -rhs) <= 0:
        return None
    # A manufactured f = 0 rounds to either side, by an amount that goes with the Hessian.
    entries = np.abs(system.operator.evaluate(equation.shifted_hessian))
    size = system.spaces.quadrature.mean(entries.max(axis=0)) ** structure.order
    if not (where := worst_place(comm, -rhs - ROUNDING * size, system.spaces.quadrature.points)):
        return None
    branch = equation.branch or "convex"
    sign = "positive, not negative," if equation.side**structure.order < 0 else "negative"
    return (
        f"The right side of this {structure.name} equation is {sign} at {where}, so it has no "
        f"{branch} solution and is not elliptic there. Check the sign of the data."
    )


def _require_elliptic(system: MixedSystem) -> None:
    operator, comm, points = system.operator, system.comm, system.spaces.quadrature.points
    equation = operator.equation
    low, high = eigenvalue_range(operator.coefficients)
    defect = _indefiniteness(low, high)
    if equation.is_semilinear:
        up, down = (total(comm, sign * (low + high) > 0) for sign in (1, -1))
        if up and down and largest(comm, defect) <= 0:
            where = worst_place(comm, (low + high) * (1 if up < down else -1), points)
            raise ProblemError(f"The operator is not elliptic: F′ changes sign, as at {where}.")
        if largest(comm, np.minimum(abs(low), abs(high)) - 1e-14 * (abs(low) + abs(high))) <= 0:
            raise ProblemError(
                "The operator is not elliptic: F′ is singular everywhere, so some direction has "
                "no second derivative. Add a small multiple of M.trace()."
            )
    elif largest(comm, defect) > 0:
        defect = np.minimum(defect, _indefiniteness_at_multiples_of_identity(system))
    if where := worst_place(comm, defect, points):
        raise ProblemError(
            f"The operator is not elliptic: F′ = ∂F/∂M has eigenvalues of both signs at {where}."
        )


def _indefiniteness(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return np.minimum(-low, high) / np.maximum(np.maximum(-low, high), 1e-300) - ROUNDING


def _indefiniteness_at_multiples_of_identity(system: MixedSystem) -> np.ndarray:
    """An operator that is elliptic on some cone is nearly always so for one of these."""
    equation = system.operator.equation
    values = system.operator.inputs(equation.second_order)
    entries = list(
        zip(pack(variables(equation.dimension).M), packed_identity(equation.dimension), strict=True)
    )
    defects = []
    for t in np.outer([1, -1], np.logspace(-8, 8, 9)).ravel():
        slopes = evaluate(equation.second_order, values | {m: t * one for m, one in entries})
        defects.append(_indefiniteness(*eigenvalue_range(np.nan_to_num(slopes.T))))
    return np.min(defects, axis=0)
