"""An integral over shifts, ∫ k(z) u(x + s(z)) dz, by the fast Fourier transform.

As in d'Halluin, Forsyth and Vetzal ("Robust numerical methods for contingent claims under jump
diffusion processes", 2005), it takes three steps, and no dense matrix:

1. Read u on a regular grid, which reaches as far beyond the mesh as the shifts do.
2. Correlate that with the quadrature weights of k, which have been spread onto the grid.
3. Interpolate the result at the nodes.
"""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.sparse
import sympy as sp

from fnlsolve.backend.parallel import smallest
from fnlsolve.equations.coupling import Read
from fnlsolve.equations.parameters import is_field
from fnlsolve.errors import ProblemError
from fnlsolve.solvers.coupled.probes import Extension, Kept, Probe
from fnlsolve.solvers.coupled.terms import (
    FINE_PANELS,
    MOST_PAIRS,
    PairwiseTerm,
    Slope,
    refuse_dense_matrix,
)
from fnlsolve.symbolic.aliases import Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.variables import variables

# By dimension, how many intervals of the grid go into the mean distance between nodes.
FINER = {1: 4, 2: 1, 3: 1}
# By dimension, no more intervals than this need go into the width of the kernel.
ACROSS_KERNEL = {1: 1000, 2: 16, 3: 4}
# The most points of the grid. If it needs more, the integral is taken pair by pair.
MOST_POINTS = 2_000_000
# Transforms add rounding errors of the size of the largest value on the grid. They are not used if
# the Dirichlet formulas make that so many times as large as U.
MOST_GROWTH = 1e5


class _Grid(NamedTuple):
    """The three steps: the probe, the grid's shape and the kernel's transform, and the way back."""

    probe: Probe
    shape: tuple[int, ...]
    transform: np.ndarray
    to_nodes: scipy.sparse.csr_array

    def correlated(self, values: np.ndarray) -> np.ndarray:
        spectrum = scipy.fft.rfftn(values.reshape(self.shape)) * self.transform
        return self.to_nodes @ scipy.fft.irfftn(spectrum, self.shape).ravel()


def shifts_of(term: PairwiseTerm, numbers: set[sp.Symbol]) -> list[sp.Expr] | None:
    """The s(z) of an integral over shifts, or else None. ``numbers`` are the same at all nodes."""
    if not term.variables or len(term.reads) != 1 or not term.reads[0].point:
        return None
    (read,), (kernel,), x = term.reads, term.by_reads, variables(term.spaces.dimension).x
    shifts = [sp.expand_mul(to - at) for to, at in zip(read.point, x, strict=True)]
    allowed = {*term.variables, *numbers}
    is_linear = kernel != 0 and (term.body / kernel).is_Symbol
    return shifts if is_linear and sp.Tuple(kernel, *shifts).free_symbols <= allowed else None


