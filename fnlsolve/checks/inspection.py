"""A candidate solution at the quadrature points, and the terms of the equation there.

Every check reads its values from an ``Inspection``, which computes each of them once. "The discrete
Hessian" is the scheme's approximation of D²u, and F′ is ∂F/∂M.
"""

from collections.abc import Callable, Sequence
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
from fnlsolve.mesh.pieces import Pieces, pieces_of
from fnlsolve.mesh.spaces import boundary_nodes, vector_space
from fnlsolve.schemes.interface import Candidate
from fnlsolve.symbolic.aliases import Numbers, Values
from fnlsolve.symbolic.arrays.numeric import column_max_abs, evaluate_together, restrict
from fnlsolve.symbolic.rewriting import outermost
from fnlsolve.symbolic.variables import pack, packed_identity, state_symbols, variables

# The symbols that stand for the sizes of M, p and u in the size of an expression's terms.
SIZE_OF_M, SIZE_OF_P, SIZE_OF_U = SIZES
# The ``sense`` of an obstacle that joins the operator by Max, and of one that joins it by Min.
UNDER_MAX, UNDER_MIN = 1, -1
# A node touches an obstacle if it is within this multiple of the rounding noise.
TOUCHING = 1e4
# Discretisation errors may put U or ∇U just outside the set where F is defined. F is then taken
# this share of the way towards their means.
NUDGE = 0.02
# Data are taken this share of the domain aside where a point hits their singularity.
ASIDE = 1e-9


class Samples(NamedTuple):
    """A candidate at the quadrature points. The last axis of each array runs over the points.

    Attributes:
        hessian: The stored entries of the discrete Hessian, a row each.
        gradient: The components of ∇U, a row each.
        u: The values of U.
        roughness: How far the discrete Hessian is from the second derivatives of U in the cell.
    """

    hessian: np.ndarray
    gradient: np.ndarray
    u: np.ndarray
    roughness: np.ndarray


class Terms(NamedTuple):
    """The equation at some points. The first axis of each array runs over the points.

    Attributes:
        residual: F − f.
        size: The size of the terms of F − f, against which the residual is judged.
        slopes: The stored entries of F′, a column each.
    """

    residual: np.ndarray
    size: np.ndarray
    slopes: np.ndarray


class Inspector:
    """Makes the inspections of candidates on one mesh, and holds what they share.

    Attributes:
        conditions: Each boundary condition, paired with its part of the boundary.
        places: The regions and points among those, with their Dirichlet conditions.
        sides: The diffusion and the drift across each boundary facet.
        facets_with: Gives the mask of the boundary facets that have a kind of condition.
    """

    def __init__(self, boundary: Boundary) -> None:
        spaces = boundary.spaces
        self.boundary, self.spaces, self.geometry = boundary, spaces, boundary.geometry
        self.conditions, self.sides = boundary.located, boundary.sides
        self.facets_with, self.places = boundary.facets_with, boundary.places

    @cached_property
    def hats(self) -> HatMeans:
        """Takes means against the hat functions of the vertices."""
        return HatMeans(self.spaces.quadrature)

    @cached_property
    def _sampling(self) -> tuple[Input, Input, Input, Callable[[], object]]:
        """U, the Hessian and the table of ``Samples``, and the kernel that fills that table."""
        spaces = self.spaces
        given, hessian = Input(spaces.scalar), Input(spaces.symmetric)
        u, entries = given.function, list(hessian.function)
        cellwise = pack(fd.grad(fd.grad(u)))
        roughness = fd.sqrt(sum((a - b) ** 2 for a, b in zip(entries, cellwise, strict=True)))
        columns = [*entries, *fd.grad(u), u, roughness]
        table = Input(vector_space(spaces.quadrature.space, len(columns)))
        return given, hessian, table, interpolation(fd.as_vector(columns), table.function)

    @cached_property
    def pieces(self) -> Pieces:
        """The connected components of the mesh."""
        return pieces_of(self.geometry)

    @cached_property
    def at_dirichlet(self) -> np.ndarray:
        """For each cell, whether one of its nodes has a Dirichlet value."""
        spaces, is_given = self.spaces, np.zeros(self.spaces.owned)
        for part, condition in self.conditions:
            is_given[part.nodes] += isinstance(condition, Dirichlet)
        return (spaces.in_cells(is_given).max(axis=1) > 0) | self.at_places

    @cached_property
    def at_places(self) -> np.ndarray:
        """For each cell, whether it touches a region or a point that has Dirichlet data."""
        is_given = np.zeros(self.spaces.owned)
        for place, _ in self.places:
            is_given[place.nodes] = 1
        return self.spaces.in_cells(is_given).max(axis=1) > 0

    @cached_property
    def boundary_vertices(self) -> np.ndarray:
        """This rank's nodes of U that are corners of boundary facets."""
        space = self.spaces.scalar
        local = [nodes[0] for nodes in space.finat_element.entity_dofs()[0].values()]
        on_boundary = boundary_nodes(space)
        return on_boundary[np.isin(on_boundary, space.cell_node_map().values_with_halo[:, local])]

    def inspect(self, candidate: Candidate) -> "Inspection":
        """The inspection of a candidate."""
        return Inspection(self, candidate)

    def sample(self, candidate: Candidate) -> Samples:
        """Sample a candidate at the quadrature points."""
        given, entries, values, kernel = self._sampling
        given.hold(candidate.u.dat.data_ro.copy())
        entries.hold(self.spaces.stored_entries(candidate.hessian.dat.data_ro))
        table = values.written_by(kernel).T.copy()
        values.release()
        ends = np.cumsum([self.spaces.entries, self.spaces.dimension])
        hessian, gradient, (u, roughness) = np.split(table, ends)
        return Samples(hessian, gradient, u, roughness)


