"""The strength c of the Hessian's filter in each cell.

It is the greater of two parts: one where F′ is nearly singular, and one where U is rough.
"""

from functools import cached_property

import firedrake as fd
import numpy as np

from fnlsolve.backend.assembly import Assembly, Input
from fnlsolve.backend.parallel import largest, total
from fnlsolve.mesh.measures.norms import eigenvalue_range
from fnlsolve.mesh.spaces import Spaces, vector_space
from fnlsolve.schemes.nvfem.state import Evaluation, MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.variables import multiplicities, pack, upper_indices, variables

# The greatest c, by dimension. Much less leaves the edges of a cube unstable.
STRENGTHS = {2: 0.35, 3: 0.5}
# c rises from 0 to its greatest between these roughnesses, by dimension.
RAMPS = {2: (0.7, 0.9), 3: (0.3, 0.5)}
# While Newton's method is slow, roughness is the likely cause, and counts this many times more.
WHEN_SLOW = 1.5
# A cell's c reaches across this many facets for each dimension.
REACH = 4
# The c where F′ is singular.
DEGENERATE = 0.12
# F′ begins to count as singular when the ratio of its eigenvalues falls below this.
SINGULAR = 1e-4
# With degree 1, H is noisy everywhere, and c is this times n^¼, for n nodes across the domain.
NOISY = 0.4


def where_degenerate(system: MixedSystem, evaluation: Evaluation) -> np.ndarray:
    """The c of each cell that a singular F′, or degree 1, calls for. Even a start shows it."""
    spaces, h = system.spaces, system.spaces.node_spacing
    if spaces.degree == 1:
        return np.full(len(h), NOISY * spaces.dofs ** (0.25 / spaces.dimension))
    if system.equation.is_quasilinear:
        return np.zeros(len(h))
    rows, columns = np.transpose(upper_indices(spaces.dimension))
    A = evaluation.coefficients[:: spaces.quadrature.points_per_cell] / (h[:, rows] * h[:, columns])
    low, high = np.sort(np.abs(eigenvalue_range(A)), axis=0)
    return DEGENERATE * np.fmax(1 - low / (SINGULAR * high), 0)


class Roughness:
    """Measures roughness as |H − D²U| / (|H| + mean |H|), with root mean squares over a cell."""

    def __init__(self, spaces: Spaces) -> None:
        self.spaces = spaces

    def strengths(self, system: MixedSystem, state: MixedState, is_slow: bool) -> np.ndarray:
        """The c of each cell that the state's roughness calls for.

        Roughness counts for more if Newton's method ``is_slow``.
        """
        spaces, comm = self.spaces, system.comm
        d, h = spaces.dimension, spaces.cell_size.dat.data_ro
        # An F that is linear in M makes no source out of oscillations.
        if spaces.degree == 1 or system.equation.is_quasilinear:
            return np.zeros(len(h))
        squared_gaps, squared_sizes, volumes = self._squares.vector(state.u, state.hessian).T
        gaps, sizes = np.sqrt(squared_gaps / volumes), np.sqrt(squared_sizes / volumes)
        mean = total(comm, sizes * h**d) / total(comm, h**d)
        structure, M = system.equation.structure, variables(d).M
        if structure is not None and structure.matrix != M and structure.excess is None:
            # F acts on M + A, beside which the oscillations of a small M are slight.
            shifted = system.forms.operator.evaluate(
                system.equation.shifted_hessian, state, system.data
            )
            mean = max(mean, spaces.quadrature.mean(np.linalg.norm(shifted, axis=0)))
        rounding = 1e-9 * largest(comm, np.abs(state.u)) / h**2
        roughness = np.nan_to_num(gaps / (sizes + mean + rounding))
        shares = np.interp(roughness * (WHEN_SLOW if is_slow else 1), RAMPS[d], (0, 1))
        if not largest(comm, shares):
            return shares
        return STRENGTHS[d] * system.boundary.geometry.spread(shares, REACH * d)

    @cached_property
    def _squares(self) -> Assembly[np.ndarray, np.ndarray]:
        """Assembles the integrals of |H − D²U|², of |H|² and of 1 over each cell."""
        spaces = self.spaces
        u, hessian = Input(spaces.scalar), Input(spaces.symmetric)
        entries = list(
            zip(
                multiplicities(spaces.dimension),
                hessian.function,
                pack(fd.grad(fd.grad(u.function))),
                strict=True,
            )
        )
        squares = [
            sum(n * (a - b) ** 2 for n, a, b in entries),
            sum(n * a**2 for n, a, _ in entries),
            1,
        ]
        test = fd.TestFunction(vector_space(spaces.cells, 3))
        form = fd.dot(fd.as_vector(squares), test) * fd.dx(
            domain=spaces.mesh, degree=2 * spaces.degree
        )

        def load(values: np.ndarray, entries: np.ndarray) -> None:
            u.hold(values)
            hessian.hold(entries)

        return Assembly(form, load)
