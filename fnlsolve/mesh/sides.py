"""What the equation does at the boundary: whether it diffuses across, and whether it flows in.

After Fichera, a side needs data only where it does one or the other.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import largest
from fnlsolve.equations.masses import PointMass
from fnlsolve.equations.parameters import fingerprint
from fnlsolve.equations.structure.written import WrittenForm
from fnlsolve.mesh.data.fields import values_anywhere
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.measures.norms import as_matrices
from fnlsolve.mesh.measures.orientation import majority, without_diffusion
from fnlsolve.mesh.parts import BoundaryPart, FreeProviso
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.symbolic.aliases import Coefficient, Numbers, Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.rewriting import outermost
from fnlsolve.symbolic.variables import packed_identity, state_symbols

# A coefficient is read this share of the way from a facet's corner to the centre of its cell.
INSET = 1e-6
# A coefficient vanishes at a side if it is below this share of its value at the cell's centre. So
# it must fall about as fast as the distance. If it falls as the root of that, the side needs data.
VANISHING = 1e-5
# A property of the equation, and not of one solution, is tested on this many random states.
STATES = 8

# Values for the symbols of M, p and u. For one or more states, they are indexed by (state, facet).
Sample = dict[sp.Basic, Numbers]


class Places(NamedTuple):
    """Values at the places where ``Sides`` reads the equation.

    Attributes:
        corners: The values just inside each facet's corners, indexed by (..., corner, facet).
        centre: The value at the centre of each facet's cell, indexed by (..., facet).
    """

    corners: np.ndarray
    centre: np.ndarray


def by_place(values: np.ndarray) -> Places:
    """Split an array of ``Sides``, indexed by (..., place, facet), into its two kinds of place."""
    return Places(corners=values[..., :-1, :], centre=values[..., -1, :])


class Sides:
    """The coefficients of an equation at this rank's boundary facets.

    The last axis of every array runs over the facets. An axis of places runs over the corners of a
    facet and then the centre of its cell; ``by_place`` separates them.
    """

    def __init__(self, written: WrittenForm, spaces: Spaces, geometry: Geometry) -> None:
        self.written, self._spaces, self._geometry = written, spaces, geometry
        # Results are kept with a fingerprint of the parameters that they depend on.
        self._known_data: dict[object, tuple[object, dict[sp.Basic, Coefficient]]] = {}
        self._degenerate: np.ndarray | None = None
        self._degenerate_fingerprint: object = None

    @cached_property
    def heights(self) -> np.ndarray:
        """The distance between nodes across each facet."""
        facets = self._geometry.boundary
        return np.linalg.norm(self._spaces.node_spacing[facets.cells] * facets.normals, axis=1)

    def means(self, sampled: Sample) -> Sample:
        """One state for each facet: the mean in its cell of values at the quadrature points."""
        by_cell, cells = self._spaces.quadrature.by_cell, self._geometry.boundary.cells
        return {s: by_cell(np.asarray(v))[cells].mean(axis=1)[None] for s, v in sampled.items()}

    def degenerate(self, parameters: Parameters) -> np.ndarray:
        """For each facet, whether the diffusion n · F′n across it vanishes, whatever the state."""
        if self.written.structure is not None:
            return np.zeros(len(self._geometry.boundary.cells), dtype=bool)
        mark = fingerprint(self.written.slopes, parameters)
        if self._degenerate is None or self._degenerate_fingerprint != mark:
            across = by_place(np.abs(self.diffusion(parameters, self._random_states)))
            at_side = np.fmax.reduce(across.corners, axis=(0, 1))
            inside = np.fmax.reduce(across.centre)
            self._degenerate_fingerprint, self._degenerate = mark, at_side <= VANISHING * inside
        return self._degenerate

    def diffusion(self, parameters: Parameters, states: Sample) -> np.ndarray:
        """The diffusion n · F′n across the boundary, indexed by (state, place, facet)."""
        entries, n = self.evaluate(self.written.slopes, parameters, states), self._normals
        A = as_matrices(entries.reshape(len(entries), -1).T)
        A = A.reshape(*entries.shape[1:], *A.shape[1:])
        across = np.einsum("fi,spfij,fj->spf", n, A, n)
        return np.where(np.abs(across) <= 1e-14 * np.abs(entries).max(axis=0), 0, across)

    def drift(self, parameters: Parameters, states: Sample) -> np.ndarray:
        """The drift n · ∂F/∂p across the boundary, indexed by (state, place, facet).

        It flows in where it has the sign of the equation's orientation, which is that of F′.
        """
        b = self.evaluate(self.written.by_p, parameters, states)
        across = np.einsum("ispf,fi->spf", b, self._normals)
        at_centre = by_place(across).centre[:, None]
        rounding = VANISHING * np.abs(at_centre) + 1e-12 * np.abs(b).max(axis=0)
        return np.where(np.abs(across) > rounding, across, 0)

    def evaluate(
        self, exprs: Sequence[sp.Expr], parameters: Parameters, states: Sample
    ) -> np.ndarray:
        """The values of expressions at some states, by (expression, state, place, facet)."""
        count = np.broadcast_shapes(*map(np.shape, states.values()))[0]
        shape = count, *self._points.shape[:2]
        values = {
            key: np.tile(value, count) if np.ndim(value) else value
            for key, value in self._data(tuple(exprs), parameters).items()
        }
        for key, value in states.items():
            values[key] = np.broadcast_to(np.asarray(value)[..., None, :], shape).ravel()
        table = evaluate_together(self._spaces.comm, exprs, values)
        return table[:, : np.prod(shape)].reshape(len(exprs), *shape)

    def advice(self, parameters: Parameters) -> FreeProviso:
        """A function that tells whether a part may be left Free, and with what proviso."""
        comm, states, d = self._spaces.comm, self._random_states, self._spaces.dimension
        slopes = self.evaluate(self.written.slopes, parameters, states)
        orientation = majority(comm, np.tensordot(packed_identity(d), slopes, 1))
        if not orientation:
            orientation = without_diffusion(
                self.written.full_residual, parameters, self._spaces, 1.0
            )
        flows_in = (orientation * by_place(self.drift(parameters, states)).corners > 0).all(axis=1)
        # For each facet, the share of the states at which it needs a condition.
        needs = np.where(self.degenerate(parameters), flows_in.mean(axis=0), 1)

        def proviso_for(part: BoundaryPart) -> str | None:
            need = largest(comm, needs[part.facets(self._geometry)])
            if need == 1:
                return None
            return ", if nothing flows in there" if need > 0 else ""

        return proviso_for

    def _data(
        self, exprs: tuple[sp.Expr, ...], parameters: Parameters
    ) -> dict[sp.Basic, Coefficient]:
        """The values of x and the parameters at all places. Point masses count as 0."""
        mark = fingerprint(exprs, parameters)
        if exprs in self._known_data:
            known_mark, values = self._known_data[exprs]
            if known_mark == mark:
                return values
        at = values_anywhere(exprs, parameters, self._spaces.mesh)
        values = at(self._points.reshape(-1, self._spaces.dimension))
        values |= dict.fromkeys(outermost(exprs, PointMass), 0.0)
        self._known_data[exprs] = mark, values
        return values

    @property
    def _normals(self) -> np.ndarray:
        return self._geometry.boundary.normals

    @cached_property
    def _points(self) -> np.ndarray:
        """The positions of the places, indexed by (place, facet, axis)."""
        facets = self._geometry.boundary
        corners = facets.corners.transpose(1, 0, 2)
        return np.array([*(corners + INSET * (facets.cell_centres - corners)), facets.cell_centres])

    @cached_property
    def _random_states(self) -> Sample:
        """States of small and large sizes, each with its opposite; the same in every run."""
        symbols = state_symbols(self._spaces.dimension)
        values = np.random.default_rng(0).normal(size=(len(symbols), STATES // 2, 1))
        values = np.abs(values) * np.logspace(-3, 3, STATES // 2)[:, None]
        values[:, ::2] *= np.random.default_rng(1).choice([-1, 1], values[:, ::2].shape)
        return dict(zip(symbols, np.concatenate([values, -values], axis=1), strict=True))
