"""The first iterate of Newton's method, from a guess or from nothing.

The default start is chosen as follows.

1. For a transport problem, take the quadratic whose gradient is an affine map onto the target.
2. For any other condition that is nonlinear in the gradient, without Dirichlet data, fit a
   polynomial.
3. Otherwise take the Poisson start. It solves Δu = d t, where t(x) makes F(tI, ∇u, u, x) = f. For
   Monge–Ampère in 2D this is the start of Lakkis and Pryer, Δu = 2√f.
"""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from fnlsolve.backend.parallel import largest, norm, total
from fnlsolve.equations.boundary import Free
from fnlsolve.equations.structure.written import WrittenForm
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data.values import Guess, on_nodes
from fnlsolve.mesh.spaces import resampled
from fnlsolve.schemes.interface import State
from fnlsolve.schemes.nvfem.newton.solver import Newton
from fnlsolve.schemes.nvfem.stabilisation.inflow import side_weights
from fnlsolve.schemes.nvfem.starts.affine import affine_potential
from fnlsolve.schemes.nvfem.starts.compatibility import with_compatibility_factor
from fnlsolve.schemes.nvfem.starts.fitted import fitted_polynomials
from fnlsolve.schemes.nvfem.starts.isotropic import isotropic_hessian
from fnlsolve.schemes.nvfem.starts.level import has_free_level, levelled
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.aliases import Numbers
from fnlsolve.symbolic.variables import packed_identity

# A start whose residual is below this share of its Hessian is nearly the solution.
SLIGHT = 0.03


