"""A candidate, and the values that the checks read off it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.assembly import Input, interpolation
from fnlsolve.backend.parallel import largest, total
from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.equations.controls import Optimum, best_controls
from fnlsolve.equations.structure.written import SIZES, size_of, written_form
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.measures.hats import HatMeans
from fnlsolve.mesh.measures.obstacles import obstacle_gaps, rounding_noise
from fnlsolve.mesh.measures.orientation import without_diffusion
from fnlsolve.mesh.pieces import pieces_of
from fnlsolve.mesh.spaces import boundary_nodes, vector_space
from fnlsolve.schemes.interface import Candidate
from fnlsolve.symbolic.aliases import Numbers, Values
from fnlsolve.symbolic.arrays.numeric import evaluate_together, greatest, restrict
from fnlsolve.symbolic.rewriting import outermost
from fnlsolve.symbolic.variables import pack, packed_identity, state_symbols, variables

# A node touches an obstacle if it is within this multiple of the rounding noise.
TOUCHING = 1e4
# Discretisation errors may put U or ∇U just outside the set where F is defined. F is then taken
# this share of the way towards their means.
NUDGE = 0.02
# Data are taken this share of the domain aside where a point hits their singularity.
ASIDE = 1e-9


class Terms(NamedTuple):
    """F − f, the size of its terms, and the stored entries of F′ with a row a point."""

    residual: np.ndarray
    size: np.ndarray
    slopes: np.ndarray


class Inspector:
    """What the inspections on one mesh share."""

    def __init__(self, boundary: Boundary) -> None:
        spaces = boundary.spaces
        self.spaces, self.geometry = spaces, boundary.geometry
        self.conditions, self.sides = boundary.located, boundary.sides
        self.facets_with = boundary.facets_with
        self.hats = HatMeans(spaces.quadrature)
        self._u, self._hessian = Input(spaces.scalar), Input(spaces.symmetric)
        u, entries = self._u.function, list(self._hessian.function)
        broken = pack(fd.grad(fd.grad(u)))
        roughness = fd.sqrt(sum((a - b) ** 2 for a, b in zip(entries, broken, strict=True)))
        columns = [*entries, *fd.grad(u), u, roughness]
        self._table = Input(vector_space(spaces.quadrature.space, len(columns)))
        self._sample = interpolation(fd.as_vector(columns), self._table.function)

    @cached_property
    def pieces(self) -> tuple[int, np.ndarray]:
        return pieces_of(self.geometry)

    @cached_property
    def at_dirichlet(self) -> np.ndarray:
        """For each cell, whether one of its nodes has a Dirichlet value."""
        spaces, is_given = self.spaces, np.zeros(self.spaces.owned)
        for part, condition in self.conditions:
            is_given[part.nodes] += isinstance(condition, Dirichlet)
        return spaces.in_cells(is_given).max(axis=1) > 0

    @cached_property
    def boundary_vertices(self) -> np.ndarray:
        """This rank's nodes of U that are corners of boundary facets."""
        space = self.spaces.scalar
        local = [nodes[0] for nodes in space.finat_element.entity_dofs()[0].values()]
        on_boundary = boundary_nodes(space)
        return on_boundary[np.isin(on_boundary, space.cell_node_map().values_with_halo[:, local])]

    def inspect(self, candidate: Candidate) -> "Inspection":
        self._u.hold(candidate.u.dat.data_ro.copy())
        self._hessian.hold(self.spaces.stored_entries(candidate.hessian.dat.data_ro))
        table = self._table.written_by(self._sample).T.copy()
        self._table.release()
        return Inspection(self, candidate, table)


