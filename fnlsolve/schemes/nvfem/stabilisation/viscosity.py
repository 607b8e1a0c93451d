"""Artificial viscosity, from the residual, after Guermond and Popov.

Lengths along each axis are counted in distances between nodes, of which n span the domain. With
b = ∂G/∂p, A = ∂G/∂M and the residual R without viscosity,

    ν(θ) = the least ν ≥ 0 with A + ν I ≥ θ b bᵀ / (2 Pe |b|),
    θ    = min(1, C √n R / ((|b| + tr A) max |∇U|))².

So ν is upwinding's at a kink or a layer, vanishes to high order where u is smooth, and is zero
wherever the equation's own diffusion is enough. Burman and Hansbo's damping of gradient jumps,
γ ν(1), keeps convection stable as ν vanishes.
"""

from typing import NamedTuple

import numpy as np

from fnlsolve.backend.assembly import frozen
from fnlsolve.backend.parallel import largest
from fnlsolve.mesh.measures.norms import eigenvalue_range
from fnlsolve.schemes.nvfem.state import Evaluation
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.aliases import Numbers
from fnlsolve.symbolic.variables import packed_identity, upper_indices

# Pe: with θ = 1, the Péclet number between neighbouring nodes is at most this. Beside a boundary
# condition it is half of this, so that a layer there stays inside that cell.
PECLET = 2.0
# C.
SENSITIVITY = 0.9
# γ.
DAMPING = 0.08
# Below this share of ν(1), a viscosity is as good as none.
NEGLIGIBLE = 1e-7


# The least and the greatest θ.
Bounds = tuple[Numbers, float]


class Viscosity(NamedTuple):
    """ν(θ) and ν(1) by cell and axis, in the units of the mesh. And θ by cell."""

    by_axis: np.ndarray
    greatest: np.ndarray
    shares: np.ndarray

    @property
    def felt(self) -> np.ndarray:
        return self.by_axis + NEGLIGIBLE * self.greatest

    @property
    def smearing(self) -> np.ndarray:
        """For each cell, √θ if its drift needs any viscosity, and otherwise 0."""
        return np.sqrt(self.shares) * self.greatest.any(axis=1)

    @property
    def upwinding(self) -> np.ndarray:
        """For each cell, a bound of the viscosity and the damping, as a multiple of h |b|."""
        return self.greatest.any(axis=1) * (self.shares + DAMPING) / (2 * PECLET)


class Damping:
    """γ ν(1) as the weights of the AddedTerms. ``sign`` is the equation's orientation."""

    def __init__(self, greatest: np.ndarray, sign: float, spacing: np.ndarray) -> None:
        self.greatest, self.sign = greatest, sign
        self.weights = frozen(sign * (DAMPING * greatest / spacing**2) ** (2 / 3) * spacing**2)


def viscosity_at(
    system: MixedSystem,
    evaluation: Evaluation,
    touching: np.ndarray | None,
    bounds: Bounds,
    sides: np.ndarray,
) -> Viscosity | None:
    """The evaluation is without viscosity. ``touching`` marks the nodes at an obstacle."""
    spaces, geometry = system.spaces, system.boundary.geometry
    h, d = spaces.node_spacing, spaces.dimension
    table = spaces.quadrature.by_cell(np.nan_to_num(evaluation.table, posinf=0, neginf=0))
    rows, columns = np.transpose(upper_indices(d))
    A = table[..., 1 : 1 + spaces.entries] / (h[:, rows] * h[:, columns])[:, None]
    A *= np.sign(A @ packed_identity(d))[..., None]
    b = table[..., 1 + spaces.entries :][..., :d] / h[:, None]
    speeds = np.sqrt(np.einsum("cqi,cqi->cq", b, b))
    wanted = b[..., rows] * b[..., columns] / (2 * PECLET * np.maximum(speeds, 1e-300))[..., None]
    wanted[np.unique(geometry.boundary.cells[sides[:, 0] > 0])] *= 2

    def lacking(shares: np.ndarray) -> np.ndarray:
        gaps = shares[:, None, None] * wanted - A
        _, by_point = eigenvalue_range(gaps.reshape(-1, spaces.entries))
        by_cell = by_point.reshape(speeds.shape).max(axis=1, initial=0)
        # As in Lax and Friedrichs' scheme, a kink gets the viscosity of its faster side.
        return geometry.spread(by_cell, d)[:, None] * h**2

    greatest = lacking(np.ones(len(h)))
    if largest(system.comm, greatest) <= 0:
        return None
    residuals = np.sqrt((table[..., 0] ** 2).mean(axis=1))
    if touching is not None:
        residuals *= ~spaces.in_cells(touching).any(axis=1)
    slope = (
        largest(system.comm, np.ptp(spaces.in_cells(evaluation.state.u), axis=1)) / spaces.degree
    )
    sizes = np.maximum(slope * (speeds + A @ packed_identity(d)).mean(axis=1), 1e-300)
    root_of_n = (np.ptp(spaces.box, axis=1) / h).prod(axis=1) ** (0.5 / d)
    shares = np.clip(np.fmin(1, SENSITIVITY * root_of_n * residuals / sizes) ** 2, *bounds)
    return Viscosity(lacking(shares), greatest, shares)
