"""The Markov chain of coupled equations, and the generator of a chain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from fnlsolve.backend.petsc import as_petsc, configured_ksp, minimum_degree_options
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.interface import Chain

# A rate below this share of its node's total is rounding.
ROUNDING = 1e-10


def joined(
    chains: Sequence[Chain],
    couplings: scipy.sparse.csr_array,
    outside: np.ndarray,
    passed_on: np.ndarray,
) -> Chain:
    """The chain on one copy of the nodes for each unknown, in turn.

    Args:
        chains: The chain of each unknown by itself.
        couplings: The derivatives of all their updates by all the unknowns, through the fields.
        outside: Their derivatives by the Dirichlet formulas beyond the mesh, which absorb.
        passed_on: The part of each row of ``couplings`` that comes from a condition such as
            ∂u/∂n = other − u. By itself the chain takes that for a Robin condition, which absorbs.
    """
    couplings = scipy.sparse.csr_array(couplings - scipy.sparse.diags_array(couplings.diagonal()))
    is_negative = bool(couplings.nnz and couplings.data.min() < -1e-6 * abs(couplings).max())
    couplings.data = np.maximum(couplings.data, 0)
    scales, leaks, is_stopped = (
        np.concatenate([getattr(chain, name) for chain in chains])
        for name in ("scales", "leaks", "is_stopped")
    )
    own = scipy.sparse.block_diag([chain.rates for chain in chains], format="csr")
    moves_on = is_stopped & (couplings.sum(axis=1) > 1e-6)
    at_once = max(chain.at_once for chain in chains)
    scales = np.where(is_stopped, at_once * moves_on, scales)
    rates = scipy.sparse.csr_array(own + scipy.sparse.diags_array(scales) @ couplings)
    drifts = np.concatenate([chain.drifts for chain in chains])
    left = leaks - scales * passed_on
    leaks = np.where(is_stopped, at_once * ~moves_on, np.where(left > 1e-5 * leaks, left, 0))
    leaks += scales * np.maximum(outside, 0)
    nodes, spacing = chains[0].nodes, chains[0].spacing
    return Chain(rates, scales, leaks, is_stopped, drifts, nodes, spacing, at_once, is_negative)


class Generator(NamedTuple):
    """The rates of a chain, and those at which it is absorbed.

    Attributes:
        rates: From each state to each other.
        leaks: From each state to nowhere.
    """

    rates: scipy.sparse.csr_array
    leaks: np.ndarray

    @classmethod
    def of(cls, chain: Chain) -> "Generator":
        """The chain's generator, without rates that are only rounding errors.

        Raises:
            ProblemError: An equation falls when another unknown, or u at another point, rises.
        """
        if chain.has_negative_rates:
            raise ProblemError(
                "These equations describe no process, since a coupling has a negative rate. Each "
                "other value must enter as in rate * (other - u)."
            )
        rates = chain.rates.copy()
        totals = rates.sum(axis=1)
        rates.data[rates.data < ROUNDING * np.repeat(totals, np.diff(rates.indptr))] = 0
        rates.eliminate_zeros()
        leaks = np.where(chain.leaks > ROUNDING * totals, chain.leaks, 0)
        return cls(rates, leaks)

    @classmethod
    def mean(cls, weighted: Sequence[tuple[float, "Generator"]]) -> "Generator":
        """The mean of generators, each of which follows its weight."""
        whole = sum(weight for weight, _ in weighted)
        rates, leaks = zip(
            *([w / whole * part for part in each] for w, each in weighted), strict=True
        )
        return cls(sum(rates[1:], rates[0]), np.sum(leaks, axis=0))

    def solver(self, shifts: np.ndarray | float, dimension: int) -> PETSc.KSP:
        """A factorisation of diag(shifts) − Qᵀ for the generator Q, on each rank by itself."""
        diagonal = scipy.sparse.diags_array(shifts + self.rates.sum(axis=1) + self.leaks)
        comm = PETSc.COMM_SELF.tompi4py()
        matrix = as_petsc(comm, scipy.sparse.csr_array(diagonal - self.rates.T))
        # The matrix is diagonally dominant, so it needs neither pivoting nor a shift.
        options = minimum_degree_options(comm, min(dimension, 2)) | {"pc_factor_shift_type": "none"}
        return configured_ksp(matrix, {"ksp_type": "preonly"} | options)