class Convolution:
    """A ``Term`` for an integral over shifts.

    Args:
        pairwise: The same integral, pair by pair. It serves where no grid will.
        shifts: The s(z).
        owner: The number of the equation that has the term.
        extension: How its unknown is read.
    """

    def __init__(
        self, pairwise: PairwiseTerm, shifts: list[sp.Expr], owner: int, extension: Extension
    ) -> None:
        self._pairwise, self._shifts, self._owner = pairwise, shifts, owner
        self._extension, self._spaces = extension, pairwise.spaces
        self._read: Read = pairwise.reads[0]
        self._kept = Kept[_Grid | None]([pairwise.body, *shifts])

    def evaluate(
        self, wholes: Sequence[np.ndarray], parameters: Sequence[Parameters]
    ) -> np.ndarray:
        """See ``Term.evaluate``."""
        own, unknown = parameters[self._owner], self._read.unknown
        self._grid = grid = self._kept(own, lambda: self._new_grid(parameters))
        self._arguments = wholes, parameters
        # The grid's margin may lie where a Dirichlet formula is undefined, and no shift leads.
        with suppress(ProblemError):
            if grid is not None:
                values = grid.probe.values(wholes[unknown], parameters[unknown])
                if np.abs(values).max() <= MOST_GROWTH * (np.abs(wholes[unknown]).max() or np.inf):
                    return grid.correlated(values)
        self._grid = None
        return self._pairwise.evaluate(wholes, parameters)

    def slopes(self) -> list[Slope]:
        """See ``Term.slopes``."""
        if (grid := self._grid) is None:
            return self._pairwise.slopes()

        def times(change: np.ndarray) -> np.ndarray:
            return grid.correlated(grid.probe.matrix @ change)

        by_pairs, unknown = cache(self._slope_by_pairs), self._read.unknown
        return [
            Slope(unknown, times, lambda: by_pairs().matrix(), lambda: by_pairs().outside(), True)
        ]

    def _slope_by_pairs(self) -> Slope:
        if len(self._pairwise.variables) > 1 and self._spaces.dofs**2 > MOST_PAIRS:
            refuse_dense_matrix()
        self._pairwise.evaluate(*self._arguments)
        return self._pairwise.slopes()[0]

    def _new_grid(self, of_all: Sequence[Parameters]) -> _Grid | None:
        term, spaces, d = self._pairwise, self._spaces, self._spaces.dimension
        parameters = of_all[self._owner]
        points, weights = term.rule(of_all, FINE_PANELS[len(term.variables)])
        values = {symbol: value for symbol, value in parameters.items() if not is_field(value)}
        values |= dict(zip(term.variables, points, strict=True))
        kernel, *by_axis = evaluate([*term.by_reads, *self._shifts], values)
        shifts, weights = np.transpose(by_axis), weights * kernel
        if not np.isfinite(weights).all() or not np.isfinite(shifts).all():
            return None

        # The stencils of the interpolation reach two intervals further.
        (low, high), spacing = spaces.box.T, self._spacing(shifts, weights)
        origin, least = low - 2 * spacing, shifts.min(axis=0) - 2 * spacing
        lengths = (high - low + np.ptp(shifts, axis=0)) / spacing + 10
        if lengths.prod() > MOST_POINTS:
            return None
        shape = tuple(scipy.fft.next_fast_len(int(length), real=True) for length in lengths)
        grid = origin + least + spacing * np.indices(shape).reshape(d, -1).T
        order = 1 if self._extension.reader.is_linear else 3
        spread = weights @ _interpolation((shifts - least) / spacing, shape, order)
        probe = self._extension.probe(grid)
        to_nodes = _interpolation((spaces.nodes - origin) / spacing, shape, order)
        return _Grid(probe, shape, scipy.fft.rfftn(spread.reshape(shape)).conj(), to_nodes)

    def _spacing(self, shifts: np.ndarray, weights: np.ndarray) -> float:
        """That of the grid. On a graded mesh it follows the smallest cells, or else the kernel."""
        spaces, d = self._spaces, self._spaces.dimension
        mean = (self._extension.reader.mesh.volume / spaces.dofs) ** (1 / d) / FINER[d]
        sizes = np.abs(weights) / (np.abs(weights).sum() or 1.0)
        width = np.linalg.norm(sizes @ np.abs(shifts - sizes @ shifts))
        return min(mean, max(smallest(spaces.comm, spaces.node_spacing), width / ACROSS_KERNEL[d]))


def _interpolation(
    places: np.ndarray, shape: tuple[int, ...], order: int
) -> scipy.sparse.csr_array:
    """Lagrange's interpolation of this odd order on a grid, at places in units of its spacing."""
    offsets = range(-(order // 2), order // 2 + 2)
    cells, shares = np.divmod(places, 1)
    basis = {
        own: np.prod(
            [(shares - other) / (own - other) for other in offsets if other != own], axis=0
        )
        for own in offsets
    }
    columns, weights = [], []
    for corner in itertools.product(offsets, repeat=len(shape)):
        columns.append(np.ravel_multi_index(tuple((cells.astype(int) + corner).T), shape))
        weights.append(np.prod([basis[own][:, axis] for axis, own in enumerate(corner)], axis=0))
    starts = np.arange(len(places) + 1) * len(columns)
    entries = np.transpose(weights).ravel(), np.transpose(columns).ravel(), starts
    return scipy.sparse.csr_array(entries, (len(places), int(np.prod(shape))))
