"""A start inside the set where F and the conditions are defined and elliptic, wherever that is.

It is the polynomial that best satisfies the equation and the boundary conditions at a few points.
Each residual is divided by the size of its own terms, so a pole of F is a ridge of height 1, which
a local search does not cross.
"""

import itertools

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
# This many of the best are kept, and the next ones are scattered around them.
SURVIVORS = 20
# That is repeated this often, before a local search.
GENERATIONS = 4
# That search starts from this many of them.
POLISHED = 4
# A whole search can end in a false minimum, so there are up to this many.
SEARCHES = 8
# A fit is good if the mean square of its relative residuals is below this.
GOOD = 1e-3
# The first slopes and curvatures range over this many powers of ten either side of the data's.
DECADES = 3
# A violated condition on the gradient is harder to mend later than the equation, so it weighs more.
CONDITION_WEIGHT = 3.0
# So does lost ellipticity, or a point where F is undefined.
BARRIER = 5.0

Sample = dict[sp.Basic, Numbers]


def suits_a_fit(system: MixedSystem) -> bool:
    """Elsewhere the Poisson start is already inside the cone."""
    is_plain_map = system.is_map and system.boundary.is_linear
    return not (system.is_linear or system.is_concave or is_plain_map)


def fitted_polynomials(system: MixedSystem, written: WrittenForm) -> list[np.ndarray]:
    """The values at the nodes of the best one of each degree, from the highest degree down."""
    spaces, parameters, rule = system.spaces, system.data.parameters, system.spaces.quadrature
    inside = data_values([written.residual], parameters, rule.space, rule.points)
    boundary, facets = [], system.boundary.geometry.whole_boundary
    for part, condition in system.boundary.located:
        points = spaces.nodes[part.nodes]
        values = data_values([condition.expression], parameters, spaces.scalar, points, part.nodes)
        if isinstance(condition, Dirichlet):
            boundary.append(
                (None, _few(system.comm, values | {"g": system.data.dirichlet[part.nodes]}))
            )
        elif not isinstance(condition, Free):
            normals = dict(
                zip(NORMAL, facets.normals[nearest(facets.centres, points)[1]].T, strict=False)
            )
            boundary.append(
                (as_equation(condition, spaces.dimension), _few(system.comm, values | normals))
            )
    fit = _Fit(written, _few(system.comm, inside), boundary, spaces.box)
    with np.errstate(all="ignore"):
        monomials = fit.monomials(spaces.nodes)
        return [monomials[:, : len(row)] @ row for row in on_first_rank(system.comm, fit.best)]


def _few(comm: Comm, values: Sample) -> Sample:
    """The same few points on every rank."""
    count = max(np.size(value) for value in values.values() if np.ndim(value))
    counts = comm.allgather(count)
    chosen = np.random.default_rng(0).permutation(sum(counts))[:POINTS] - sum(counts[: comm.rank])
    mine = restrict(values, chosen[(chosen >= 0) & (chosen < count)])
    return {k: gathered(comm, np.asarray(v)) if np.ndim(v) else v for k, v in mine.items()}


def _indefiniteness(entries: np.ndarray | list[np.ndarray]) -> np.ndarray:
    lengths = np.maximum(np.linalg.norm(entries, axis=0), 1e-300)
    low, high = eigenvalue_range(np.transpose(entries / lengths))
    return np.maximum(np.minimum(-low, high), 0)