class Inspection:
    """The values that the checks read off one candidate.

    Arrays run over this rank's quadrature points unless their description says otherwise. Most
    properties communicate when they are first read, so all ranks must read them together.

    Attributes:
        written: The equation as the user wrote it, with its derivatives.
        rule: The quadrature rule.
    """

    def __init__(self, inspector: Inspector, candidate: Candidate) -> None:
        self.inspector, self.candidate, self.problem = inspector, candidate, candidate.problem
        self.spaces, self.conditions = inspector.spaces, inspector.conditions
        self.rule = self.spaces.quadrature
        self.geometry = inspector.geometry
        self.comm, self.dimension = self.spaces.comm, self.spaces.dimension
        self.written = written_form(self.problem)

    @cached_property
    def _samples(self) -> Samples:
        return self.inspector.sample(self.candidate)

    @property
    def hessian(self) -> np.ndarray:
        """The stored entries of the discrete Hessian, a row each."""
        return self._samples.hessian

    @property
    def gradient(self) -> np.ndarray:
        """The components of ∇U, a row each."""
        return self._samples.gradient

    @property
    def u(self) -> np.ndarray:
        """The values of U."""
        return self._samples.u

    @property
    def roughness(self) -> np.ndarray:
        """How far the discrete Hessian is from the second derivatives of U in the cell."""
        return self._samples.roughness

    @property
    def hats(self) -> HatMeans:
        """Takes means against the hat functions of the vertices."""
        return self.inspector.hats

    @cached_property
    def state(self) -> dict[sp.Basic, Numbers]:
        """The discrete Hessian, ∇U and U, by the symbols of M, p and u."""
        rows = [*self.hessian, *self.gradient, self.u]
        return dict(zip(state_symbols(self.dimension), rows, strict=True))

    @cached_property
    def values(self) -> dict[sp.Basic, Numbers]:
        """The values of x, the parameters, M, p and u, and of the sizes of M, p and u."""
        rule, parameters = self.rule, self.problem.parameters
        data = data_values([self.written.residual], parameters, rule.space, rule.points)
        sizes = {
            SIZE_OF_M: column_max_abs(self.hessian),
            SIZE_OF_P: column_max_abs(self.gradient),
            SIZE_OF_U: np.abs(self.u),
        }
        # With the mean added, a point where everything vanishes is judged on the others' scale.
        for size in sizes.values():
            size += rule.mean(size)
        return data | self.state | sizes

    @cached_property
    def cell_size(self) -> np.ndarray:
        """The size h of the cell that holds each point."""
        return np.repeat(self.spaces.cell_size.dat.data_ro, self.rule.points_per_cell)

    @cached_property
    def noise(self) -> float:
        """The rounding error in U. Over h it is that in ∇U, and over h² that in the Hessian."""
        return rounding_noise(self.comm, self.candidate.u.dat.data_ro)

    @cached_property
    def gaps(self) -> list[np.ndarray]:
        """For each obstacle, how far U is from it at the nodes; negative on the wrong side."""
        return obstacle_gaps(self.problem, self.spaces, self.candidate.u.dat.data_ro)

    @property
    def may_be_held(self) -> bool:
        """Whether the problem has an obstacle, or Dirichlet data inside the domain."""
        return bool(self.written.obstacles or self.inspector.places)

    @cached_property
    def held(self) -> dict[int, np.ndarray]:
        """By an obstacle's sense, whether U touches such an obstacle in each point's cell.

        A region with Dirichlet data counts as an obstacle of both senses.
        """
        at_places = np.repeat(self.inspector.at_places, self.rule.points_per_cell)
        held = dict.fromkeys((UNDER_MAX, UNDER_MIN), at_places)
        for obstacle, gap in zip(self.written.obstacles, self.gaps, strict=True):
            by_cell = self.spaces.in_cells(gap <= TOUCHING * self.noise).any(axis=1)
            by_point = np.repeat(by_cell, self.rule.points_per_cell)
            held[obstacle.sense] = held[obstacle.sense] | by_point
        return held

    @cached_property
    def is_held(self) -> np.ndarray:
        """Whether U touches any obstacle in each point's cell."""
        return self.held[UNDER_MAX] | self.held[UNDER_MIN]

    @cached_property
    def tested(self) -> np.ndarray:
        """For each vertex, whether the equation must hold there: off the boundary and obstacles."""
        if not self.may_be_held:
            return self.hats.inner
        return self.hats.inner & (self.hats(self.is_held.astype(float)) == 0)

    @cached_property
    def terms(self) -> Terms:
        """F − f, the size of its terms, and F′, at the candidate."""
        if (shifts := self.candidate.shifts) is None:
            return self.terms_at(self.values, self._controls)
        diagonal = variables(self.dimension).M.diagonal()
        terms = self.terms_at(self.values | {m: self.values[m] + shifts for m in diagonal})
        change = np.where(shifts, shifts * (terms.slopes @ packed_identity(self.dimension)), 0)
        return terms._replace(residual=terms.residual - change)

    @cached_property
    def _controls(self) -> dict[sp.Basic, Numbers]:
        """The optimal controls. They are kept, as they are costly and many checks need them."""
        optima = outermost([self.written.residual], Optimum)
        controls = [control for optimum in optima for control in best_controls(optimum)]
        if not controls:
            return {}
        return dict(zip(controls, evaluate_together(self.comm, controls, self.values), strict=True))

    @property
    def slopes(self) -> np.ndarray:
        """The stored entries of F′ at the candidate, with a row for each point."""
        return self.terms.slopes

    @cached_property
    def orientation(self) -> float:
        """The sign that makes F′ positive: 1 if F grows with M, and −1 if it falls."""
        signs = self.rule.weights * np.sign(self.slopes @ packed_identity(self.dimension))
        if prevailing := float(np.sign(total(self.comm, np.nan_to_num(signs)))):
            return prevailing
        u, parameters = self.candidate.u.dat.data_ro, self.problem.parameters
        return without_diffusion(self.written.full_residual, parameters, self.spaces, u)

    @cached_property
    def degenerate(self) -> np.ndarray:
        """For each boundary facet, whether the diffusion across it vanishes."""
        return self.inspector.sides.degenerate(self.problem.parameters)

    def terms_at(self, values: dict[sp.Basic, Numbers], controls: Values | None = None) -> Terms:
        """The terms of the equation at any state, allowing for a compatibility factor or shift.

        Where F is not finite, it is taken at a state within the discretisation error.

        Args:
            values: Values for the same symbols as in ``self.values``.
            controls: The optimal controls at these values, if they are known.
        """
        values = self._without_factor(values)
        terms = self._evaluate_terms({**values, **(controls or {})})
        if largest(self.comm, ~np.isfinite(terms.residual)) > 0:
            for nearby in self._nearby_states(values):
                self._fill_undefined(terms, values, nearby)
        shift = self.candidate.shift or 0.0
        return Terms(terms.residual - shift, terms.size + abs(shift), terms.slopes)

    def evaluate(self, exprs: Sequence[sp.Expr], more: Values | None = None) -> np.ndarray:
        """Evaluate expressions at the candidate, to a row each.

        They may have the symbols of F, and any whose values are in ``more``.
        """
        controls = self._controls if any(expr.has(Optimum) for expr in exprs) else {}
        return evaluate_together(self.comm, exprs, {**self.values, **controls, **(more or {})})

    def _without_factor(self, values: dict[sp.Basic, Numbers]) -> dict[sp.Basic, Numbers]:
        """The values with M rescaled so that the equation holds without a compatibility factor."""
        structure = self.written.structure
        if self.candidate.factor is None or structure is None:
            return values
        factor = sp.Dummy(positive=True)
        rescaled = structure.exact_for(variables(self.dimension).M, factor)
        entries = evaluate_together(
            self.comm, list(rescaled.values()), values | {factor: self.candidate.factor}
        )
        size = np.abs(entries).max(axis=0)
        hessian = dict(zip(rescaled, entries, strict=True))
        return values | hessian | {SIZE_OF_M: size + self.rule.mean(size)}

    def _evaluate_terms(self, values: Values) -> Terms:
        written = self.written
        exprs = [written.residual, written.size, *written.slopes]
        (residual, size), slopes = np.split(evaluate_together(self.comm, exprs, values), [2])
        return Terms(residual, size, slopes.T)

    def _fill_undefined(self, terms: Terms, values: Values, nearby: Values) -> None:
        """Where the residual is not finite, overwrite the terms with those of a nearby state."""
        undefined = np.flatnonzero(~np.isfinite(terms.residual))
        # A rank with no such point takes part too, and may get one column back.
        count = len(undefined)
        for field, again in zip(
            terms, self._evaluate_terms(restrict(nearby, undefined)), strict=True
        ):
            field[undefined] = again[:count]
        if self.written.structure is None:
            return
        # The move itself unbalances F. So the relative residual is that of σ_k = f at the unmoved
        # state, with the sign with which F depends on M.
        literal = self.written.structure.literal_form(sp.S.One)
        exprs = [literal, size_of(literal, self.dimension)]
        error, scale = evaluate_together(self.comm, exprs, restrict(values, undefined))[:, :count]
        by_m11, *_ = terms.slopes[undefined].T
        residual = np.sign(by_m11) * terms.size[undefined] * error / scale
        is_known = np.isfinite(error / scale + terms.residual[undefined])
        terms.residual[undefined[is_known]] = residual[is_known]

    def _nearby_states(self, values: dict[sp.Basic, Numbers]) -> list[dict[sp.Basic, Numbers]]:
        """States within the discretisation error at which F may be finite, the nearest first."""
        M, _, _, x = variables(self.dimension)
        step = ASIDE * self.spaces.diameter
        aside = values | {axis: values[axis] + step / (2 + i) for i, axis in enumerate(x)}
        means = {symbol: self.rule.mean(np.asarray(values[symbol])) for symbol in self.state}
        nudged = aside | {s: values[s] + NUDGE * (means[s] - values[s]) for s in self.state}
        structure = self.written.structure
        if structure is None:
            return [aside, nudged]
        # Near a singularity the discrete Hessian leaves the cone at single points, where a
        # logarithm or a root of the determinant is undefined. A multiple of I moves it back inside.
        stretch, *entries = evaluate_together(
            self.comm, [structure.stretch, *pack(structure.matrix)], nudged
        )
        lift = self.written.side * (self.dimension + NUDGE) * np.abs(entries).max(axis=0) / stretch
        in_cone = nudged | {M[i, i]: nudged[M[i, i]] + lift for i in range(M.rows)}
        return [aside, nudged, in_cone]
