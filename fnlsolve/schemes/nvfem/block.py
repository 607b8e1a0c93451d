"""The mixed system as one block of coupled equations, with H eliminated."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy as sp
from scipy.sparse import csr_array

from fnlsolve.backend.parallel import everywhere
from fnlsolve.backend.petsc import as_scipy
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.records import Step
from fnlsolve.schemes.interface import OBSTACLE_DISCOUNT, Attempt, DiscreteSolution
from fnlsolve.schemes.nvfem.linear.contact import contact_at, contact_cells, has_moved
from fnlsolve.schemes.nvfem.linear.slopes import slopes_by
from fnlsolve.schemes.nvfem.linear.system import LinearSystem
from fnlsolve.schemes.nvfem.newton.endings import Ending, Reason
from fnlsolve.schemes.nvfem.newton.iterate import Linearise
from fnlsolve.schemes.nvfem.newton.solver import Run
from fnlsolve.schemes.nvfem.stabilisation.stabiliser import Stabilisation, Stabiliser
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem


class MixedBlock:
    """The weighted rows at one U. It is a ``fnlsolve.schemes.interface.Block``.

    Args:
        problem: The equation.
        plain: Its mixed system, with no stabilisation.
        state: U with its Hessian.
        used: The stabilisation to hold fixed.
        stabiliser: Chooses the next.
        former: The block at the iterate before, if there was one.
        linearise: Makes the Jacobian. If it is None, that of ``former`` is kept.
    """

    has_exact_matrix = False
    damping = 1.0

    def __init__(
        self,
        problem: Problem,
        plain: MixedSystem,
        state: MixedState,
        used: Stabilisation,
        stabiliser: Stabiliser,
        former: "MixedBlock | None",
        linearise: Linearise | None,
    ) -> None:
        self._problem, self._plain, self._used, self._stabiliser = problem, plain, used, stabiliser
        self._system = system = used.applied(plain)
        # By field, the factors of the last matrix that was assembled for it, and that matrix.
        self._assembled: dict[sp.Symbol, tuple[np.ndarray, csr_array]] = (
            former._assembled if former else {}
        )
        kept = former._linear if former and not linearise else None
        self._evaluation = system.evaluate(state, kept.for_preconditioner.lag if kept else None)
        rows = system.rows(self._evaluation)
        linear = linearise(system, self._evaluation, rows) if linearise else kept
        assert linear is not None

        weighted, self.has_switched = linear.equation_weights * rows, False
        self._discounts: np.ndarray | float = 0.0
        if linear.contact is not None:
            contact = contact_at(system, state, weighted)
            weighted, self._discounts = (
                contact.rows(weighted),
                OBSTACLE_DISCOUNT * contact.stiffness,
            )
            if former and (before := former._linear.contact):
                self.has_switched = has_moved(system, before, contact, weighted, state.u)
            linear = linear.with_contact(contact)
        self._linear: LinearSystem = linear
        self.residual = np.where(linear.fixed, state.u - system.data.dirichlet, weighted)

    def times(self, change: np.ndarray, rtol: float = 0.0) -> np.ndarray:
        """The Schur complement times a change in U. The solve with M_h stops at ``rtol``."""
        with self._system.hessian.within(rtol):
            product = self._linear.reduced(change)
        return product + (self._linear.fixed + self._discounts) * change

    def matrix(self) -> csr_array:
        """The sparse approximation of the Schur complement."""
        linear, spaces = self._linear, self._system.spaces
        matrix = linear.unconstrained_approximation()
        rows = as_scipy(matrix)
        matrix.destroy()
        rows.data *= np.repeat(~linear.fixed, np.diff(rows.indptr))
        return rows + spaces.diagonal(linear.fixed + self._discounts)

    def by_field(self, symbol: sp.Symbol) -> csr_array:
        """The derivative by a field, through its values and its gradient."""
        system, evaluation, linear = self._system, self._evaluation, self._linear
        spaces, slopes = system.spaces, slopes_by(symbol, system, evaluation, linear.contact)
        factors = np.zeros((len(slopes.interior), 1 + spaces.dimension))
        factors[:, 0] = slopes.interior
        for node, slope in statement_of(self._problem).slopes.items():
            if node.parameter == symbol and node.axis is not None:
                factors[:, 1 + node.axis] = slopes_by(slope, system, evaluation, None).interior
        known = self._assembled.get(symbol)
        if known is None or not everywhere(spaces.comm, np.array_equal(known[0], factors)):
            known = factors, as_scipy(system.forms.first_order.own_matrix(factors))
        self._assembled[symbol], rows = known, known[1].copy()
        if slopes.boundary is not None:
            rows += as_scipy(slopes.boundary)
        rows.data *= np.repeat(linear.weights, np.diff(rows.indptr))
        held = spaces.diagonal(slopes.contact) - slopes.dirichlet.matrix(spaces)
        return rows + held if held.count_nonzero() else rows

    def attempt(self, is_whole: bool) -> Attempt:
        """This U as a root, with the stabilisation that was held fixed."""
        problem, system, state = self._problem, self._system, self._evaluation.state
        solution = DiscreteSolution(problem, state, system.data.jumps, self._used, self._used)
        if is_whole:
            contact = contact_cells(system, self._evaluation, self._touching)
            solution = replace(solution, contact=contact, next_context=self._wanted)
        return Attempt(solution, ())

    def is_settled(self) -> bool:
        """Whether this U calls for about the stabilisation that was held fixed."""
        return not self._stabiliser.differ(self._used, self._wanted)

    @property
    def _touching(self) -> np.ndarray | None:
        contact = self._linear.contact
        return None if contact is None else contact.chosen >= 0

    @cached_property
    def _wanted(self) -> Stabilisation:
        steps, ending = (Step(0, 0.0, 0, ""),), Ending(Reason.TOLERANCE)
        root = Run(self._system, self._evaluation, self._touching, steps, ending, False)
        return self._stabiliser.renewed(
            self._plain, self._used, root, only_grows=False, is_slow=False, may_weaken=True
        )
