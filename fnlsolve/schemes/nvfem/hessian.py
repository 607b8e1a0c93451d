"""The finite element Hessian of Lakkis and Pryer.

H[U] has entries in the space of U, and (H, Φ) = −∫ ∇U ⊗ ∇Φ + ∫_∂ ∇U ⊗ n Φ for every Φ there.
As matrices, M_h H = C_h U, with one scalar mass matrix M_h for all the entries.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple
from weakref import WeakValueDictionary

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.backend.assembly import Assembly, UFLExpression
from fnlsolve.backend.parallel import everywhere, largest, smallest, total
from fnlsolve.backend.petsc import (
    SAME_PATTERN,
    PetscOptions,
    apply,
    apply_transposed,
    by_columns,
    configured_ksp,
    direct_options,
    ilu_options,
    scale_rows,
    solve_columns,
    with_one_pattern,
)
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.symbolic.variables import multiplicities, unpack


def generalised_hessian(
    spaces: Spaces, u: UFLExpression, phi: UFLExpression, selector: UFLExpression
) -> fd.Form:
    """The right side of the definition of H, for one entry.

    Args:
        spaces: The spaces.
        u: The function to differentiate.
        phi: The scalar test function.
        selector: The symmetric matrix E for which E : H is the entry.
    """
    flux, rule = fd.dot(selector, fd.grad(u)), spaces.quadrature
    normal = fd.FacetNormal(spaces.mesh)
    return fd.dot(flux, normal) * phi * rule.ds - fd.dot(flux, fd.grad(phi)) * rule.dx


def definition_form(
    spaces: Spaces, u: UFLExpression, entries: UFLExpression, phi: UFLExpression
) -> fd.Form:
    """The form of M_h H − C_h U, for the stored entries of H and a test function for each."""
    form = fd.dot(entries, phi) * spaces.quadrature.dx
    for k, selector in enumerate(selectors(spaces.dimension)):
        form -= generalised_hessian(spaces, u, phi[k], fd.as_matrix(selector.tolist()))
    return form


def selectors(d: int) -> list[np.ndarray]:
    """For each stored entry, the symmetric E for which E : H is that entry."""
    counts = multiplicities(d)
    return [np.array(unpack(row)) for row in np.eye(len(counts)) / counts]


def mixed_space(spaces: Spaces) -> fd.FunctionSpace:
    """The space of the pair (U, H). Its vectors hold the values of U, and then those of H."""
    return spaces.scalar * spaces.symmetric


def split(spaces: Spaces, vector: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The parts for U and for H of a vector on the mixed space."""
    return vector[: spaces.owned], vector[spaces.owned :].reshape(-1, spaces.entries)


def _mass_options(spaces: Spaces) -> PetscOptions:
    """The PETSc options for solves with the mass matrix."""
    if spaces.favour_factorising:
        return {"ksp_type": "preonly"} | direct_options(spaces.comm, spaces.dimension)
    # One incomplete factorisation nearly inverts a mass matrix. Fill halves the Krylov counts.
    # On several ranks it is not symmetric.
    krylov = {"ksp_type": "cg" if spaces.comm.size == 1 else "gmres"}
    return krylov | {"ksp_rtol": 1e-8, "ksp_atol": 0.0} | ilu_options(spaces.comm, "icc", 1)


class _Product(NamedTuple):
    """A vector U and its product C U."""

    u: np.ndarray
    moments: np.ndarray


# By the identity of its Spaces, which it keeps alive.
_shared: "WeakValueDictionary[int, FiniteElementHessian]" = WeakValueDictionary()


