"""What either path makes of the equation's rows when it linearises them."""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.backend.assembly import Assembly, Input, UFLExpression
from fnlsolve.backend.parallel import everywhere
from fnlsolve.schemes.nvfem.forms.residual import Forms
from fnlsolve.schemes.nvfem.hessian import definition_form, mixed_space
from fnlsolve.schemes.nvfem.state import Evaluation
from fnlsolve.schemes.nvfem.system import SHIFT

# A form in a trial and a test function, or 0 if there is no such term.
BilinearForm = Callable[[UFLExpression, UFLExpression], fd.Form | int]


@dataclass(frozen=True, eq=False)
class Blocks:
    """The rows as a linear function of H and of U."""

    by_hessian: Callable[[np.ndarray], np.ndarray]
    by_hessian_transposed: Callable[[np.ndarray], np.ndarray]
    by_u: PETSc.Mat | None
    # One matrix for (U, H), with the definition of H as its second row.
    assembled: Callable[[Evaluation], PETSc.Mat]


class BlockAssembler:
    """Assembles the forms of one path."""

    def __init__(
        self,
        forms: Forms,
        by_hessian: BilinearForm,
        by_u: BilinearForm,
    ) -> None:
        spaces, test = forms.spaces, fd.TestFunction(forms.spaces.scalar)
        self._added, direction = forms.added, Input(spaces.symmetric)

        def load_with_direction(evaluation: Evaluation, hessian: np.ndarray) -> None:
            forms.load(evaluation)
            direction.hold(hessian)

        self._by_hessian = Assembly(by_hessian(direction.function, test), load_with_direction)
        multiplier = Input(spaces.scalar)

        def load_with_multiplier(evaluation: Evaluation, values: np.ndarray) -> None:
            forms.load(evaluation)
            multiplier.hold(values)

        self._transposed = cache(
            lambda: Assembly(
                by_hessian(fd.TestFunction(spaces.symmetric), multiplier.function),
                load_with_multiplier,
            )
        )
        lower = by_u(fd.TrialFunction(spaces.scalar), test)
        self._by_u = Assembly(lower, forms.load) if lower != 0 else None
        self._last: tuple[weakref.ref[np.ndarray], PETSc.Mat] | None = None
        self._columns = np.s_[:, 1 + spaces.entries :]
        self._parts = forms, by_hessian, by_u

    @cached_property
    def mixed(self) -> Assembly[Evaluation]:
        """One matrix for (U, H). Most solves never need it."""
        forms, by_hessian, by_u = self._parts
        spaces = forms.spaces
        u, hessian = fd.TrialFunctions(mixed_space(spaces))
        psi, phi = fd.TestFunctions(mixed_space(spaces))
        mixed = by_hessian(hessian, psi) + by_u(u, psi) + definition_form(spaces, u, hessian, phi)
        mixed += forms.added.form(u, psi)
        if forms.operator.equation.unknowns:
            # Their dense columns cannot be assembled. A shift stands in for them.
            shift = fd.Constant(SHIFT / spaces.diameter**2)
            mixed -= shift * forms.table.second_order[0] * u * psi * forms.dx

        def load_with_added(evaluation: Evaluation) -> None:
            forms.load(evaluation)
            forms.added.load(evaluation.data)

        return Assembly(mixed, load_with_added, mat_type="aij")

    def at(self, evaluation: Evaluation) -> Blocks:
        by_u = self._lower_order(evaluation)
        added = self._added.matrix(evaluation.data)
        if added is not None and by_u is not None:
            by_u.axpy(1.0, added)
        return Blocks(
            lambda hessian: self._by_hessian.vector(evaluation, hessian),
            lambda values: self._transposed().vector(evaluation, values),
            added if by_u is None else by_u,
            lambda at: self.mixed.matrix(at),
        )

    def _lower_order(self, evaluation: Evaluation) -> PETSc.Mat | None:
        """Terms that are linear in p and u give the same matrix at every iterate."""
        if self._by_u is None:
            return None
        table, (before, matrix) = evaluation.table, self._last or (lambda: None, None)
        old = before() if evaluation.lag is None else None
        is_same = old is not None and np.array_equal(old[self._columns], table[self._columns])
        if matrix is None or not everywhere(matrix.comm.tompi4py(), is_same):
            matrix = self._by_u.own_matrix(evaluation)
        self._last = weakref.ref(table), matrix
        return matrix.copy()
