"""The first equation, linearised: its block for H and its block for U.

FNFEM and Newton–NVFEM each supply their own two bilinear forms, and this module assembles them.
"""

import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.backend.assembly import Assembly, Input, UFLExpression
from fnlsolve.backend.parallel import everywhere
from fnlsolve.schemes.nvfem.forms.residual import Forms
from fnlsolve.schemes.nvfem.hessian import definition_form, mixed_space
from fnlsolve.schemes.nvfem.state import Evaluation
from fnlsolve.schemes.nvfem.system import SHIFT
from fnlsolve.schemes.nvfem.table import Table

# A form in a trial and a test function, or 0 if there is no such term.
BilinearForm = Callable[[UFLExpression, UFLExpression], fd.Form | int]


@dataclass(frozen=True, eq=False)
class Blocks:
    """The linearised rows at one iterate, before any weighting.

    Attributes:
        by_hessian: Applies the block for H, without assembling it.
        by_hessian_transposed: Applies the transpose of that block.
        by_u: The block for U, or None if it is zero.
        assembled: Assembles one matrix for (U, H), with the definition of H as its second row.
    """

    by_hessian: Callable[[np.ndarray], np.ndarray]
    by_hessian_transposed: Callable[[np.ndarray], np.ndarray]
    by_u: PETSc.Mat | None
    assembled: Callable[[Evaluation], PETSc.Mat]


class _LowerOrder(NamedTuple):
    """The block for U, and the table that gave it. The table is too large to be kept alive."""

    table: "weakref.ref[Table]"
    matrix: PETSc.Mat


class BlockAssembler:
    """Assembles the linearisation of one method.

    Args:
        forms: The forms, whose coefficients the two bilinear forms read.
        by_hessian: The bilinear form in the stored entries of H and a test function.
        by_u: The bilinear form in U and a test function.
    """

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
        self._last: _LowerOrder | None = None
        self._parts = forms, by_hessian, by_u

    @cached_property
    def mixed(self) -> Assembly[Evaluation]:
        """The assembly of one matrix for (U, H). Most solves never need it."""
        forms, by_hessian, by_u = self._parts
        spaces = forms.spaces
        u, hessian = fd.TrialFunctions(mixed_space(spaces))
        psi, phi = fd.TestFunctions(mixed_space(spaces))
        mixed = by_hessian(hessian, psi) + by_u(u, psi) + definition_form(spaces, u, hessian, phi)
        mixed += forms.added.form(u, psi)
        if forms.operator.equation.unknowns:
            # The dense columns of the unknown constants cannot be assembled. A shift stands in.
            shift = fd.Constant(SHIFT / spaces.diameter**2)
            mixed -= shift * forms.table.second_order[0] * u * psi * forms.dx

        def load_with_added(evaluation: Evaluation) -> None:
            forms.load(evaluation)
            forms.added.load(evaluation.data)

        return Assembly(mixed, load_with_added, mat_type="aij")

    def at(self, evaluation: Evaluation) -> Blocks:
        """The blocks at an evaluated state, with the added terms in the block for U."""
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
        """A copy of the block for U. Terms that are linear in p and u are assembled only once."""
        if self._by_u is None:
            return None
        table, last = evaluation.table, self._last
        # Boundary and penalty terms, which have a lag, depend on more than the table.
        old = last.table() if last is not None and evaluation.lag is None else None
        is_same = (
            old is not None
            and np.array_equal(old.lower_order, table.lower_order)
            and np.array_equal(old.by_constants, table.by_constants)
        )
        if last is not None and everywhere(last.matrix.comm.tompi4py(), is_same):
            matrix = last.matrix
        else:
            matrix = self._by_u.own_matrix(evaluation)
        self._last = _LowerOrder(weakref.ref(table), matrix)
        return matrix.copy()