class _Fit:
    """A polynomial is a row of coefficients by ascending degree, in units of the domain's radius.

    ``boundary`` has the B of each condition, or None for Dirichlet data, which are under "g".
    """

    def __init__(
        self,
        written: WrittenForm,
        inside: Sample,
        boundary: list[tuple[sp.Expr | None, Sample]],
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
        self._inside = inside, self._derivatives(inside)
        self._boundary = [(B, (sample, self._derivatives(sample))) for B, sample in boundary]

    def best(self) -> list[np.ndarray]:
        """Search again until a fit is good, or the best one has been found twice."""
        found, least = list[np.ndarray](), np.inf
        for seed in range(SEARCHES):
            rows = self._search(np.random.default_rng(seed))
            misfit, before = float(np.mean(self._residuals(rows[0][None]) ** 2)), least
            if misfit < least:
                found, least = rows, misfit
            if least < GOOD or abs(misfit - before) < 0.1 * least:
                break
        return found

    def _search(self, random: np.random.Generator) -> list[np.ndarray]:
        best = self._best_of(self._guesses(random))
        for _ in range(GENERATIONS):
            offspring = np.repeat(best, GUESSES // len(best), axis=0)
            scatter = (
                np.abs(offspring[:, 1:]).max(axis=1, keepdims=True)
                * random.random((GUESSES, 1))
                / 2
            )
            best = self._best_of(
                np.vstack([best, offspring + scatter * random.normal(size=offspring.shape)])
            )
        # The degree rises one at a time, so that the search stays near what it has found.
        rows, found = best[:POLISHED], list[np.ndarray]()
        for degree in range(2, self._powers.max() + 1):
            missing = np.sum(self._powers.sum(axis=1) <= degree) - rows.shape[1]
            rows = self._best_of(
                np.array([self._improved(np.pad(row, (0, missing))) for row in rows])
            )
            rows = rows[: max(len(rows) // 2, 1)]
            found.insert(0, rows[0])
        return found

    def monomials(self, points: np.ndarray, *axes: int) -> np.ndarray:
        """(point, monomial), differentiated along these axes."""
        powers, factors = self._powers.copy(), np.ones(len(self._powers))
        for axis in axes:
            factors *= powers[:, axis] / self._radius
            powers[:, axis] = np.maximum(powers[:, axis] - 1, 0)
        return factors * (((points - self._centre) / self._radius)[:, None] ** powers).prod(axis=2)

    def _derivatives(self, sample: Sample) -> np.ndarray:
        """(state symbol, monomial, point)."""
        d = len(self._centre)
        points = np.stack([sample[axis] for axis in variables(d).x], axis=1)
        orders = [*upper_indices(d), *((i,) for i in range(d)), ()]
        return np.array([self.monomials(points, *axes).T for axes in orders])

    def _state(self, rows: np.ndarray, sample: Sample, derivatives: np.ndarray) -> Sample:
        """The sample with M, p, u and their sizes, for one polynomial after another."""
        d = len(self._centre)
        columns = (rows @ derivatives[:, : rows.shape[1]]).reshape(len(derivatives), -1)
        sizes = [np.linalg.norm(part, axis=0) for part in np.split(columns, [-d - 1, -1])]
        tiled = {k: np.tile(v, len(rows)) if np.ndim(v) else v for k, v in sample.items()}
        return tiled | dict(zip([*state_symbols(d), *SIZES], [*columns, *sizes], strict=True))

    def _best_of(self, rows: np.ndarray) -> np.ndarray:
        return rows[np.argsort((self._residuals(rows) ** 2).sum(axis=1))[:SURVIVORS]]

    def _guesses(self, random: np.random.Generator) -> np.ndarray:
        """Quadratics whose Hessians are multiples of the identity, the middle of any cone."""
        d = len(self._centre)
        data = np.concatenate(
            [[], *(sample["g"] for B, (sample, _) in self._boundary if B is None)]
        )
        unit = (np.ptp(data) if len(data) else 0) or self._radius
        sizes = unit * 10 ** random.triangular(-DECADES, 0, DECADES, (2, GUESSES, 1))
        squares = self._powers[self._powers.sum(axis=1) == 2].max(axis=1) == 2
        curved = random.choice([-0.5, 0.5], (GUESSES, 1)) * sizes[0]
        slopes = random.normal(size=(GUESSES, d)) * np.where(
            random.random((GUESSES, 1)) < 0.5, *sizes
        )
        level = data.mean() if len(data) else random.normal(size=(GUESSES, 1)) * sizes[1]
        return np.hstack([level - curved / 2, slopes, curved * squares])

    def _improved(self, row: np.ndarray) -> np.ndarray:
        scale = np.abs(row[1:]).max()

        def jacobian(at: np.ndarray) -> np.ndarray:
            here, *moved = self._residuals(at + 1e-6 * scale * np.eye(len(at) + 1, len(at), -1))
            return ((moved - here) / (1e-6 * scale)).T

        def residuals(at: np.ndarray) -> np.ndarray:
            return self._residuals(at[None])[0]

        options = {"x_scale": scale, "max_nfev": 40, "method": "lm"}
        return scipy.optimize.least_squares(residuals, row, jacobian, **options).x

    def _residuals(self, rows: np.ndarray) -> np.ndarray:
        residuals = np.divide(*self._errors(rows))
        return np.nan_to_num(residuals, nan=BARRIER, posinf=BARRIER, neginf=BARRIER)

    def _errors(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(row, point) for the equation and the conditions, and what to weigh each against."""
        (_, p, u, _), d = variables(len(self._centre)), len(self._centre)
        pairs = self._in_equation(self._state(rows, *self._inside))
        for B, (sample, derivatives) in self._boundary:
            values = self._state(rows, sample, derivatives)
            if B is None:
                variation = np.repeat(np.abs(rows[:, 1:]).max(axis=1), np.size(sample["g"]))
                pairs.append((values[u] - values["g"], np.ptp(sample["g"]) + variation))
                continue
            # B is weighed against what the change of ∇u across the domain does to it.
            value, *slopes = evaluate([B, *(derivative(B, s) for s in [*p, u])], values)
            spans = self._radius * np.array([values[SIZES[0]]] * d + [values[SIZES[1]]])
            # The median, because near a pole of B its huge slope would excuse any value.
            reach = np.median(np.linalg.norm(slopes * spans, axis=0).reshape(len(rows), -1), axis=1)
            pairs.append(
                (CONDITION_WEIGHT * np.arcsinh(value.reshape(len(rows), -1) / reach[:, None]), 1.0)
            )
        by_row = [
            [part.reshape(len(rows), -1) for part in np.broadcast_arrays(*pair)] for pair in pairs
        ]
        return np.hstack([pair[0] for pair in by_row]), np.hstack([pair[1] for pair in by_row])

    def _in_equation(self, values: Sample) -> list[tuple[Numbers, Numbers]]:
        written, M = self._written, variables(len(self._centre)).M
        if written.structure is not None:
            # Its elliptic form is a distance between matrices, and knows the branch.
            table = evaluate([self._elliptic_form, *pack(written.structure.matrix)], values)
            return [(table[0], np.linalg.norm(table, axis=0))]
        value, size, *slopes = evaluate([written.residual, written.size, *written.slopes], values)
        entries = evaluate(pack(M), values)
        # Between the definite matrices and the others often lies a pole of F.
        parts = [value / size, BARRIER * _indefiniteness(slopes), _indefiniteness(entries)]
        if written.branch is not None:
            trace = written.side * np.dot(packed_identity(M.rows), entries)
            parts.append(BARRIER * np.minimum(trace / np.linalg.norm(entries, axis=0), 0))
        return [(part, 1.0) for part in parts]
