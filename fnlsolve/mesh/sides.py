"""What the equation does at the boundary: whether it diffuses across, and whether it flows in.

After Fichera, a side needs data only where it does one or the other.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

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
from fnlsolve.mesh.parts import BoundaryPart
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.symbolic.aliases import Coefficient, Numbers, Parameters
from fnlsolve.symbolic.arrays.numeric import evaluate_together
from fnlsolve.symbolic.rewriting import outermost
from fnlsolve.symbolic.variables import packed_identity, state_symbols

# A coefficient is read this share of the way from a facet's corner to the centre of its cell.
INSET = 1e-6
# It vanishes if it is below this share of its value at the centre. It must so vanish about as fast
# as the distance: beside a slower one, such as its root, a side needs a condition.
VANISHING = 1e-5
# A property of the equation, and not of one solution, is tested on this many random states.
STATES = 8

Sample = dict[sp.Basic, Numbers]


class Sides:
    """Arrays run over this rank's boundary facets. In a state, the last axis does."""

    def __init__(self, written: WrittenForm, spaces: Spaces, geometry: Geometry) -> None:
        self.written, self._spaces, self._geometry = written, spaces, geometry
        self._known: dict[object, tuple[object, dict[sp.Basic, Coefficient]]] = {}
        self._degenerate: tuple[object, np.ndarray] | None = None

    @cached_property
    def heights(self) -> np.ndarray:
        """The distance between nodes across each facet."""
        facets = self._geometry.boundary
        return np.linalg.norm(self._spaces.node_spacing[facets.cells] * facets.normals, axis=1)

    def means(self, sampled: Sample) -> Sample:
        """One state: the mean over each facet's cell, of values at the quadrature points."""
        by_cell, cells = self._spaces.quadrature.by_cell, self._geometry.boundary.cells
        return {s: by_cell(np.asarray(v))[cells].mean(axis=1)[None] for s, v in sampled.items()}

    def degenerate(self, parameters: Parameters) -> np.ndarray:
        """Where n · F′n vanishes, whatever the state."""
        if self.written.structure is not None:
            return np.zeros(len(self._geometry.boundary.cells), dtype=bool)
        mark = fingerprint(self.written.slopes, parameters)
        if self._degenerate is None or self._degenerate[0] != mark:
            across = np.abs(self.diffusion(parameters, self._random_states))
            at_side, inside = np.fmax.reduce(across[:, :-1], axis=(0, 1)), across[:, -1]
            self._degenerate = mark, at_side <= VANISHING * np.fmax.reduce(inside)
        return self._degenerate[1]

    def diffusion(self, parameters: Parameters, states: Sample) -> np.ndarray:
        """(state, place, facet): n · F′n at the facet's corners, and last at its cell's centre."""
        entries, n = self.evaluate(self.written.slopes, parameters, states), self._normals
        A = as_matrices(entries.reshape(len(entries), -1).T)
        A = A.reshape(*entries.shape[1:], *A.shape[1:])
        across = np.einsum("fi,spfij,fj->spf", n, A, n)
        return np.where(np.abs(across) <= 1e-14 * np.abs(entries).max(axis=0), 0, across)

    def drift(self, parameters: Parameters, states: Sample) -> np.ndarray:
        """(state, place, facet): n · ∂F/∂p. It flows in where that has the orientation's sign."""
        b = self.evaluate(self.written.by_p, parameters, states)
        across = np.einsum("ispf,fi->spf", b, self._normals)
        rounding = VANISHING * np.abs(across[:, -1:]) + 1e-12 * np.abs(b).max(axis=0)
        return np.where(np.abs(across) > rounding, across, 0)

    def evaluate(
        self, exprs: Sequence[sp.Expr], parameters: Parameters, states: Sample
    ) -> np.ndarray:
        """(expression, state, place, facet), for states whose values are (state, facet)."""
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

    def advice(self, parameters: Parameters) -> Callable[[BoundaryPart], str | None]:
        """For a part: None if Free is refused there, and else any proviso."""
        comm, states, d = self._spaces.comm, self._random_states, self._spaces.dimension
        slopes = self.evaluate(self.written.slopes, parameters, states)
        sign = majority(comm, np.tensordot(packed_identity(d), slopes, 1)) or without_diffusion(
            self.written.whole, parameters, self._spaces, 1.0
        )
        flows_in = (sign * self.drift(parameters, states)[:, :-1] > 0).all(axis=1)
        needs = np.where(self.degenerate(parameters), flows_in.mean(axis=0), 1)

        def verdict(part: BoundaryPart) -> str | None:
            need = largest(comm, needs[part.facets(self._geometry)])
            return None if need == 1 else ", if nothing flows in there" * (need > 0)

        return verdict

    def _data(
        self, exprs: tuple[sp.Expr, ...], parameters: Parameters
    ) -> dict[sp.Basic, Coefficient]:
        mark = fingerprint(exprs, parameters)
        if exprs not in self._known or self._known[exprs][0] != mark:
            at = values_anywhere(exprs, parameters, self._spaces.mesh)
            values = at(self._points.reshape(-1, self._spaces.dimension))
            self._known[exprs] = mark, values | dict.fromkeys(outermost(exprs, PointMass), 0.0)
        return self._known[exprs][1]

    @property
    def _normals(self) -> np.ndarray:
        return self._geometry.boundary.normals

    @cached_property
    def _points(self) -> np.ndarray:
        """(place, facet, axis)."""
        facets = self._geometry.boundary
        corners = facets.corners.transpose(1, 0, 2)
        return np.array([*(corners + INSET * (facets.cell_centres - corners)), facets.cell_centres])

    @cached_property
    def _random_states(self) -> Sample:
        """Small and large, and each with its opposite."""
        symbols = state_symbols(self._spaces.dimension)
        values = np.random.default_rng(0).normal(size=(len(symbols), STATES // 2, 1))
        values = np.abs(values) * np.logspace(-3, 3, STATES // 2)[:, None]
        values[:, ::2] *= np.random.default_rng(1).choice([-1, 1], values[:, ::2].shape)
        return dict(zip(symbols, np.concatenate([values, -values], axis=1), strict=True))