class FiniteElementHessian:
    """The constant matrices M_h and C_h, and the map U ↦ H = M_h⁻¹ C_h U.

    A Hessian is an array with a row for each node and a column for each stored entry.

    Attributes:
        spaces: The spaces.
        mass: The scalar mass matrix M_h.
        mass_diagonal: The diagonal of M, which is positive.
        node_volumes: The integral of each basis function, which may be zero or negative.
        volume: The volume of the domain.
    """

    def __init__(self, spaces: Spaces) -> None:
        self.spaces = spaces
        trial, test = fd.TrialFunction(spaces.scalar), fd.TestFunction(spaces.scalar)
        # One kernel and one sparsity pattern serve M_h and every entry of C_h.
        d = spaces.dimension
        weight, selector = fd.Constant(0.0), fd.Constant(np.zeros((d, d)))
        form = weight * trial * test * spaces.quadrature.dx

        def choose(of_mass: float, entry: np.ndarray) -> None:
            weight.assign(of_mass)
            selector.assign(entry)

        assembly = Assembly(form + generalised_hessian(spaces, trial, test, selector), choose)
        choices = [(1, np.zeros((d, d))), *((0, entry) for entry in selectors(d))]
        self.mass, *self._weak_derivatives = with_one_pattern(
            assembly.own_matrix(*choice) for choice in choices
        )
        self._last_product = _Product(np.full(spaces.owned, np.nan), np.empty((0, spaces.entries)))
        self._times_mass = by_columns(self.mass)
        self.mass_diagonal = self.mass.getDiagonal().array.copy()
        self.node_volumes = apply(self.mass, np.ones(spaces.owned))
        self.volume = total(spaces.comm, self.node_volumes)
        self._mass_solver = configured_ksp(self.mass, _mass_options(spaces))

    @classmethod
    def on(cls, spaces: Spaces) -> "FiniteElementHessian":
        """That of these spaces. The equations of a system share it, while one of them is alive."""
        if (hessian := _shared.get(id(spaces))) is None:
            hessian = _shared[id(spaces)] = cls(spaces)
        return hessian

    def moments(self, u: np.ndarray) -> np.ndarray:
        """The product C U, which holds the moments of H against the basis functions."""
        # The preconditioner and then the Jacobian ask for the same product, so the last is kept.
        if not everywhere(self.spaces.comm, np.array_equal(u, self._last_product.u)):
            products = [apply(matrix, u) for matrix in self._weak_derivatives]
            self._last_product = _Product(u.copy(), np.stack(products, axis=1))
        return self._last_product.moments

    def centred(self, u: np.ndarray) -> np.ndarray:
        """U less its value nearest to zero. A large constant adds only rounding errors to C U."""
        offset = np.clip(0, smallest(self.spaces.comm, u), largest(self.spaces.comm, u))
        return u - offset if offset else u

    @cached_property
    def stiffness_diagonal(self) -> np.ndarray:
        """The diagonal of the Laplacian's stiffness matrix."""
        V = self.spaces.scalar
        form = fd.dot(fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V)))
        return fd.assemble(form * self.spaces.quadrature.dx, diagonal=True).dat.data_ro

    def mean(self, values: np.ndarray) -> float:
        """The mean over the domain of a function with these values at the nodes."""
        return total(self.spaces.comm, self.node_volumes @ values) / self.volume

    @cached_property
    def row_sizes(self) -> np.ndarray:
        """The size of C_h e at each node, for errors e of size 1 and random sign."""
        return np.linalg.norm(self.moments(self.signs), axis=1)

    @cached_property
    def signs(self) -> np.ndarray:
        """A random sign for each node. The signs are the same in every run."""
        return np.random.default_rng(0).integers(0, 2, self.spaces.owned) * 2.0 - 1

    @cached_property
    def typical_entries(self) -> np.ndarray:
        """An estimate of ``stiffness_diagonal`` that needs no assembly."""
        return 10 * self.mass_diagonal ** (1 - 2 / self.spaces.dimension)

    def times_mass(self, hessian: np.ndarray) -> np.ndarray:
        """The product M_h H."""
        return self._times_mass(hessian)

    def solve_mass(self, moments: np.ndarray, sweeps: int | None = None) -> np.ndarray:
        """Solve M_h H = moments for H.

        Args:
            moments: The right side, with a column for each stored entry.
            sweeps: If given, the solve is inexact: the incomplete factorisation of M_h is applied
                so many times. Where M_h is factorised completely, the solve is always exact.
        """
        if self.spaces.favour_factorising:
            return solve_columns(self._mass_solver, moments)
        if sweeps is None:
            return self._by_entry(self._mass_solver.solve, moments)
        result = self._by_entry(self._mass_solver.pc.apply, moments)
        for _ in range(sweeps - 1):
            residual = moments - self._times_mass(result)
            result += self._by_entry(self._mass_solver.pc.apply, residual)
        return result

    @contextmanager
    def within(self, rtol: float) -> Iterator[None]:
        """In the block, let an iterative solve with M_h stop at this relative residual."""
        usual = self._mass_solver.rtol
        self._mass_solver.rtol = max(rtol, usual)
        try:
            yield
        finally:
            self._mass_solver.rtol = usual

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the preconditioner of the mass matrix."""
        self._mass_solver.pc.view(viewer)

    def of(self, u: np.ndarray, sweeps: int | None = None) -> np.ndarray:
        """The finite element Hessian H[U] of these nodal values.

        ``sweeps`` is as in ``solve_mass``. It is ignored on several ranks, because the incomplete
        factorisation is poor at their borders.
        """
        return self.solve_mass(
            self.moments(self.centred(u)), sweeps if self.spaces.comm.size == 1 else None
        )

    def transposed(self, hessian: np.ndarray) -> np.ndarray:
        """Apply C_hᵀ M_h⁻¹, the transpose of the map U ↦ H[U]."""
        columns = self.solve_mass(hessian).T
        return np.sum(list(map(apply_transposed, self._weak_derivatives, columns)), axis=0)

    def contracted(self, coefficients: np.ndarray) -> PETSc.Mat:
        """The matrix whose row i is Σₖ coefficients[i, k] · (row i of C for entry k)."""
        result, term = self._weak_derivatives[0].copy(), self.mass.duplicate()
        scale_rows(result, coefficients[:, 0])
        for matrix, factors in zip(self._weak_derivatives[1:], coefficients.T[1:], strict=True):
            matrix.copy(term, SAME_PATTERN)
            scale_rows(term, factors)
            result.axpy(1.0, term, SAME_PATTERN)
        term.destroy()
        return result

    def _by_entry(
        self, operation: Callable[[PETSc.Vec, PETSc.Vec], object], values: np.ndarray
    ) -> np.ndarray:
        """Apply an operation on scalar vectors to each column of the values."""
        source, target = self._work
        result = np.empty_like(values)
        for entry in range(values.shape[1]):
            source.array[:] = values[:, entry]
            operation(source, target)
            result[:, entry] = target.array_r
        return result

    @cached_property
    def _work(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self.mass.createVecs()