@dataclass(frozen=True, eq=False)
class Starts:
    """The first iterates for one system. They have its Dirichlet values.

    Attributes:
        system: The equations.
        newton: Lends its linearisation and its multigrid for the Poisson problems.
    """

    system: MixedSystem
    newton: Newton

    # Starts that need no guess.

    def default(self, written: WrittenForm) -> MixedState:
        """The default start, as in the module's docstring. ``written`` is the user's equation."""
        boundary = self.system.boundary
        affine = self._affine()
        if affine is not None:
            return affine
        if boundary.has_dirichlet or not boundary.is_nonlinear_in_gradient:
            return self._with_slopes_on_free_sides()._poisson_start()
        # A Poisson problem cannot tell where such a condition wants the gradient to be.
        return self.fitted(written)

    def plain(self) -> MixedState:
        """The affine start of a transport problem, and otherwise the Poisson start."""
        return self._affine() or self._poisson_start()

    def harmonic(self) -> MixedState:
        """The harmonic function with the boundary conditions. For transport, the affine start."""
        system = self.system
        if not system.boundary.on_gradient and not norm(system.comm, system.data.dirichlet):
            zero = self._without_hessian(np.zeros(system.spaces.owned))
            return with_compatibility_factor(system, zero)
        affine = self._affine()
        if affine is not None:
            return affine
        return with_compatibility_factor(system, self._solve_poisson(self._lifting(), 0.0))

    def isotropic(self, state: MixedState) -> MixedState:
        """Solve Δu = d t, where t makes G(tI) = 0 with the p and the u of the given state."""
        source = self.system.equation.dimension * isotropic_hessian(self.system, state)
        return self._solve_poisson(state, source)

    def fitted(self, written: WrittenForm) -> MixedState:
        """The fitted polynomial of the highest degree at which F is defined everywhere."""
        system = self.system
        for values in fitted_polynomials(system, written):
            state = with_compatibility_factor(system, self._with_hessian(values))
            # Between the points of the fit, a high degree can leave F's domain.
            with np.errstate(all="ignore"):
                is_defined = np.isfinite(total(system.comm, system.evaluate(state).values))
            if is_defined:
                break
        return state

    def bump(self) -> np.ndarray:
        """The nodal values of a positive function with maximum 1 and homogeneous boundary data."""
        system = self.system
        if not system.boundary.has_dirichlet:
            return np.ones(system.spaces.owned)
        linear = self.newton.linearise(system, system.evaluate_poisson(self._lifting(), 0.0))
        u = self.newton.schur.solve(linear, np.abs(linear.weights) * system.hessian.node_volumes)
        return u / largest(system.comm, np.abs(u))

    # Starts from a guess, or from another solution.

    def from_guess(self, guess: Guess) -> MixedState:
        """The user's guess at the nodes, corrected to have the Dirichlet values."""
        system = self.system
        u = on_nodes("initial_guess", guess, system.data.parameters, system.spaces)
        return with_compatibility_factor(system, self._with_hessian(self._with_dirichlet_values(u)))

    def from_nodal_values(self, state: State) -> MixedState:
        """A start from another scheme's solution on the same nodes."""
        return self._with_hessian(self._with_dirichlet_values(state.u), state.constants)

    def from_solution(self, u: fd.Function, hessian: fd.Function) -> MixedState:
        """A start from the U and the Hessian of a Solution.

        The Hessian is used only if the Solution has a lower degree on the same mesh. The finite
        element Hessian of the higher degree would see the kinks of U.
        """
        spaces, state = self.system.spaces, self.from_guess(u)
        is_same_mesh = u.function_space().mesh() is spaces.mesh
        if not is_same_mesh or u.ufl_element().degree() >= spaces.degree:
            return state
        return replace(state, hessian=spaces.stored_entries(resampled(hessian, spaces.scalar)))

    def from_coarser(self, state: MixedState) -> MixedState:
        """A start from a state that was interpolated from a coarser mesh.

        Its U has kinks, so U is made anew by a Poisson solve with the trace of its H.
        """
        spaces = self.system.spaces
        traces = spaces.function_of(state.hessian @ packed_identity(spaces.dimension))
        first = replace(self._without_hessian(state.u), constants=state.constants)
        return self._solve_poisson(first, resampled(traces, spaces.quadrature.space))

    def from_state(self, state: MixedState) -> MixedState:
        """A start from the solution of a nearby problem on the same mesh.

        New Dirichlet values are spread inwards by the equation as linearised at that solution, or
        harmonically if F is undefined there.
        """
        system, schur = self.system, self.newton.schur
        mismatch = np.where(system.boundary.fixed, system.data_at(state).dirichlet - state.u, 0)
        if not norm(system.comm, mismatch):
            return state
        with np.errstate(all="ignore"):
            evaluation = system.evaluate(state)
            linear = self.newton.linearise(system, evaluation)
            rows = linear.response(mismatch) + linear.weights * system.rows(evaluation)
        size = norm(system.comm, rows)
        if not np.isfinite(size):
            return self._with_hessian(self._with_dirichlet_values(state.u), state.constants)
        if size < SLIGHT * norm(system.comm, system.hessian.moments(state.u)):
            # So slight a change, as after an extrapolation in time, needs only one cycle.
            change = schur.apply(linear, linear.rescaled(rows))
        else:
            change = schur.solve(linear, rows)
        return self._with_hessian(state.u + mismatch - change, state.constants)

    # The parts of the default start.

    @property
    def _is_policy_iteration(self) -> bool:
        """Whether Newton's method is policy iteration, which converges from any start."""
        equation, is_linear = self.system.equation, self.system.boundary.is_linear
        return equation.is_piecewise_linear and is_linear and not equation.is_first_order

    def _affine(self) -> MixedState | None:
        """The affine start, or None if this is no transport problem."""
        system = self.system
        potential = affine_potential(system.boundary, system.equation.side, system.data.parameters)
        if potential is None:
            return None
        return with_compatibility_factor(system, self._levelled(potential))

    def _poisson_start(self) -> MixedState:
        """The solution of Δu = d t, or the harmonic function if there is no good t."""
        system, equation = self.system, self.system.equation
        flat = self._lifting()
        if is_harmonic := equation.has_lower_order or not system.boundary.has_dirichlet:
            # Then t depends on the state, for which the harmonic function stands in.
            harmonic = self._solve_poisson(flat, 0.0)
            flat = with_compatibility_factor(system, harmonic, has_given_flux=True)
        if equation.is_first_order or (equation.is_linear and is_harmonic):
            return flat

        t = isotropic_hessian(system, flat)
        curved = self._solve_poisson(flat, equation.dimension * t)
        if equation.floating or not equation.has_lower_order or self._is_policy_iteration:
            return curved
        # Where F′ vanishes with the gradient, as for the p-Laplacian, t is far too large.
        return min(curved, flat, key=self._mean_residual)

    def _with_slopes_on_free_sides(self) -> "Starts":
        """The starts of the system in which each Free side has the slope that lets nothing in.

        A Poisson problem needs some condition on every side.
        """
        system = self.system
        if not any(isinstance(condition, Free) for _, condition in system.boundary.on_gradient):
            return self
        sides = side_weights(system, system.evaluate(self._lifting()), is_cold=True)
        if sides is None:
            return self
        return replace(self, system=replace(system, data=replace(system.data, sides=sides)))

    def _lifting(self) -> MixedState:
        """A crude state with the Dirichlet values, at which to linearise the other conditions."""
        system, spaces = self.system, self.system.spaces
        inside = 0.0
        if not system.boundary.is_linear:
            # A nonlinear condition often has no slope at p = 0.
            offsets = spaces.nodes - spaces.box.mean(axis=1)
            inside = system.equation.side * (offsets**2).sum(axis=1) / 2
        return self._without_hessian(np.where(system.boundary.fixed, system.data.dirichlet, inside))

    def _solve_poisson(self, state: MixedState, source: Numbers) -> MixedState:
        """Solve Δu = source, with the boundary conditions linearised at the state."""
        system, evaluation = self.system, self.system.evaluate_poisson(state, source)
        linear = self.newton.linearise(system, evaluation)
        rows = linear.frozen_second_order(state.u) + linear.weights * system.rows(evaluation)
        if not np.isfinite(norm(system.comm, rows)):
            if not system.boundary.is_linear:
                return state  # The condition is undefined here, and another start is needed.
            raise ProblemError("The Neumann, Oblique or Transport boundary data are not finite.")
        return self._levelled(state.u - self.newton.schur.solve(linear, rows), state.constants)

    def _mean_residual(self, state: MixedState) -> float:
        """The mean of |G|, which is infinite if G is undefined anywhere."""
        values = np.abs(self.system.evaluate(state).values)
        return float(np.nan_to_num(self.system.spaces.quadrature.mean(values), nan=np.inf))

    # From nodal values to a state.

    def _dirichlet_mismatch(self, u: np.ndarray) -> np.ndarray:
        """What U lacks of the Dirichlet values. It is 0 at the free nodes."""
        return np.where(self.system.boundary.fixed, self.system.data.dirichlet - u, 0)

    def _with_dirichlet_values(self, u: np.ndarray) -> np.ndarray:
        """U plus the harmonic function that gives it the Dirichlet values."""
        system, mismatch = self.system, self._dirichlet_mismatch(u)
        if norm(system.comm, mismatch) > 1e-13 * norm(system.comm, system.data.dirichlet):
            # A jump at the boundary would give a Hessian of size 1/h².
            laplace = system.evaluate_poisson(self._without_hessian(u), 0.0)
            linear = self.newton.linearise(system, laplace)
            u = u + mismatch - self.newton.schur.solve(linear, linear.response(mismatch))
        return np.where(system.boundary.fixed, system.data.dirichlet, u)

    def _centred(self, u: np.ndarray) -> np.ndarray:
        """A copy of U, with mean zero if the problem fixes u only up to a constant."""
        return u - self.system.hessian.mean(u) if self.system.boundary.floating else u.copy()

    def _without_hessian(self, u: np.ndarray) -> MixedState:
        """The state with this U, centred, and with H = 0."""
        return MixedState(self._centred(u), np.zeros((len(u), self.system.spaces.entries)))

    def _with_hessian(self, u: np.ndarray, constants: np.ndarray | None = None) -> MixedState:
        """The state with this U, centred, and with an approximation of H[U]."""
        u = self._centred(u)
        return MixedState(u, self.system.hessian.of(u, sweeps=2), constants=constants)

    def _levelled(self, u: np.ndarray, constants: np.ndarray | None = None) -> MixedState:
        """The state with this U and its Hessian. If its level is free, the equation sets it."""
        if not has_free_level(self.system):
            return self._with_hessian(u, constants)
        with np.errstate(all="ignore"):
            return levelled(self.system, self._with_hessian(u - self.system.hessian.mean(u)))
