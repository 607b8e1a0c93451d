"""A start inside the set where F and the conditions are defined and elliptic, wherever that is.

It is the polynomial that best satisfies the equation and the boundary conditions at a few points.
Each residual is divided by the size of its own terms, so a pole of F is a ridge of height 1, which
a local search does not cross.

1. Draw random quadratics, and improve the best of them by a few generations of random changes.
2. Polish the best by nonlinear least squares, raising the degree one at a time.
3. Repeat with another seed until a fit is good, or the best one has been found twice.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.optimize
import sympy as sp

from fnlsolve.backend.parallel import Comm, gathered, on_first_rank
from fnlsolve.equations.boundary import NORMAL, Dirichlet, Free, as_equation
from fnlsolve.equations.structure.written import SIZES, WrittenForm
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.measures.norms import eigenvalue_range
from fnlsolve.mesh.spaces import nearest
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.aliases import Numbers
from fnlsolve.symbolic.arrays.numeric import evaluate, restrict
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import (
    pack,
    packed_identity,
    state_symbols,
    upper_indices,
    variables,
)

# The fit looks at this many points inside the domain, and as many on each part of the boundary.
POINTS = 60
# The best quadratic is then improved up to this degree, by dimension.
DEGREES = {1: 6, 2: 6, 3: 4}
# This many random quadratics are tried.
GUESSES = 1000
# This many of the best quadratics are kept, and the next generation is scattered around them.
SURVIVORS = 20
# The random search runs for this many generations.
GENERATIONS = 4
# The least-squares search starts from this many of the best quadratics.
POLISHED = 4
# A whole search can end in a false minimum, so there are up to this many.
SEARCHES = 8
# A fit is good if the mean square of its relative residuals is below this.
GOOD = 1e-3
# The first slopes and curvatures range over this many powers of ten either side of the data's.
DECADES = 3
# A violated condition on the gradient is harder to mend later than the equation, so it weighs more.
CONDITION_WEIGHT = 3.0
# The residual for lost ellipticity, or for a point where F is undefined, weighs this much.
BARRIER = 5.0

# The values of symbols at a few points.
Sample = dict[sp.Basic, Numbers]
# The key under which a Sample holds the Dirichlet values.
DIRICHLET = "g"


class _Collocation(NamedTuple):
    """The data at a few points, and the derivatives there by (state symbol, monomial, point)."""

    sample: Sample
    derivatives: np.ndarray


class _Condition(NamedTuple):
    """A boundary condition at a few points: B = 0, or Dirichlet data if B is None."""

    B: sp.Expr | None
    sample: Sample


class _Error(NamedTuple):
    """A residual at some points, and the size against which it is weighed."""

    value: Numbers
    size: Numbers = 1.0


def fitted_polynomials(system: MixedSystem, written: WrittenForm) -> list[np.ndarray]:
    """The nodal values of the best polynomial of each degree, from the highest degree down."""
    spaces, parameters, rule = system.spaces, system.data.parameters, system.spaces.quadrature
    inside = data_values([written.residual], parameters, rule.space, rule.points)
    conditions, facets = list[_Condition](), system.boundary.geometry.whole_boundary
    for part, condition in system.boundary.located:
        points = spaces.nodes[part.nodes]
        values = data_values([condition.expression], parameters, spaces.scalar, points, part.nodes)
        if isinstance(condition, Dirichlet):
            given = {DIRICHLET: system.data.dirichlet[part.nodes]}
            conditions.append(_Condition(None, _few(system.comm, values | given)))
        elif not isinstance(condition, Free):
            _, closest = nearest(facets.centres, points)
            normals = dict(zip(NORMAL, facets.normals[closest].T, strict=False))
            B = as_equation(condition, spaces.dimension)
            conditions.append(_Condition(B, _few(system.comm, values | normals)))
    fit = _Fit(written, _few(system.comm, inside), conditions, spaces.box)
    with np.errstate(all="ignore"):
        monomials = fit.monomials(spaces.nodes)
        return [monomials[:, : len(row)] @ row for row in on_first_rank(system.comm, fit.best)]


def _few(comm: Comm, values: Sample) -> Sample:
    """The values at a few random points of all the ranks. Every rank gets the same ones."""
    count = max(np.size(value) for value in values.values() if np.ndim(value))
    counts = comm.allgather(count)
    chosen = np.random.default_rng(0).permutation(sum(counts))[:POINTS] - sum(counts[: comm.rank])
    mine = restrict(values, chosen[(chosen >= 0) & (chosen < count)])
    return {k: gathered(comm, np.asarray(v)) if np.ndim(v) else v for k, v in mine.items()}


def _indefiniteness(entries: np.ndarray | list[np.ndarray]) -> np.ndarray:
    """How far each symmetric matrix is from being definite, as a share of its size."""
    lengths = np.maximum(np.linalg.norm(entries, axis=0), 1e-300)
    low, high = eigenvalue_range(np.transpose(entries / lengths))
    return np.maximum(np.minimum(-low, high), 0)


def _variation(polynomials: np.ndarray) -> np.ndarray:
    """About how much each polynomial varies: its largest coefficient but the constant term."""
    return np.abs(polynomials[..., 1:]).max(axis=-1)


class _Fit:
    """The search for a polynomial that nearly satisfies the equation and its conditions.

    A polynomial is a row of coefficients by ascending degree, in units of the domain's radius. So
    its first entry is the constant term.

    Args:
        written: The equation as the user wrote it.
        inside: The equation's data at a few points.
        boundary: The boundary conditions.
        box: The least and the greatest coordinate of the domain along each axis.
    """

    def __init__(
        self,
        written: WrittenForm,
        inside: Sample,
        boundary: list[_Condition],
        box: np.ndarray,
    ) -> None:
        self._written, self._centre, d = written, box.mean(axis=1), len(box)
        self._radius = float(np.linalg.norm(np.ptp(box, axis=1))) / 2
        powers = [
            n for n in itertools.product(range(DEGREES[d] + 1), repeat=d) if sum(n) <= DEGREES[d]
        ]
        self._powers = np.array(sorted(powers, key=sum))
        if written.structure is not None:
            self._elliptic_form = written.structure.stretch * written.structure.elliptic_form(
                written.side, 1
            )
        self._inside = self._collocation(inside)
        self._boundary = [(B, self._collocation(sample)) for B, sample in boundary]

    def best(self) -> list[np.ndarray]:
        """The polynomial of each degree, from the highest down, of the most successful search."""
        best, least = list[np.ndarray](), np.inf
        for seed in range(SEARCHES):
            rows = self._search(np.random.default_rng(seed))
            misfit, before = float(np.mean(self._residuals(rows[0][None]) ** 2)), least
            if misfit < least:
                best, least = rows, misfit
            is_found_again = abs(misfit - before) < 0.1 * least
            if least < GOOD or is_found_again:
                break
        return best

    def _search(self, random: np.random.Generator) -> list[np.ndarray]:
        """One search. The result has the best polynomial of each degree, from the highest down."""
        best = self._best_of(self._guesses(random))
        for _ in range(GENERATIONS):
            parents = np.repeat(best, GUESSES // len(best), axis=0)
            scatter = _variation(parents)[:, None] * random.random((GUESSES, 1)) / 2
            offspring = parents + scatter * random.normal(size=parents.shape)
            best = self._best_of(np.vstack([best, offspring]))
        # The degree rises one at a time, so that the search stays near what it has found.
        rows, by_degree = best[:POLISHED], list[np.ndarray]()
        for degree in range(2, self._powers.max() + 1):
            missing = np.sum(self._powers.sum(axis=1) <= degree) - rows.shape[1]
            improved = [self._improved(np.pad(row, (0, missing))) for row in rows]
            rows = self._best_of(np.array(improved))
            rows = rows[: max(len(rows) // 2, 1)]
            by_degree.insert(0, rows[0])
        return by_degree

    def monomials(self, points: np.ndarray, *axes: int) -> np.ndarray:
        """The monomials, differentiated along these axes, by point and monomial."""
        powers, factors = self._powers.copy(), np.ones(len(self._powers))
        for axis in axes:
            factors *= powers[:, axis] / self._radius
            powers[:, axis] = np.maximum(powers[:, axis] - 1, 0)
        return factors * (((points - self._centre) / self._radius)[:, None] ** powers).prod(axis=2)

    def _collocation(self, sample: Sample) -> _Collocation:
        """The sample, with the M, p and u of each monomial at its points."""
        d = len(self._centre)
        points = np.stack([sample[axis] for axis in variables(d).x], axis=1)
        orders = [*upper_indices(d), *((i,) for i in range(d)), ()]
        return _Collocation(sample, np.array([self.monomials(points, *axes).T for axes in orders]))

    def _state(self, rows: np.ndarray, at: _Collocation) -> Sample:
        """The sample with M, p, u and their sizes, for one polynomial after another."""
        d = len(self._centre)
        columns = (rows @ at.derivatives[:, : rows.shape[1]]).reshape(len(at.derivatives), -1)
        hessian, gradient, value = np.split(columns, [-d - 1, -1])
        sizes = [np.linalg.norm(part, axis=0) for part in (hessian, gradient, value)]
        tiled = {k: np.tile(v, len(rows)) if np.ndim(v) else v for k, v in at.sample.items()}
        return tiled | dict(zip([*state_symbols(d), *SIZES], [*columns, *sizes], strict=True))

    def _best_of(self, rows: np.ndarray) -> np.ndarray:
        """The few polynomials with the least sum of squared residuals, the best first."""
        return rows[np.argsort((self._residuals(rows) ** 2).sum(axis=1))[:SURVIVORS]]

    def _guesses(self, random: np.random.Generator) -> np.ndarray:
        """Random quadratics whose Hessians are multiples of I, which is the middle of any cone."""
        d = len(self._centre)
        data = np.concatenate(
            [[], *(at.sample[DIRICHLET] for B, at in self._boundary if B is None)]
        )
        unit = (np.ptp(data) if len(data) else 0) or self._radius
        size, other_size = unit * 10 ** random.triangular(-DECADES, 0, DECADES, (2, GUESSES, 1))
        is_square = self._powers[self._powers.sum(axis=1) == 2].max(axis=1) == 2
        curvatures = random.choice([-0.5, 0.5], (GUESSES, 1)) * size
        # Half of the slopes have the size of the curvature, and half have a size of their own.
        slopes = random.normal(size=(GUESSES, d))
        slopes *= np.where(random.random((GUESSES, 1)) < 0.5, size, other_size)
        level = data.mean() if len(data) else random.normal(size=(GUESSES, 1)) * other_size
        return np.hstack([level - curvatures / 2, slopes, curvatures * is_square])

    def _improved(self, row: np.ndarray) -> np.ndarray:
        """Polish a polynomial by the Levenberg–Marquardt method, with finite differences."""
        scale = _variation(row)

        def jacobian(at: np.ndarray) -> np.ndarray:
            here, *moved = self._residuals(at + 1e-6 * scale * np.eye(len(at) + 1, len(at), -1))
            return ((moved - here) / (1e-6 * scale)).T

        def residuals(at: np.ndarray) -> np.ndarray:
            return self._residuals(at[None])[0]

        options = {"x_scale": scale, "max_nfev": 40, "method": "lm"}
        return scipy.optimize.least_squares(residuals, row, jacobian, **options).x

    def _residuals(self, rows: np.ndarray) -> np.ndarray:
        """The relative residuals of the equation and the conditions, by polynomial and point."""
        errors = self._in_equation(self._state(rows, self._inside))
        errors += [self._in_condition(rows, B, at) for B, at in self._boundary]
        shares = [np.divide(error.value, error.size).reshape(len(rows), -1) for error in errors]
        return np.nan_to_num(np.hstack(shares), nan=BARRIER, posinf=BARRIER, neginf=BARRIER)

    def _in_condition(self, rows: np.ndarray, B: sp.Expr | None, at: _Collocation) -> _Error:
        """The error of these polynomials in one boundary condition."""
        d, values = len(self._centre), self._state(rows, at)
        _, p, u, _ = variables(d)
        if B is None:
            given = at.sample[DIRICHLET]
            variation = np.repeat(_variation(rows), np.size(given))
            return _Error(values[u] - values[DIRICHLET], np.ptp(given) + variation)
        # B is weighed against what the change of ∇u across the domain does to it.
        value, *slopes = evaluate([B, *(derivative(B, s) for s in [*p, u])], values)
        spans = self._radius * np.array([values[SIZES.M]] * d + [values[SIZES.p]])
        # The median, because near a pole of B its huge slope would excuse any value.
        change = np.median(np.linalg.norm(slopes * spans, axis=0).reshape(len(rows), -1), axis=1)
        return _Error(CONDITION_WEIGHT * np.arcsinh(value.reshape(len(rows), -1) / change[:, None]))

    def _in_equation(self, values: Sample) -> list[_Error]:
        """The error in the equation, and the barriers that keep the Hessian in F's cone."""
        written, M = self._written, variables(len(self._centre)).M
        if written.structure is not None:
            # Its elliptic form is a distance between matrices, and knows the branch.
            both = evaluate([self._elliptic_form, *pack(written.structure.matrix)], values)
            distance, *_ = both
            return [_Error(distance, np.linalg.norm(both, axis=0))]
        value, size, *slopes = evaluate([written.residual, written.size, *written.slopes], values)
        entries = evaluate(pack(M), values)
        # Between the definite matrices and the others often lies a pole of F.
        parts = [value / size, BARRIER * _indefiniteness(slopes), _indefiniteness(entries)]
        if written.branch is not None:
            trace = written.side * np.dot(packed_identity(M.rows), entries)
            parts.append(BARRIER * np.minimum(trace / np.linalg.norm(entries, axis=0), 0))
        return [_Error(part) for part in parts]
