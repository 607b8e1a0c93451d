"""The values of a coupling term at the nodes, and its derivatives by the unknowns.

A *read* is the value of an unknown at a point. A term has a *body*, which is an expression in some
reads, and it may have variables of its own. The body is evaluated for every pair of a node and a
value of the variables. An integral then takes a weighted sum at each node, and an impulse the best
value.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple, NoReturn, Protocol

import numpy as np
import scipy.sparse
import sympy as sp

from fnlsolve.backend.parallel import largest, together
from fnlsolve.equations.controls import Optimum
from fnlsolve.equations.coupling import Read
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.solvers.coupled.integrands import Integrand
from fnlsolve.solvers.coupled.probes import Extension, Kept, Probe
from fnlsolve.solvers.coupled.rules import Rule, product
from fnlsolve.symbolic.aliases import Numbers, Parameters, Values
from fnlsolve.symbolic.arrays.numeric import evaluate, restrict
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.nodes import IntegralOver
from fnlsolve.symbolic.rewriting import outermost, substitute

# A term is evaluated for about this many pairs at most, on all ranks together.
MOST_PAIRS = 3_000_000
# The fewest and the most panels along each variable of an integral.
PANELS = 4, 128
# The fewest values of each control of an impulse, and the number that is always tried if it can be.
CANDIDATES = 9, 257
# An integral that needs more pairs than this even for a rough rule is refused.
TOO_MANY_PAIRS = 10 * MOST_PAIRS
# By the number of variables, the panels along each for a rule that is used only once.
FINE_PANELS = {1: 512, 2: 64, 3: 12}


class Slope(NamedTuple):
    """The derivative of a term at this rank's nodes by one unknown at all nodes.

    Attributes:
        unknown: The number of the unknown.
        times: Applies it.
        matrix: Makes it as a matrix.
        outside: Makes the sum of the term's derivatives by the Dirichlet formulas beyond the mesh.
        is_wide: Whether that matrix is far from sparse, and so must stay out of a factorisation.
    """

    unknown: int
    times: Callable[[np.ndarray], np.ndarray]
    matrix: Callable[[], scipy.sparse.csr_array]
    outside: Callable[[], np.ndarray]
    is_wide: bool = False


class Term(Protocol):
    """A map from the unknowns to the nodal values of a field."""

    def evaluate(
        self, wholes: Sequence[np.ndarray], parameters: Sequence[Parameters]
    ) -> np.ndarray:
        """The values at this rank's nodes, from each unknown's values at all nodes."""

    def slopes(self) -> list[Slope]:
        """The derivatives, at the unknowns for which it was last evaluated."""


class OtherUnknown(NamedTuple):
    """The term that is just another unknown, with this number."""

    spaces: Spaces
    unknown: int

    def evaluate(
        self, wholes: Sequence[np.ndarray], parameters: Sequence[Parameters]
    ) -> np.ndarray:
        """See ``Term.evaluate``."""
        return wholes[self.unknown][self.spaces.own]

    def slopes(self) -> list[Slope]:
        """See ``Term.slopes``."""
        rows = self.spaces.diagonal()
        return [Slope(self.unknown, rows.__matmul__, lambda: rows, lambda: np.zeros(rows.shape[0]))]


class ConstantIntegral:
    """The ``Term`` of an integral that is the same at every node, such as the rate of all jumps.

    Args:
        pairwise: The same integral, which gives the rule.
        owner: The number of the equation that has it.
    """

    def __init__(self, pairwise: "PairwiseTerm", owner: int) -> None:
        self._pairwise, self._owner, self._kept = pairwise, owner, Kept[float]([pairwise.body])

    def evaluate(
        self, wholes: Sequence[np.ndarray], parameters: Sequence[Parameters]
    ) -> np.ndarray:
        """See ``Term.evaluate``."""
        term, own = self._pairwise, parameters[self._owner]

        def value() -> float:
            points, weights = term.rule(parameters, FINE_PANELS[len(term.variables)])
            values = {**own, **dict(zip(term.variables, points, strict=True))}
            numbers = {symbol: values[symbol] for symbol in term.body.free_symbols}
            return float(np.sum(evaluate([term.body], numbers)[0] * weights))

        return np.full(term.spaces.owned, self._kept(own, value))

    def slopes(self) -> list[Slope]:
        """See ``Term.slopes``."""
        return []


class _Source(NamedTuple):
    """One read of the body: where its values come from, and which of them each pair takes."""

    unknown: int
    probe: Probe
    rows: np.ndarray


class _Pairs(NamedTuple):
    """All pairs, node by node: the rule, the values of the variables, and each read's source."""

    rule: Rule
    variables: dict[sp.Symbol, np.ndarray]
    sources: list[_Source]


