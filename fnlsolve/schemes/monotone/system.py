"""The monotone equations for one set of parameters: at each node, the row of the best member.

Every row is divided by the size of its diagonal entry. Its residual is then the *update*: the
change in U at that node alone that would satisfy it. Members, obstacles and Dirichlet data are
compared by their updates, so their units do not matter.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import gathered, together, worst_place
from fnlsolve.equations.structure.obstacles import Obstacle
from fnlsolve.equations.time_steps import PAST
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data.values import require_finite
from fnlsolve.mesh.measures.obstacles import require_fitting
from fnlsolve.schemes.interface import State
from fnlsolve.schemes.monotone.choices import Chooser, Option, option_of
from fnlsolve.schemes.monotone.differences import Differences
from fnlsolve.schemes.monotone.discretisation import Discretisation
from fnlsolve.schemes.monotone.evaluation import (
    CONTACT,
    DIRICHLET,
    ENDLESS,
    OBSTACLE,
    Evaluation,
    diagonal_of,
)
from fnlsolve.schemes.monotone.members import (
    EARLIER_GRADIENT,
    MAXIMUM,
    MINIMUM,
    Member,
    members_of,
    tree_of,
)
from fnlsolve.schemes.monotone.neutral import neutral_policy
from fnlsolve.schemes.monotone.policy import Chosen, Restraint, Search
from fnlsolve.schemes.monotone.tangents import NEARLY_ZERO, tangent_at
from fnlsolve.symbolic.aliases import Numbers, Parameters, Values
from fnlsolve.symbolic.arrays.numeric import evaluate
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.variables import variables


class System:
    """The discrete equations for one value of the parameters and of the unknown constants.

    Args:
        discretisation: The equation on its mesh.
        parameters: The values of its parameters and of its unknown constants.
        side: 1 for the convex branch of the operator, and −1 for the concave one.

    Attributes:
        values: The data at this rank's nodes.
        dirichlet: The Dirichlet values there, and 0 at the other nodes.
        operator: G, signed to grow with M.
        members: Its members.

    Raises:
        ProblemError: The data are not finite.
    """

    def __init__(self, discretisation: Discretisation, parameters: Parameters, side: int) -> None:
        parameters = discretisation.nodal.continuous(parameters)
        self.discretisation, self.parameters, self.side = discretisation, parameters, side
        self.comm, self.conditions = discretisation.comm, discretisation.conditions
        self.values = discretisation.nodal.values(discretisation.data, parameters)
        self.dirichlet, _ = discretisation.boundary.dirichlet_values(parameters, spread=False)
        self.orientation = discretisation.orientation(self.values, parameters)
        self.operator = self.orientation * discretisation.equation.operator
        self._tree = tree_of(
            self.operator, discretisation.dimension, discretisation.equation.reformulated
        )
        self.members = list(members_of(self._tree))
        self._u = variables(discretisation.dimension).u
        self._neutral: dict[Member, np.ndarray] = {}
        if discretisation.equation.is_time_step:
            self.past = discretisation.nodal.at_nodes(parameters[PAST])
        if any(member.is_lagged for member in self.members):
            fitted = discretisation.fit.without_noise(gathered(self.comm, self.past))
            gradient = fitted[: discretisation.dimension]
            gradient += np.outer(NEARLY_ZERO[: len(gradient)], ~gradient.any(axis=0))
            self.values |= dict(zip(EARLIER_GRADIENT, gradient, strict=False))

    def require_sound_data(self, u: np.ndarray) -> None:
        """Raise ProblemError if data are not finite, or if an obstacle has the wrong sign at U."""
        discretisation, is_open = self.discretisation, self.conditions.is_open
        equation, nodes = discretisation.equation, discretisation.spaces.nodes
        for symbol in sorted(equation.required_data, key=str):
            row = np.where(is_open, self.values[symbol], 0)
            require_finite("The data are", equation.data[symbol], row, nodes, self.comm)
        for member in (member for member in self.members if member.is_linear and member.order == 2):
            tangent = tangent_at(
                member, {**self.values, self._u: u}, np.zeros((len(member.arguments), len(u)))
            )
            is_wrong = (
                is_open
                & np.isnan(tangent.value)
                & np.isfinite(tangent.slope.sum(axis=0) + tangent.by_u)
            )
            if (
                not member.is_lagged
                and member.is_linear_in_u
                and (where := worst_place(self.comm, is_wrong, nodes))
            ):
                raise ProblemError(
                    f"The operator is not elliptic: F′ is indefinite or changes sign at {where}."
                )
        u, obstacles = np.where(is_open, u, self.dirichlet), discretisation.obstacles
        for (sense, member), written in zip(obstacles, equation.obstacles, strict=True):
            rows = self._with_slope(member, {**self.values, self._u: u})
            obstacle, sign = Obstacle(sense, written.member), self._written_orientation
            require_fitting(discretisation.spaces, obstacle, rows, sign, ~is_open, u)

    def evaluate(
        self,
        u: np.ndarray,
        former: Evaluation | None = None,
        restraint: Restraint = Restraint(),  # noqa: B008
        is_explicit: bool = False,
        policies: Mapping[Member, np.ndarray] | None = None,
        offsets: np.ndarray | None = None,
    ) -> Evaluation:
        """Choose the best row at each node.

        Args:
            u: U at this rank's nodes.
            former: An earlier evaluation. Its policies are kept where no candidate is better.
            restraint: What must stay as it was in that one.
            is_explicit: Whether to take the differences of the earlier solution of a time step.
            policies: If given, the members take these policies, and no others are tried.
            offsets: What to add to the estimates of the derivatives; see ``Differences``.
        """
        whole = gathered(self.comm, self.past if is_explicit else u)
        return together(
            self.comm,
            lambda: self._evaluate(u, whole, former, restraint, is_explicit, policies, offsets),
        )

    @cached_property
    def is_linear_in_u(self) -> bool:
        """Whether one update solves each node's equation, if the differences are given."""
        obstacles = [*self.discretisation.obstacles, *(o for o, _ in self.conditions.obstacles())]
        is_curved = any(_derivative(member, self._u).has(self._u) for _, member in obstacles)
        return not is_curved and all(member.is_linear_in_u for member in self.members)

    def meets_conditions(self, state: State) -> bool:
        """Whether the conditions of the unknown constants hold, if there are any."""
        if self.discretisation.constraints is None:
            return True
        at = self.discretisation.constraints.at(state, self.parameters)
        return bool(np.all(np.abs(at.values) <= 1e-9 * at.sizes))

    def obstacle_levels(self, u: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the sense of each obstacle's player, and the obstacle's values, linearised at U."""
        for sense, member in self.discretisation.obstacles:
            value, by_u = self._with_slope(member, {**self.values, self._u: u})
            yield -sense * np.sign(by_u), u - value / by_u

    def neutral_policy(self, member: Member, u: np.ndarray) -> np.ndarray:
        """The member's policy that needs no differences of U."""
        if member not in self._neutral:
            d, side = self.discretisation.dimension, self.side
            self._neutral[member] = neutral_policy(member, {**self.values, self._u: u}, d, side)
        return self._neutral[member]

    def _evaluate(
        self,
        u: np.ndarray,
        whole: np.ndarray,
        former: Evaluation | None,
        restraint: Restraint,
        is_explicit: bool,
        policies: Mapping[Member, np.ndarray] | None,
        offsets: np.ndarray | None,
    ) -> Evaluation:
        # 1. Give the ghosts their values.
        discretisation, conditions = self.discretisation, self.conditions
        centres, values = whole[discretisation.graph.own], {**self.values, self._u: u}
        gradient = None
        if not discretisation.boundary.is_linear:
            gradient = discretisation.fit.without_noise(whole)[: discretisation.dimension]
        ghosts = conditions.ghosts({**values, self._u: centres}, gradient)
        at_ghosts = centres[conditions.ghost_nodes] + ghosts.slopes
        extended = np.concatenate([whole, at_ghosts])
        differences = Differences(centres, extended, ghosts.stencils, discretisation.fit, offsets)

        # 2. Find each member's best policies.
        # An explicit step has the earlier U, whose level set of G is not that of the new one.
        chosen, diagonals, options, side = [], [], {}, 0 if is_explicit else self.side
        for number, member in enumerate(self.members):
            search = Search(member, values, differences, conditions.is_open, conditions.walls, side)
            if policies is not None:
                best = Chosen(search.at_policy(policies[member]), None)
            else:
                before = former.chosen[number] if former else None
                is_reusable = former is not None and former.ghosts.stencils is ghosts.stencils
                best = self._best(search, member, u, before, is_reusable, restraint, is_explicit)
            chosen.append(best)
            diagonals.append(diagonal_of(best, ghosts) + restraint.inertia)
            options[member] = option_of(best.rows, number, 0 if is_explicit else diagonals[-1])

        # 3. Choose between the members, and then between them and each bound on U.
        chooser = Chooser(former, restraint, differences.size)
        option = chooser.of_tree(self._tree, options)
        for sense, bound in self._bounds(values, differences):
            # Only Dirichlet data are a way out for a path that would leave the domain.
            stays = (bound.source == DIRICHLET) | option.stays
            option = chooser.between(sense, [option, bound._replace(stays=stays)])
        is_open = conditions.is_open
        update = np.where(is_open, option.update, self.dirichlet - u)
        source = np.where(is_open, option.source, DIRICHLET)
        return Evaluation(
            *(differences, ghosts, chosen, diagonals, chooser.decisions),
            *(update, option.stays | ~is_open, source, is_explicit, restraint.inertia),
        )

    def _best(
        self,
        search: Search,
        member: Member,
        u: np.ndarray,
        before: Chosen | None,
        is_reusable: bool,
        restraint: Restraint,
        is_explicit: bool,
    ) -> Chosen:
        """A member's best policies. The former weights ``is_reusable`` with the same ghosts."""
        known = before.rows if before and is_reusable else None
        if member.is_linear or not member.order:
            rows = search.at_policy(np.zeros((len(member.arguments), len(u))), known)
            return Chosen(rows, None, np.isnan(rows.value))
        if before and member in restraint.members:
            return search.held(before)
        if before and not is_explicit:
            best = search.best(
                search.at_policy(search.differences.following(before.rows.policy), known),
                before,
                restraint,
            )
        else:
            best = search.best(None, None, restraint)
        if len(blank := np.flatnonzero(np.isnan(best.rows.residual) & self.conditions.is_open)):
            best.rows.put(blank, search.at_policy(self.neutral_policy(member, u)).at(blank))
        return best

    def _bounds(self, values: Values, differences: Differences) -> Iterator[tuple[Numbers, Option]]:
        """Yield the obstacles and the exits from the inside out, each with its player's sense."""
        count = len(differences.u)

        def bound(update: np.ndarray, nodes: np.ndarray, source: int) -> Option:
            updates = np.full(count, np.nan)
            updates[nodes] = np.clip(update[nodes], -ENDLESS, ENDLESS)
            return Option(updates, np.ones(count, dtype=bool), np.full(count, source, np.int8))

        everywhere = [(each, np.arange(count), OBSTACLE) for each in self.discretisation.obstacles]
        in_contact = [(each, nodes, CONTACT) for each, nodes in self.conditions.obstacles()]
        for (sense, member), nodes, source in [*everywhere, *in_contact]:
            value, by_u = self._with_slope(member, values)
            yield -sense * np.sign(by_u), bound(-value / by_u, nodes, source)
        if self.conditions.has_exits:
            for sense in (MINIMUM, MAXIMUM):
                nodes = self.conditions.reached(
                    self.operator, values, differences.central(1), sense
                )
                yield sense, bound(self.dirichlet - values[self._u], nodes, DIRICHLET)

    def _with_slope(self, member: sp.Expr, values: Values) -> np.ndarray:
        return evaluate([member, _derivative(member, self._u)], values)

    @cached_property
    def _written_orientation(self) -> int:
        return self.discretisation.written_orientation(self.values, self.orientation)


_derivative = lru_cache(maxsize=64)(derivative)
