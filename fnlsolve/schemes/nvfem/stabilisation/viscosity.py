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
from fnlsolve.backend.parallel import Comm, largest
from fnlsolve.mesh.measures.norms import eigenvalue_range
from fnlsolve.schemes.nvfem.state import Evaluation, SideWeights
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.aliases import Numbers
from fnlsolve.symbolic.variables import packed_identity, upper_indices

# Pe: with θ = 1, the Péclet number between neighbouring nodes is at most this. Beside a boundary
# condition it is half of this, so that a layer there stays inside that cell.
PECLET = 2.0
# The constant C in θ, which sets how large a residual brings the full viscosity.
SENSITIVITY = 0.9
# The constant γ: the damping of gradient jumps as a share of ν(1).
DAMPING = 0.08
# Below this share of ν(1), a viscosity is as good as none.
NEGLIGIBLE = 1e-7
# A viscosity whose ``smearing`` is above this shows a kink or a layer.
KINK = 0.2


class Bounds(NamedTuple):
    """The least and the greatest θ. The least may have an entry for each cell."""

    least: Numbers = 0.0
    most: float = 1.0


class Viscosity(NamedTuple):
    """The artificial viscosity that an iterate calls for, in the units of the mesh.

    Attributes:
        by_axis: ν(θ), by cell and axis.
        greatest: ν(1), by cell and axis.
        shares: θ, by cell.
    """

    by_axis: np.ndarray
    greatest: np.ndarray
    shares: np.ndarray

    @property
    def with_floor(self) -> np.ndarray:
        """ν(θ) plus a negligible share of ν(1), so that changes below that share do not count."""
        return self.by_axis + NEGLIGIBLE * self.greatest

    @property
    def smearing(self) -> np.ndarray:
        """For each cell, √θ if its drift needs any viscosity, and otherwise 0."""
        return np.sqrt(self.shares) * self.greatest.any(axis=1)

    @property
    def upwinding(self) -> np.ndarray:
        """For each cell, a bound of the viscosity and the damping, as a multiple of h |b|."""
        return self.greatest.any(axis=1) * (self.shares + DAMPING) / (2 * PECLET)

    def has_kink(self, comm: Comm) -> bool:
        """Whether it is so large somewhere that U must have a kink or a layer."""
        return largest(comm, self.smearing) > KINK

    def at_least(self, other: "Viscosity") -> "Viscosity":
        """Entry by entry, the larger of the two."""
        return Viscosity(*map(np.maximum, other, self))


class Damping:
    """The damping γ ν(1) of gradient jumps.

    Args:
        greatest: ν(1), by cell and axis.
        sign: The orientation of the equation.
        spacing: The distance between nodes, by cell and axis.

    Attributes:
        weights: The damping in the form that ``AddedTerms`` takes.
    """

    def __init__(self, greatest: np.ndarray, sign: float, spacing: np.ndarray) -> None:
        self.greatest, self.sign = greatest, sign
        self.weights = frozen(sign * (DAMPING * greatest / spacing**2) ** (2 / 3) * spacing**2)


def viscosity_at(
    system: MixedSystem,
    evaluation: Evaluation,
    touching: np.ndarray | None,
    bounds: Bounds,
    sides: SideWeights,
) -> Viscosity | None:
    """The viscosity that an iterate calls for, by the formulas in the module's docstring.

    Args:
        system: The equations.
        evaluation: The iterate, evaluated without viscosity.
        touching: The nodes that obstacles hold, beside which the residual does not count.
        bounds: The range of θ.
        sides: The weights of the boundary conditions, which show where one is imposed.

    Returns:
        The viscosity, or None if the equation's own diffusion is enough everywhere.
    """
    spaces, geometry = system.spaces, system.boundary.geometry
    h, d = spaces.node_spacing, spaces.dimension
    table, by_cell = evaluation.table.finite(), spaces.quadrature.by_cell
    rows, columns = np.transpose(upper_indices(d))
    # A and b by cell and point, with lengths counted in distances between nodes.
    A = by_cell(table.second_order) / (h[:, rows] * h[:, columns])[:, None]
    A *= np.sign(A @ packed_identity(d))[..., None]
    b = by_cell(table.by_p) / h[:, None]
    speeds = np.sqrt(np.einsum("cqi,cqi->cq", b, b))
    upwind = b[..., rows] * b[..., columns] / (2 * PECLET * np.maximum(speeds, 1e-300))[..., None]
    beside_conditions = np.unique(geometry.boundary.cells[sides.share > 0])
    upwind[beside_conditions] *= 2

    def nu(theta: np.ndarray) -> np.ndarray:
        lacking = theta[:, None, None] * upwind - A
        _, at_points = eigenvalue_range(lacking.reshape(-1, spaces.entries))
        in_cells = at_points.reshape(speeds.shape).max(axis=1, initial=0)
        # As in Lax and Friedrichs' scheme, a kink gets the viscosity of its faster side.
        return geometry.spread(in_cells, d)[:, None] * h**2

    greatest = nu(np.ones(len(h)))
    if largest(system.comm, greatest) <= 0:
        return None
    residuals = np.sqrt((by_cell(table.value) ** 2).mean(axis=1))
    if touching is not None:
        residuals *= ~spaces.in_cells(touching).any(axis=1)
    variations = np.ptp(spaces.in_cells(evaluation.state.u), axis=1)
    slope = largest(system.comm, variations) / spaces.degree
    sizes = np.maximum(slope * (speeds + A @ packed_identity(d)).mean(axis=1), 1e-300)
    root_of_n = (np.ptp(spaces.box, axis=1) / h).prod(axis=1) ** (0.5 / d)
    theta = np.fmin(1, SENSITIVITY * root_of_n * residuals / sizes) ** 2
    theta = np.clip(theta, bounds.least, bounds.most)
    return Viscosity(nu(theta), greatest, theta)
