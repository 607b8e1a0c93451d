"""Linear terms in U that only some solves add to the equation's rows.

    −σ (U, Ψ) − Σ w ∫ [∂U/∂n][∂Ψ/∂n]

The inertia σ makes a step in pseudo-time. The damping of gradient jumps keeps convection stable as
its viscosity vanishes. They have a matrix of their own, so that other solves do not pay for them.
"""

from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.backend.assembly import Assembly, Input, UFLExpression
from fnlsolve.backend.petsc import without_zeros
from fnlsolve.mesh.spaces import Spaces, vector_space
from fnlsolve.schemes.nvfem.state import Data


class _Assembled(NamedTuple):
    """The matrix of the added terms, and the coefficients that gave it."""

    inertia: float
    damping: np.ndarray | None
    matrix: PETSc.Mat


class AddedTerms:
    """The inertia of pseudo-time, and Burman and Hansbo's damping of gradient jumps.

    A cell's damping has an entry dᵢ for each axis. It gives a facet with the normal n the weight
    w = s |s|^½, where s = Σ dᵢ nᵢ². Only an equation that ``has_drift`` is ever damped.
    """

    def __init__(self, spaces: Spaces, has_drift: bool) -> None:
        self._spaces, self._has_drift, self._inertia = spaces, has_drift, fd.Constant(0.0)
        self._damping = Input(vector_space(spaces.cells, spaces.dimension))
        self._last: _Assembled | None = None

    def form(self, u: UFLExpression, test: UFLExpression) -> fd.Form:
        """The bilinear form of the terms."""
        rule, n = self._spaces.quadrature, fd.FacetNormal(self._spaces.mesh)
        form = -self._inertia * u * test * rule.dx
        if not self._has_drift:
            return form
        across = sum(entry * n[i] ** 2 for i, entry in enumerate(self._damping.function))
        jumps = fd.jump(fd.grad(u), n) * fd.jump(fd.grad(test), n)
        return form - fd.avg(across * fd.sqrt(abs(across))) * jumps * rule.dS

    def load(self, data: Data) -> None:
        """Give the form's coefficients the inertia and the damping of the data."""
        self._inertia.assign(data.inertia)
        if self._has_drift:
            none = np.zeros_like(self._spaces.node_spacing)
            self._damping.hold(none if data.damping is None else data.damping)

    def matrix(self, data: Data) -> PETSc.Mat | None:
        """The matrix of the terms, or None if the data have neither. Do not change it."""
        if not data.inertia and data.damping is None:
            return None
        last = self._last
        if last is None or last.inertia != data.inertia or last.damping is not data.damping:
            self.load(data)
            # Damping is often confined to a few cells, and its wide stencil makes LU slow.
            matrix = without_zeros(self._assembly.own_matrix())
            self._last = last = _Assembled(data.inertia, data.damping, matrix)
        return last.matrix

    @cached_property
    def _assembly(self) -> Assembly[[]]:
        V = self._spaces.scalar
        return Assembly(self.form(fd.TrialFunction(V), fd.TestFunction(V)), lambda: None)