class Inspection:
    """Arrays have a value a quadrature point."""

    def __init__(self, inspector: Inspector, candidate: Candidate, table: np.ndarray) -> None:
        self.inspector, self.candidate, self.problem = inspector, candidate, candidate.problem
        self.spaces, self.conditions = inspector.spaces, inspector.conditions
        self.hats = inspector.hats
        self.rule = self.spaces.quadrature
        self.geometry = inspector.geometry
        self.comm, self.dimension = self.spaces.comm, self.spaces.dimension
        self.written = written_form(self.problem)
        self.state = dict(zip(state_symbols(self.dimension), table[:-1], strict=True))
        # How far H is from the second derivatives of U within the cells.
        self.roughness = table[-1]
        self.hessian, self.gradient = np.split(table[:-2], [self.spaces.entries])

    @cached_property
    def values(self) -> dict[sp.Basic, Numbers]:
        """M, p, u, x, the parameters, and the sizes of the first three."""
        rule, parameters = self.rule, self.problem.parameters
        values = data_values([self.written.residual], parameters, rule.space, rule.points)
        parts = self.hessian, self.gradient, self.state[variables(self.dimension).u][None]
        # With the mean added, a point where everything vanishes is judged on the others' scale.
        sizes = map(greatest, parts)
        return (
            values | self.state | {k: s + rule.mean(s) for k, s in zip(SIZES, sizes, strict=True)}
        )

    @cached_property
    def cell_size(self) -> np.ndarray:
        return np.repeat(self.spaces.cell_size.dat.data_ro, self.rule.points_per_cell)

    @cached_property
    def noise(self) -> float:
        """What rounding does to U, as its derivatives feel it."""
        return rounding_noise(self.comm, self.candidate.u.dat.data_ro)

    @cached_property
    def gaps(self) -> list[np.ndarray]:
        """For each obstacle, how far U is from it at the nodes; negative on the wrong side."""
        return obstacle_gaps(self.problem, self.spaces, self.candidate.u.dat.data_ro)

    @cached_property
    def held(self) -> dict[int, np.ndarray]:
        """For obstacles under Max (1) and under Min (−1), the points of cells that touch one."""
        held = dict.fromkeys((1, -1), np.zeros(len(self.roughness), dtype=bool))
        cells = self.spaces.scalar.cell_node_map().values
        for obstacle, gap in zip(self.written.obstacles, self.gaps, strict=True):
            touching = (
                self.spaces.with_halo(gap[:, None] <= TOUCHING * self.noise)
                .ravel()[cells]
                .any(axis=1)
            )
            held[obstacle.sense] = held[obstacle.sense] | np.repeat(
                touching, self.rule.points_per_cell
            )
        return held

    @cached_property
    def is_held(self) -> np.ndarray:
        """The points of cells that touch any obstacle."""
        return self.held[1] | self.held[-1]

    @cached_property
    def tested(self) -> np.ndarray:
        """The vertices around which the equation holds: off the boundary and off obstacles."""
        if not self.written.obstacles:
            return self.hats.inner
        return self.hats.inner & (self.hats(1.0 * self.is_held) == 0)

    @cached_property
    def terms(self) -> Terms:
        return self.terms_at(self.values, self._controls)

    @cached_property
    def _controls(self) -> dict[sp.Basic, Numbers]:
        """The best controls are costly, and many checks need them."""
        optima = outermost([self.written.residual], Optimum)
        controls = [control for optimum in optima for control in best_controls(optimum)]
        if not controls:
            return {}
        return dict(zip(controls, evaluate_together(self.comm, controls, self.values), strict=True))

    @property
    def slopes(self) -> np.ndarray:
        return self.terms.slopes

    @cached_property
    def orientation(self) -> float:
        """1 if F grows with M, and −1 if it falls."""
        traces = self.rule.weights * np.sign(self.slopes @ packed_identity(self.dimension))
        u, parameters = self.candidate.u.dat.data_ro, self.problem.parameters
        return float(np.sign(total(self.comm, np.nan_to_num(traces)))) or without_diffusion(
            self.written.whole, parameters, self.spaces, u
        )

    @cached_property
    def degenerate(self) -> np.ndarray:
        """The boundary facets across which diffusion vanishes."""
        return self.inspector.sides.degenerate(self.problem.parameters)

    def terms_at(self, values: dict[sp.Basic, Numbers], controls: Values | None = None) -> Terms:
        """Give the best controls at these values if they are known."""
        written, candidate = self.written, self.candidate
        if candidate.factor is not None and written.structure is not None:
            factor = sp.Dummy(positive=True)
            exact = written.structure.exact_for(variables(self.dimension).M, factor)
            entries = evaluate_together(
                self.comm, list(exact.values()), values | {factor: candidate.factor}
            )
            size = np.abs(entries).max(axis=0)
            values = values | dict(zip(exact, entries, strict=True))
            values[SIZES[0]] = size + self.rule.mean(size)
        exprs = [written.residual, written.size, *written.slopes]
        table = evaluate_together(self.comm, exprs, {**values, **(controls or {})})
        for moved in (
            self._retreats(values) if largest(self.comm, ~np.isfinite(table[0])) > 0 else ()
        ):
            bad = np.flatnonzero(~np.isfinite(table[0]))
            again = evaluate_together(self.comm, exprs, restrict(moved, bad))
            table[:, bad] = again[:, : len(bad)]
            if written.structure is not None:
                # The move itself unbalances F, so the share that is off comes from σ_k = f unmoved.
                literal = written.structure.literal_form(sp.S.One)
                off, size = evaluate_together(
                    self.comm, [literal, size_of(literal, self.dimension)], restrict(values, bad)
                )[:, : len(bad)]
                is_known = np.isfinite(off / size + table[0, bad])
                table[0, bad[is_known]] = (np.sign(table[2, bad]) * table[1, bad] * off / size)[
                    is_known
                ]
        shift = candidate.shift or 0.0
        return Terms(table[0] - shift, table[1] + abs(shift), table[2:].T)

    def evaluate(self, exprs: Sequence[sp.Expr]) -> np.ndarray:
        controls = self._controls if any(expr.has(Optimum) for expr in exprs) else {}
        return evaluate_together(self.comm, exprs, self.values | controls)

    def _retreats(self, values: dict[sp.Basic, Numbers]) -> list[dict[sp.Basic, Numbers]]:
        """States within the discretisation error of this one, at which F may be finite."""
        M, p, u, x = variables(self.dimension)
        step = ASIDE * self.spaces.diameter
        aside = values | {axis: values[axis] + step / (2 + i) for i, axis in enumerate(x)}
        means = {symbol: self.rule.mean(np.asarray(values[symbol])) for symbol in self.state}
        nudged = aside | {s: values[s] + NUDGE * (means[s] - values[s]) for s in self.state}
        if self.written.structure is None:
            return [aside, nudged]
        # Near a singularity H leaves the cone at single points, where a logarithm or a root of
        # the determinant is undefined. There it is moved back inside.
        structure = self.written.structure
        stretch, *entries = evaluate_together(
            self.comm, [structure.stretch, *pack(structure.matrix)], nudged
        )
        reach = self.written.side * (self.dimension + NUDGE) * np.abs(entries).max(axis=0) / stretch
        return [aside, nudged, nudged | {M[i, i]: nudged[M[i, i]] + reach for i in range(M.rows)}]
