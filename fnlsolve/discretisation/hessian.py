"""The finite element Hessian of Lakkis and Pryer.

H[U] has entries in the space of U, and (H, Φ) = −∫ ∇U ⊗ ∇Φ + ∫_∂ ∇U ⊗ n Φ for every Φ there.
As matrices, M H = C U, with one scalar mass matrix M for all the entries.
"""

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.discretisation.petsc import apply, configured_ksp, ilu_options
from fnlsolve.discretisation.spaces import Spaces
from fnlsolve.symbolic.variables import pack, unpack


def generalised_hessian(spaces: Spaces, u: Any, phi: Any) -> fd.Form:
    """The right side of the definition, with one test function in phi for each stored entry."""

    def tested(direction: Any) -> Any:
        entries = [
            pack(fd.sym(fd.outer(fd.grad(u), direction(phi[k]))))[k] for k in range(spaces.entries)
        ]
        return sum(entries)

    normal, rule = fd.FacetNormal(spaces.mesh), spaces.quadrature
    return tested(lambda test: normal * test) * rule.ds - tested(fd.grad) * rule.dx


def as_tensor_function(scalar: fd.FunctionSpace, entries: np.ndarray) -> fd.Function:
    """A d × d Function from the stored entries at each node."""
    hessian = fd.Function(
        fd.TensorFunctionSpace(scalar.mesh(), scalar.ufl_element()), name="hessian"
    )
    values = np.moveaxis(np.array(unpack(list(entries.T))), -1, 0)
    hessian.dat.data_wo[:] = values.reshape(hessian.dat.data_ro.shape)
    return hessian


class FiniteElementHessian:
    """The constant matrices M and C. A Hessian is an array with one row a node."""

    def __init__(self, spaces: Spaces) -> None:
        self.spaces = spaces
        trial, test = fd.TrialFunction(spaces.scalar), fd.TestFunction(spaces.scalar)
        self.mass = fd.assemble(trial * test * spaces.quadrature.dx).petscmat
        form = generalised_hessian(spaces, trial, fd.TestFunction(spaces.hessian))
        self.weak_derivative = fd.assemble(form, mat_type="aij").petscmat
        self.weak_derivative.setOption(PETSc.Mat.Option.USE_INODES, False)  # They slow it down.
        self._last_product = np.full(spaces.owned, np.nan), np.empty(0)
        self.mass_diagonal = self.mass.getDiagonal().array.copy()
        self.node_volumes = apply(self.mass, np.ones(spaces.owned))
        # One incomplete factorisation inverts a mass matrix to a few per cent.
        options = {"ksp_type": "gmres", "ksp_rtol": 1e-8, "ksp_atol": 0.0}
        self._mass_solver = configured_ksp(self.mass, options | ilu_options(spaces.comm))

    def moments(self, u: np.ndarray) -> np.ndarray:
        """C U. The preconditioner and then the Jacobian ask for the same one, so it is kept."""
        if not all(self.spaces.comm.allgather(np.array_equal(u, self._last_product[0]))):
            self._last_product = u.copy(), apply(self.weak_derivative, u)
        return self._last_product[1].reshape(-1, self.spaces.entries)

    def times_mass(self, hessian: np.ndarray) -> np.ndarray:
        return self._by_entry(self.mass.mult, hessian)

    def solve_mass(self, moments: np.ndarray, accurately: bool = True) -> np.ndarray:
        solver = self._mass_solver
        return self._by_entry(solver.solve if accurately else solver.pc.apply, moments)

    def of(self, u: np.ndarray) -> np.ndarray:
        return self.solve_mass(self.moments(u))

    def contracted(self, coefficients: np.ndarray) -> PETSc.Mat:
        """The matrix whose row i is Σₖ coefficients[i, k] · (row i of C for entry k)."""
        rows, columns = self.mass.getSizes()[0], self.weak_derivative.getSizes()[0]
        first, last = self.weak_derivative.getOwnershipRange()
        offsets = np.arange(0, last - first + 1, self.spaces.entries, dtype=PETSc.IntType)
        csr = offsets, np.arange(first, last, dtype=PETSc.IntType), coefficients.ravel()
        combine = PETSc.Mat().createAIJ((rows, columns), csr=csr, comm=self.mass.comm)
        combine.setBlockSizes(1, self.weak_derivative.getBlockSizes()[0])
        result = combine.matMult(self.weak_derivative)
        combine.destroy()
        return result

    def _by_entry(self, operation: Any, values: np.ndarray) -> np.ndarray:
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
