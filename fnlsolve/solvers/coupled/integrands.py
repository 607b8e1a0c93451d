"""Choose the quadrature rule of an integral term. It is the same at every node, on all ranks."""

from collections.abc import Callable, Sequence

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import Comm, gathered
from fnlsolve.errors import AccuracyWarning, ProblemError, warn
from fnlsolve.solvers.coupled.rules import Rule, Unbounded, Weight, rule_for
from fnlsolve.symbolic.aliases import Values
from fnlsolve.symbolic.arrays.numeric import evaluate

# The first of these tolerances is taken whose rule can be afforded.
TOLERANCES = 1e-9, 1e-7, 1e-5
# An integrand that depends on x is sampled at so many nodes. The second number is for a rule in one
# variable that has failed at other nodes, as it may for a narrow kernel in z − x.
SAMPLED_NODES = 24, 400
# A rule is tested at so many other nodes, and fails if it misses this share of the weight at one.
TESTED_NODES, FAILING = 7, 1e-4
# A value above this is about to overflow.
HUGE = 1e200


class Integrand:
    """The body of an integral, with the data that it has at the nodes.

    Args:
        body: The body, with a symbol for each value of an unknown that it reads.
        reads: Those symbols.
        limits: The two ends of each variable.
        data: The values of its other symbols: numbers, or arrays over this rank's nodes.
        comm: The ranks.
        outside: If the reads may grow beyond the mesh, the symbols that their points depend on, and
            a function from the values of those to the value of each read there.
    """

    def __init__(
        self,
        body: sp.Expr,
        reads: Sequence[sp.Symbol],
        limits: dict[sp.Symbol, tuple[float, float]],
        data: Values,
        comm: Comm,
        outside: tuple[set[sp.Symbol], Callable[[Values], Values]] | None,
    ) -> None:
        self._variables, self._ends = list(limits), list(limits.values())
        placing, self._outside = outside[0] if outside else set(), outside[1] if outside else None
        self._body, used = body, body.free_symbols | placing
        self._has_varying_body = any(np.ndim(data.get(symbol, 0)) for symbol in body.free_symbols)
        self._varying = {s: gathered(comm, v) for s, v in data.items() if np.ndim(v) and s in used}
        # The reads get different values, or a difference of two would vanish.
        self._fixed = {s: v for s, v in data.items() if not np.ndim(v)}
        self._fixed |= {name: 1.3 + 0.4 * number for number, name in enumerate(reads)}
        # The factors with a read may vanish at those values, so they must not narrow the support.
        known, rest = body.as_independent(*reads, as_Add=False) if reads else (body, 0)
        self._whole = sp.Abs(body, evaluate=False)
        self._weight = sp.Abs(known, evaluate=False) * (1 + sp.Abs(rest, evaluate=False))

    def rule(self, panels: int, most_points: float = np.inf) -> Rule:
        """A rule with at least so many panels along each axis, and if possible so few points.

        Raises:
            ProblemError: The integral does not converge.
        """
        try:
            rule = self._fitted(self._weight, panels, most_points)
        except Unbounded:
            # The decay may be in a factor that has a read, as in exp(u(z) − z²).
            rule = self._fitted(self._whole, panels, most_points)
            if not self._at(self._whole, self._nodes(SAMPLED_NODES[0]))(rule.points).any():
                raise ProblemError(
                    "An Integral to infinity needs a factor that decays, whatever u is."
                ) from None
        self._require_no_overflow(rule)
        return rule

    def _require_no_overflow(self, rule: Rule) -> None:
        """Refuse an integral that only seems to converge, because a Dirichlet formula overflows."""
        for node in self._nodes(2) if self._outside else ():
            sizes, largest_read = self._beyond(self._values(node, rule.points))
            masses = np.abs(sizes * rule.weights)
            if masses[largest_read > HUGE].sum() > 10 * FAILING * masses.sum():
                raise ProblemError(
                    "An Integral does not converge at infinity, where u is its Dirichlet formula."
                )

    def _fitted(self, weight: sp.Expr, panels: int, most_points: float) -> Rule:
        counts = (
            SAMPLED_NODES if len(self._ends) == 1 else [SAMPLED_NODES[0] // len(self._ends) ** 2]
        )
        # If only the reads depend on x, the extreme nodes show how far the rule must reach.
        for count in counts if self._has_varying_body else [2]:
            for tolerance in TOLERANCES:
                sampled = self._at(weight, self._nodes(count))
                rule = rule_for(sampled, self._ends, panels, tolerance)
                if len(rule.weights) <= most_points:
                    break
            if not self._has_varying_body or (miss := self._miss(rule, weight, panels)) <= FAILING:
                return rule
        warn(
            AccuracyWarning(
                f"The quadrature of an Integral errs by about {miss:.1e} of it at some nodes. If "
                "its kernel is in z − x, write it as k(z) value_at(u, x + z)."
            )
        )
        return rule

    def _miss(self, rule: Rule, weight: sp.Expr, panels: int) -> float:
        """The most that the rule misses of the weight at other nodes, against their own rules."""
        nodes = np.random.default_rng(0).permutation(self._nodes(997))[:TESTED_NODES]
        found, wanted = np.zeros((2, len(nodes)))
        for number, node in enumerate(nodes):
            here = self._at(weight, np.array([node]))
            own = rule_for(here, self._ends, panels, TOLERANCES[-1] / 10)
            found[number], wanted[number] = (here(r.points) @ r.weights for r in (rule, own))
        return float(np.abs(found - wanted).max() / (np.abs(wanted).max() or 1.0))

    def _nodes(self, count: int) -> np.ndarray:
        """About so many nodes, spread evenly over the values of each datum, with their extremes."""
        orders = [np.argsort(values, kind="stable") for values in self._varying.values()]
        shares = np.linspace(0, 1, max(count // max(len(orders), 1), 2))
        chosen = [order[np.rint(shares * (len(order) - 1)).astype(int)] for order in orders]
        return np.unique(np.concatenate(chosen or [[0]]))

    def _at(self, weight: sp.Expr, nodes: np.ndarray) -> Weight:
        """The sum of a weight over some nodes."""

        def summed(points: Sequence[np.ndarray]) -> np.ndarray:
            total = np.zeros(len(points[0]))
            for node in nodes:
                values = self._values(node, points)
                total += np.nan_to_num(evaluate([weight], values)[0], posinf=0)
                total += self._beyond(values)[0] if self._outside else 0
            return total

        return summed

    def _values(self, node: int, points: Sequence[np.ndarray]) -> Values:
        here = {symbol: own[node] for symbol, own in self._varying.items()}
        return self._fixed | here | dict(zip(self._variables, points, strict=True))

    def _beyond(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """The size of the body with the reads that it has beyond the mesh, and the largest read."""
        assert self._outside is not None
        reads = self._outside(values)
        sizes = np.nan_to_num(np.abs(evaluate([self._body], {**values, **reads})[0]), posinf=0)
        return sizes, np.abs(list(reads.values())).max(axis=0)
