"""The shift: solve G(M) = 0 in place of F(M) = f, where G is the t with F(M − tI) = f.

The two equations have the same solutions on one branch of F. But G is defined and elliptic for
every M, has no pole and no other branch, and grows linearly. Its derivative by any argument z is

    ∂G/∂z = (∂F/∂z) / tr F′,      at M − tI.

NumPy finds s = −t at each quadrature point. The kernel then evaluates (F − f) / tr F′ − s at
M + sI, with s and tr F′ as data, which gives G and all its derivatives. If F falls with M, it
changes all their signs.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import Comm, gathered, together, total
from fnlsolve.equations.structure.equation import Equation
from fnlsolve.mesh.measures.orientation import majority
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.native import evaluate_natively
from fnlsolve.symbolic.arrays.numeric import restrict
from fnlsolve.symbolic.arrays.shifts import into_cone, is_semidefinite, shifts_to_root
from fnlsolve.symbolic.rewriting import substitute
from fnlsolve.symbolic.variables import multiplicities, pack, packed_identity, variables

# SHIFT is s, SCALE is 1 / |tr F′|, and OFFSET is s sign(tr F′). So G = SCALE (F − f) − OFFSET.
INPUTS = SHIFT, SCALE, OFFSET = sp.symbols("shift scale offset", cls=sp.Dummy, real=True)
# A shift is a root if Newton's next step is below this share of the size of the shifted Hessian.
ROOT = 1e-6
# About so many points vote on whether F grows with M.
VOTERS = 500
# Poles are sought among so many multiples of the identity.
RUNGS = 200


def shifted(expr: sp.Expr, d: int) -> sp.Expr:
    """A derivative of F − f, as the same derivative of G. For F − f itself, subtract OFFSET."""
    diagonal = variables(d).M.diagonal()
    return SCALE * substitute(expr, {entry: entry + SHIFT for entry in diagonal})


class Roots(NamedTuple):
    """The result of one search, at the quadrature points.

    Attributes:
        inputs: The values of the INPUTS.
        hessian: The stored entries of the M that was shifted, a row each.
        is_shifted: Whether the shift solves the equation, or reaches the edge of the branch.
        branch: The side of the branch, and the sign of tr F′ on it.
    """

    inputs: dict[sp.Basic, np.ndarray]
    hessian: np.ndarray
    is_shifted: np.ndarray
    branch: tuple[float, float]

    def on_branch(self, hessian: np.ndarray) -> np.ndarray:
        """Shifts that take another M at least as far into the branch as these roots, or NaN."""
        change = np.abs(hessian - self.hessian).sum(axis=0)
        return np.where(self.is_shifted, self.inputs[SHIFT] + self.branch[0] * change, np.nan)


def roots_at(comm: Comm, equation: Equation, values: Values, last: Roots | None) -> Roots:
    """Find the shifts, from the values of the equation's symbols at the quadrature points.

    Unless the problem names a branch, it is the convex one if most traces of M are positive, and
    otherwise the concave one. But it never lies beyond a pole of F(tI), as seen from the typical
    eigenvalue of M. Where no shift solves the equation, F − f is taken as it is
    or, if it is not valid there, by its tangent at the edge of the branch.

    The search starts beside the ``last`` roots, which saves most of it near the solution.
    """
    d = equation.dimension
    hessian = np.array([values[entry] for entry in pack(variables(d).M)])
    side = equation.side if equation.branch else majority(comm, packed_identity(d) @ hessian) or 1
    tangent, everywhere = partial(_tangent, equation, values), np.arange(hessian.shape[1])

    few = everywhere[:: 1 + len(everywhere) // VOTERS]
    orientation = 0.0
    for start in (into_cone(hessian[:, few], side), into_cone(hessian[:, few], -side)):
        _, traces = together(comm, partial(tangent, 0, few, start))
        orientation = orientation or majority(comm, traces)
    oriented = partial(tangent, orientation or 1)

    low, high = _poles_around(comm, equation, restrict(values, few), orientation or 1)
    if np.isfinite(low) != np.isfinite(high) and not equation.branch:
        side = 1 if np.isfinite(low) else -1
    known = last.on_branch(hessian) if last and last.branch == (side, orientation) else None
    shifts = together(
        comm, lambda: shifts_to_root(oriented, hessian, int(side), known, (low, high))
    )
    value, traces = together(comm, lambda: oriented(everywhere, shifts))
    is_shifted = np.abs(value / traces) <= ROOT * (np.abs(hessian).max(axis=0) + np.abs(shifts))
    rootless = np.flatnonzero(~is_shifted & np.isfinite(value) & (traces > 0) & (traces < np.inf))
    if total(comm, len(rootless)):
        unshifted, _ = together(comm, partial(oriented, rootless, np.zeros(len(rootless))))
        is_shifted[rootless] = np.isnan(unshifted)
    # The geometric mean of the traces gives the other points about the same units.
    typical = np.exp(total(comm, np.log(traces[is_shifted])) / max(total(comm, is_shifted), 1))
    shifts = np.where(is_shifted, shifts, 0)
    scales = 1 / np.where(is_shifted, traces, typical)
    inputs = {SHIFT: shifts, SCALE: scales, OFFSET: (orientation or 1) * shifts}
    return Roots(inputs, hessian, is_shifted, (side, orientation))


def _poles_around(
    comm: Comm, equation: Equation, values: Values, orientation: float
) -> tuple[float, float]:
    """Around the median eigenvalue, the last t before a pole of F(tI) on each side, or ∓∞.

    They are sought as far as the search for a shift may move an eigenvalue.
    """
    d, entries = equation.dimension, pack(variables(equation.dimension).M)
    hessian = gathered(comm, np.column_stack([values[entry] for entry in entries]))
    centre = np.median(hessian @ packed_identity(d)) / d
    reach = 4 * np.median(np.abs(hessian).sum(axis=1))
    ladder = centre + reach * np.linspace(-1, 1, RUNGS) ** 3
    # The data at one point of each rank stand for them all.
    count = RUNGS if np.size(values["weights"]) else 0
    at_one = restrict(values, np.zeros(count, dtype=int)) | dict.fromkeys(entries, np.zeros(count))
    on_ladder = partial(_tangent, equation, at_one, orientation, np.arange(count), ladder[:count])
    heights, _ = together(comm, on_ladder)
    # A pole shows as a fall. Where F is only undefined, the search finds the edge by itself.
    falls = np.diff(heights) < -1e-9 * np.abs(heights[1:])
    before, after = (gathered(comm, t[: len(falls)][falls]) for t in (ladder[:-1], ladder[1:]))
    return after[after <= centre].max(initial=-np.inf), before[before >= centre].min(initial=np.inf)


def _tangent(
    equation: Equation, values: Values, orientation: float, points: np.ndarray, shifts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """F − f and tr F′ at M + sI, times the orientation. The first is NaN where F′ is indefinite.

    With the orientation 0 they are as written, and only the second is of use.
    """
    d, is_all = equation.dimension, len(points) == len(values["weights"])
    here = dict(values) if is_all else restrict(values, points)
    here |= {entry: here[entry] + shifts for entry in variables(d).M.diagonal()}
    exprs = equation.operator, *equation.second_order
    table = (orientation or 1) * evaluate_natively(exprs, here, len(points))[:, : len(points)]
    is_elliptic = is_semidefinite(np.array(multiplicities(d))[:, None] * table[1:])
    return np.where(is_elliptic, table[0], np.nan), packed_identity(d) @ table[1:]