class PairwiseTerm:
    """A value at a point, an integral or an impulse, as in the module's docstring.

    Args:
        term: A Read, an IntegralOver or an Optimum.
        owner: The number of the equation that has it, whose parameters it uses.
        extensions: For each unknown, how it is read.
    """

    def __init__(self, term: sp.Expr, owner: int, extensions: Sequence[Extension]) -> None:
        self._owner, self._extensions = owner, extensions
        self.spaces = extensions[owner].reader.spaces
        self._sense = term.sense if isinstance(term, Optimum) else 0
        self._is_integral = isinstance(term, IntegralOver)
        body, self._limits, self._controls = _on_fixed_limits(term)
        self.reads = outermost([body], Read)
        self._names = [sp.Dummy("value", real=True) for _ in self.reads]
        self.body = substitute(body, dict(zip(self.reads, self._names, strict=True)))
        self.by_reads = [derivative(self.body, name) for name in self._names]
        self.variables = [variable for variable, _, _ in self._limits]
        self._ends = [(float(low), float(high)) for _, low, high in self._limits]
        self._parts = [self.body, *self.reads, *self._controls.values()]
        placing = self._parts if self._is_integral else self.reads
        self._kept_data, self._kept_pairs = Kept[Values](self._parts), Kept[_Pairs](placing)
        self._kept_spread = Kept[dict[sp.Basic, Numbers]](self._parts)

    def evaluate(
        self, wholes: Sequence[np.ndarray], parameters: Sequence[Parameters]
    ) -> np.ndarray:
        """See ``Term.evaluate``."""
        own = parameters[self._owner]
        data = self._data(own)
        self._pairs = pairs = self._kept_pairs(own, lambda: self._new_pairs(parameters))
        count = len(pairs.rule.weights)
        self._values = values = (
            self._kept_spread(own, lambda: _repeated(data, count)) | pairs.variables
        )

        def tabulated() -> np.ndarray:
            for name, (k, probe, rows) in zip(self._names, pairs.sources, strict=True):
                values[name] = probe.values(wholes[k], parameters[k])[rows]
            return self._table(self.body)

        table = together(self.spaces.comm, tabulated)
        if not self._sense:
            return table @ pairs.rule.weights
        # A control at which the objective is undefined is never chosen.
        best = np.where(np.isnan(table), -np.inf, self._sense * table).argmax(axis=1)
        self._best = best + count * np.arange(len(best))
        return table.ravel()[self._best]

    def slopes(self) -> list[Slope]:
        """See ``Term.slopes``."""
        pairs, slopes = self._pairs, []
        for by_read, (unknown, probe, rows) in zip(self.by_reads, pairs.sources, strict=True):
            if self._sense:
                factors, chosen = self._at_best(by_read)[:, None], rows[self._best]
            else:
                factors, chosen = self._table(by_read) * pairs.rule.weights, rows
            starts = np.arange(len(factors) + 1) * factors.shape[1]
            shape = len(factors), probe.matrix.shape[0]
            sums = scipy.sparse.csr_array((factors.ravel(), chosen, starts), shape)
            slopes.append(_chained(unknown, sums, probe.matrix, self._is_integral))
        if self._is_integral and len(self.variables) > 1 and self.spaces.dofs**2 > MOST_PAIRS:
            return [slope._replace(matrix=refuse_dense_matrix) for slope in slopes]
        return slopes

    def controls(self) -> dict[sp.Symbol, np.ndarray]:
        """For an impulse, the best value of each control at this rank's nodes."""
        return {symbol: self._at_best(expr) for symbol, expr in self._controls.items()}

    def rule(
        self, parameters: Sequence[Parameters], panels: int, most_points: float = np.inf
    ) -> Rule:
        """For an integral, its ``Integrand.rule``. ``parameters`` has those of every equation."""

        def outside(values: Values) -> Values:
            size, reads = len(values[self.variables[0]]), {}
            for name, read in zip(self._names, self.reads, strict=True):
                reads[name] = np.zeros(size)
                if read.point:
                    points = np.broadcast_to(
                        evaluate(read.point, values).T, (size, len(read.point))
                    )
                    reads[name] = self._extensions[read.unknown].outside(
                        points, parameters[read.unknown]
                    )
            return reads

        may_grow = any(self._extensions[read.unknown].may_grow for read in self.reads)
        growth = sp.Tuple(*self.reads).free_symbols, outside
        return Integrand(
            self.body,
            self._names,
            dict(zip(self.variables, self._ends, strict=True)),
            self._data(parameters[self._owner]),
            self.spaces.comm,
            growth if may_grow and np.isinf(self._ends).any() else None,
        ).rule(panels, most_points)

    @cached_property
    def across(self) -> float:
        """About how many nodes the mesh has along a side."""
        return self.spaces.dofs ** (1 / self.spaces.dimension)

    def _data(self, parameters: Parameters) -> Values:
        """The values of x and of the parameters at this rank's nodes."""
        spaces = self.spaces
        return self._kept_data(
            parameters, lambda: data_values(self._parts, parameters, spaces.scalar, spaces.nodes)
        )

    def _new_pairs(self, parameters: Sequence[Parameters]) -> _Pairs:
        data, owned = self._data(parameters[self._owner]), self.spaces.owned
        rule = self._new_rule(parameters)
        count, at_points = len(rule.weights), dict(zip(self.variables, rule.points, strict=True))
        variables = {symbol: np.tile(values, owned) for symbol, values in at_points.items()}
        numbers = {symbol: value for symbol, value in data.items() if not np.ndim(value)}

        def source(read: Read) -> _Source:
            """A point that depends only on x, or only on the variables, is located just once."""
            extension, pairs = self._extensions[read.unknown], np.arange(owned * count)
            if not read.point:
                return _Source(read.unknown, Probe(self.spaces.diagonal(), []), pairs // count)
            if not read.free_symbols - numbers.keys() - at_points.keys():
                values, rows, size = numbers | at_points, pairs % count, count
            elif not read.free_symbols & at_points.keys():
                values, rows, size = dict(data), pairs // count, owned
            else:
                values, rows, size = _repeated(data, count) | variables, pairs, len(pairs)
            points = np.broadcast_to(evaluate(read.point, values).T, (size, len(read.point)))
            return _Source(read.unknown, extension.probe(points), rows)

        sources = together(self.spaces.comm, lambda: list(map(source, self.reads)))
        return _Pairs(rule, variables, sources)

    def _new_rule(self, parameters: Sequence[Parameters]) -> Rule:
        """The values of the variables: as fine as the mesh, if that many pairs can be afforded."""
        if not self._limits:
            return Rule([], np.ones(1))
        affordable = (MOST_PAIRS / self.spaces.dofs) ** (1 / len(self._limits))
        if self._is_integral:
            panels = int(np.clip(min(self.across, affordable) / 4, *PANELS))
            rule = self.rule(parameters, panels, MOST_PAIRS / self.spaces.dofs)
            if len(rule.weights) * self.spaces.dofs > TOO_MANY_PAIRS:
                raise ProblemError(
                    f"An Integral needs {len(rule.weights):,} points at each of "
                    f"{self.spaces.dofs:,} nodes, which is too many. Use a coarser mesh, or write "
                    "it as k(z) value_at(u, x + z) with no x in k."
                )
            return rule
        fewest, usual = CANDIDATES
        widths = self._widths_covered(self._data(parameters[self._owner]))
        count = int(max(min(max(widths * self.across, usual), affordable), fewest)) | 1
        if count < widths * min(self.across / 2, usual / 8):
            warn(
                AccuracyWarning(
                    f"Each control of an impulse takes only {count} values, which is few for this "
                    "mesh. Give it a narrower interval."
                )
            )
        return product([Rule([np.linspace(*each, count)], np.ones(count)) for each in self._ends])

    def _widths_covered(self, data: Values) -> float:
        """How many widths of the mesh an impulse's controls can move a point, or 1 if fewer."""
        spaces, widths = self.spaces, 1.0
        low, high = (
            dict(zip(self.variables, ends, strict=True)) for ends in zip(*self._ends, strict=True)
        )
        for read in (read for read in self.reads if read.point):
            moves = evaluate(read.point, {**data, **high}) - evaluate(read.point, {**data, **low})
            shares = np.abs(moves) / np.ptp(spaces.box, axis=1)[:, None]
            widths = max(widths, largest(spaces.comm, np.nan_to_num(shares, posinf=0)))
        return widths

    def _table(self, expr: sp.Expr) -> np.ndarray:
        """An expression at all pairs, as (node, value of the variables)."""
        shape = self.spaces.owned, len(self._pairs.rule.weights)
        (row,) = evaluate([expr], self._values)
        return np.broadcast_to(row, shape[0] * shape[1]).reshape(shape)

    def _at_best(self, expr: sp.Expr) -> np.ndarray:
        values = restrict(self._values, self._best)
        return np.broadcast_to(evaluate([expr], values)[0], len(self._best))


def refuse_dense_matrix() -> NoReturn:
    """Stand in for the matrix of an integral over several variables, on many nodes."""
    raise ProblemError(
        "A distribution with an Integral over several variables is supported only on up to "
        f"{int(MOST_PAIRS**0.5):,} nodes, as its matrix is dense."
    )


def _on_fixed_limits(term: sp.Expr) -> tuple[sp.Expr, list[sp.Tuple], dict[sp.Symbol, sp.Expr]]:
    """A term's body and limits, in new variables whose limits are the same at every node.

    Returns:
        The body, the limits, and for an impulse each control in the new variables.
    """
    if isinstance(term, Read):
        return term, [], {}
    is_integral = isinstance(term, IntegralOver)
    body, limits, changes = term.body if is_integral else term.objective, [], {}
    for variable, low, high in term.limits:
        if low.has(*term.bound_symbols) or high.has(*term.bound_symbols):
            raise ProblemError("The limits of one variable cannot depend on another variable.")
        new = sp.Dummy(variable.name, real=True)
        if low.is_number and high.is_number:
            changes[variable], ends = new, (low, high)
        elif high.is_infinite:
            changes[variable], ends = low + new, (0, high)
        elif low.is_infinite:
            changes[variable], ends = high + new, (low, 0)
        else:
            changes[variable], ends = low + (high - low) * new, (0, 1)
            body *= high - low if is_integral else 1
        limits.append(sp.Tuple(new, *ends))
    return substitute(body, changes), limits, {} if is_integral else changes


def _repeated(data: Values, count: int) -> dict[sp.Basic, Numbers]:
    """The values at the nodes, each repeated for all the pairs of its node."""
    return {s: np.repeat(value, count) if np.ndim(value) else value for s, value in data.items()}


def _chained(
    unknown: int, sums: scipy.sparse.csr_array, reads: scipy.sparse.csr_array, is_wide: bool
) -> Slope:
    """The slope that is the product of two matrices. It is multiplied out only on demand."""
    return Slope(
        unknown,
        times=lambda change: sums @ (reads @ change),
        matrix=lambda: sums @ reads,
        outside=lambda: sums @ (np.diff(reads.indptr) == 0),
        is_wide=is_wide,
    )
