"""The first iterate.

By default it solves Δu = d t, where t(x) makes F(tI, ∇u, u, x) = f. For Monge–Ampère in 2D
this is the paper's Δu = 2√f.
"""

from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import extent, largest, norm, total
from fnlsolve.equations.boundary import Free, Neumann
from fnlsolve.equations.structure.equation import COMPATIBILITY
from fnlsolve.equations.structure.written import SIZES, WrittenForm
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data.fields import data_values
from fnlsolve.mesh.data.values import Guess, on_nodes
from fnlsolve.mesh.spaces import resampled
from fnlsolve.schemes.interface import combined
from fnlsolve.schemes.nvfem.newton.solver import Newton
from fnlsolve.schemes.nvfem.stabilisation.inflow import side_weights
from fnlsolve.schemes.nvfem.starts.affine import affine_potential
from fnlsolve.schemes.nvfem.starts.fitted import fitted_polynomials, suits_a_fit
from fnlsolve.schemes.nvfem.starts.isotropic import isotropic_hessian
from fnlsolve.schemes.nvfem.starts.level import has_free_level, levelled
from fnlsolve.schemes.nvfem.state import MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem
from fnlsolve.symbolic.aliases import Numbers
from fnlsolve.symbolic.arrays.numeric import evaluate_together, restrict
from fnlsolve.symbolic.variables import packed_identity, variables

# A start at which F − f is more than this share of its terms is worth a second opinion.
FAR_OFF = 0.5
# One whose residual is below this share of the Hessian is nearly the solution.
SLIGHT = 0.03


@dataclass(frozen=True, eq=False)
class Starts:
    """Each method returns a MixedState that has the system's Dirichlet values."""

    system: MixedSystem
    newton: Newton

    def default(self, written: WrittenForm) -> MixedState:
        """For transport an affine map; else the Poisson start, or the fitted one if better."""
        system = self.system
        state = self._affine()
        if state is not None:
            return state
        state = self._constrained()._from_poisson()
        if not suits_a_fit(system) or self._is_forgiving:
            return state
        # A Poisson problem cannot tell where such a condition wants the gradient to be.
        is_blind = not system.boundary.has_dirichlet and system.boundary.is_nonlinear_in_gradient
        misfit = np.inf if is_blind else self._misfit(state, written)
        return state if misfit <= FAR_OFF else self.fitted_if_better(state, misfit, written)

    def fitted_if_better(
        self, state: MixedState, misfit: float, written: WrittenForm
    ) -> MixedState:
        fitted = self.fitted(written)
        if norm(self.system.comm, self._mismatch(fitted.u)):
            fitted = self._completed(self._with_boundary_values(fitted.u))
        return fitted if self._misfit(fitted, written) < misfit else state

    def plain(self) -> MixedState:
        """The same, but never the fitted one."""
        return self._affine() or self._from_poisson()

    def flat(self) -> MixedState:
        """The harmonic function with the boundary conditions."""
        system = self.system
        if not system.boundary.on_gradient and not norm(system.comm, system.data.dirichlet):
            return self._balanced(self._without_hessian(np.zeros(system.spaces.owned)))
        return self._affine() or self._balanced(
            self._poisson(self._without_hessian(self._first_lift()), 0.0)
        )

    @property
    def _is_forgiving(self) -> bool:
        equation, is_linear = self.system.equation, self.system.boundary.is_linear
        return equation.is_piecewise_linear and is_linear and not equation.is_first_order

    def _constrained(self) -> "Starts":
        """A Poisson problem needs a slope on each Free side: the one that lets nothing in."""
        system = self.system
        if not any(isinstance(condition, Free) for _, condition in system.boundary.on_gradient):
            return self
        sides = side_weights(
            system, system.evaluate(self._without_hessian(self._first_lift())), True
        )
        if sides is None:
            return self
        return replace(self, system=replace(system, data=replace(system.data, sides=sides)))

    def _affine(self) -> MixedState | None:
        system = self.system
        potential = affine_potential(system.boundary, system.equation.side, system.data.parameters)
        return None if potential is None else self._balanced(self._levelled(potential))

    def _misfit(self, state: MixedState, written: WrittenForm) -> float:
        """The mean of F − f as a share of its terms, at one point a cell."""
        system, rule, d = self.system, self.system.spaces.quadrature, self.system.spaces.dimension
        few = slice(None, None, rule.points_per_cell)
        values = data_values(
            [written.residual], system.data.parameters, rule.space, rule.points[few], few
        )
        values |= restrict(system.forms.operator.sampler(state.u, state.hessian), few)
        M, p, u, _ = variables(d)
        for size, symbols in zip(SIZES, (M, p, [u]), strict=True):
            values[size] = np.abs(np.array([values[symbol] for symbol in symbols])).max(axis=0)
        with np.errstate(all="ignore"):
            residual, sizes = evaluate_together(
                system.comm, [written.residual, written.size], values
            )
            shares = np.where(residual == 0, 0, np.fmin(np.abs(residual) / sizes, 1))
        return total(system.comm, shares) / total(system.comm, len(shares))

    def _from_poisson(self) -> MixedState:
        system, equation = self.system, self.system.equation
        state = self._without_hessian(self._first_lift())
        if equation.has_lower_order or not system.boundary.has_dirichlet:
            state = self._balanced(self._poisson(state, 0.0), by_flux=True)
            if equation.is_linear:
                return state
        if equation.is_first_order:
            # With viscosity, F = ∓ν Δu.
            at = system.evaluate(state)
            return self.bulging(state, -system.orientation(at) * np.nan_to_num(np.sign(at.values)))
        t = isotropic_hessian(system, state)
        curved = self._poisson(state, equation.dimension * t)
        if equation.floating or not equation.has_lower_order or self._is_forgiving:
            return curved
        if self._defect(curved) < self._defect(state):
            return curved
        return min(curved, self.bulging(state, np.sign(t)), key=self._defect)

    def isotropic(self, state: MixedState) -> MixedState:
        """The Poisson start, with the terms in p and u taken from the state."""
        source = self.system.equation.dimension * isotropic_hessian(self.system, state)
        return self._poisson(state, source)

    def bulging(self, flat: MixedState, sides: np.ndarray) -> MixedState:
        """Where F′ is tiny at the flat state, t is huge, and only its sign can be trusted."""
        bulge = self._poisson(flat, sides / self.system.spaces.diameter**2)
        best = extent(self.system.comm, flat.u) or 1.0
        # The flat state may be mere rounding errors. So go on while the largest size is the best.
        for _ in range(4):
            sizes = best * 4.0 ** np.arange(-12, 13)
            defects = [self._defect(combined([1 - s, s], [flat, bulge])) for s in sizes]
            best = sizes[np.argmin(defects)]
            if best < sizes[-1]:
                break
        return combined([1 - best, best], [flat, bulge])

    def bump(self) -> np.ndarray:
        """Positive inside, with the greatest value 1, and with homogeneous boundary conditions."""
        system = self.system
        if not system.boundary.has_dirichlet:
            return np.ones(system.spaces.owned)
        flat = self._without_hessian(self._first_lift())
        linear = self.newton.linearise(system, system.evaluate_poisson(flat, 0.0))
        u = self.newton.schur.solve(linear, np.abs(linear.weights) * system.hessian.node_volumes)
        return u / largest(system.comm, np.abs(u))

    def _defect(self, state: MixedState) -> float:
        values = np.abs(self.system.evaluate(state).values)
        return float(np.nan_to_num(self.system.spaces.quadrature.mean(values), nan=np.inf))

    def from_guess(self, guess: Guess) -> MixedState:
        u = on_nodes("initial_guess", guess, self.system.data.parameters, self.system.spaces)
        return self._balanced(self._completed(self._with_boundary_values(u)))

    def from_solution(self, u: fd.Function, hessian: fd.Function) -> MixedState:
        """A higher degree would see the kinks of U, so on the same mesh H is handed on too."""
        spaces, state = self.system.spaces, self.from_guess(u)
        if (
            u.function_space().mesh() is not spaces.mesh
            or u.ufl_element().degree() >= spaces.degree
        ):
            return state
        return replace(state, hessian=spaces.stored_entries(resampled(hessian, spaces.scalar)))

    def from_coarser(self, state: MixedState) -> MixedState:
        """The state is interpolated. Its U has kinks, so that is made anew from its Laplacian."""
        spaces = self.system.spaces
        traces = spaces.function_of(state.hessian @ packed_identity(spaces.dimension))
        first = replace(self._without_hessian(state.u), constants=state.constants)
        return self._poisson(first, resampled(traces, spaces.quadrature.space))

    def fitted(self, written: WrittenForm) -> MixedState:
        """This one alone lacks the Dirichlet values, which pseudo-time approaches."""
        for values in fitted_polynomials(self.system, written):
            state = self._balanced(self._completed(values))
            # Between the points of the fit, a high degree can leave F's domain.
            with np.errstate(all="ignore"):
                if np.isfinite(total(self.system.comm, self.system.evaluate(state).values)):
                    break
        return state

    def from_state(self, state: MixedState) -> MixedState:
        """New Dirichlet values are spread by the equation as linearised at the state."""
        system = self.system
        mismatch = np.where(system.boundary.fixed, system.data_at(state).dirichlet - state.u, 0)
        if not norm(system.comm, mismatch):
            return state
        with np.errstate(all="ignore"):
            evaluation = system.evaluate(state)
            linear = self.newton.linearise(system, evaluation)
            rows = linear.response(mismatch) + linear.weights * system.rows(evaluation)
        if np.isfinite(size := norm(system.comm, rows)):
            if size < SLIGHT * norm(system.comm, system.hessian.moments(state.u)):
                # So slight a change, as after an extrapolation in time, needs only one cycle.
                change = self.newton.schur.apply(linear, linear.rescaled(rows))
            else:
                change = self.newton.schur.solve(linear, rows)
            return self._completed(state.u + mismatch - change, state.constants)
        return self._completed(self._with_boundary_values(state.u), state.constants)

    def _mismatch(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.system.boundary.fixed, self.system.data.dirichlet - u, 0)

    def _with_boundary_values(self, u: np.ndarray) -> np.ndarray:
        system, mismatch = self.system, self._mismatch(u)
        if norm(system.comm, mismatch) > 1e-13 * norm(system.comm, system.data.dirichlet):
            # Spread harmonically: a jump at the boundary would give a Hessian of size 1/h².
            laplace = system.evaluate_poisson(self._without_hessian(u), 0.0)
            linear = self.newton.linearise(system, laplace)
            u = u + mismatch - self.newton.schur.solve(linear, linear.response(mismatch))
        return np.where(system.boundary.fixed, system.data.dirichlet, u)

    def _first_lift(self) -> np.ndarray:
        system, spaces = self.system, self.system.spaces
        inside = 0.0
        if not system.boundary.is_linear:
            # A nonlinear condition often has no slope at p = 0.
            offsets = spaces.nodes - spaces.box.mean(axis=1)
            inside = system.equation.side * (offsets**2).sum(axis=1) / 2
        return np.where(system.boundary.fixed, system.data.dirichlet, inside)

    def _centred(self, u: np.ndarray) -> np.ndarray:
        return u - self.system.hessian.mean(u) if self.system.boundary.floating else u.copy()

    def _without_hessian(self, u: np.ndarray) -> MixedState:
        return MixedState(self._centred(u), np.zeros((len(u), self.system.spaces.entries)))

    def _completed(self, u: np.ndarray, constants: np.ndarray | None = None) -> MixedState:
        u = self._centred(u)
        return MixedState(u, self.system.hessian.of(u, 2), constants=constants)

    def _levelled(self, u: np.ndarray, constants: np.ndarray | None = None) -> MixedState:
        if not has_free_level(self.system):
            return self._completed(u, constants)
        with np.errstate(all="ignore"):
            return levelled(self.system, self._completed(u - self.system.hessian.mean(u)))

    def _poisson(self, state: MixedState, source: Numbers) -> MixedState:
        """Solve Δu = source, with the boundary conditions linearised at the state."""
        system, evaluation = self.system, self.system.evaluate_poisson(state, source)
        linear = self.newton.linearise(system, evaluation)
        rows = linear.frozen_second_order(state.u) + linear.weights * system.rows(evaluation)
        if not np.isfinite(norm(system.comm, rows)):
            if not system.boundary.is_linear:
                return state  # The condition is undefined here, and another start is needed.
            raise ProblemError("The Neumann, Oblique or Transport boundary data are not finite.")
        return self._levelled(state.u - self.newton.schur.solve(linear, rows), state.constants)

    def _balanced(self, state: MixedState, by_flux: bool = False) -> MixedState:
        """Choose the compatibility factor so that f suits the mean size of the Hessian."""
        system, equation = self.system, self.system.equation
        structure = equation.structure
        if not equation.floating or structure is None:
            return state
        d, order, rule = equation.dimension, structure.order, system.spaces.quadrature
        rhs, *hessian = system.forms.operator.evaluate(
            [equation.admissible_rhs, *equation.shifted_hessian], state, system.data
        )
        have = equation.side * rule.mean(packed_identity(d) @ np.array(hessian)) / d
        rhs = np.maximum(rhs, 0)
        want = rule.mean((rhs / float(sp.binomial(d, order))) ** (1 / order))
        # The Neumann data fix the mean of Δu, and on the convex branch it is positive.
        conditions = [condition for _, condition in system.boundary.on_gradient]
        fixed_flux = by_flux and all(isinstance(condition, Neumann) for condition in conditions)
        fixed_trace = fixed_flux and not structure.matrix.has(*variables(d).p)
        if fixed_trace and have <= 1e-7 * rule.mean(np.abs(hessian).max(axis=0)):
            raise ProblemError(
                f"The problem has no {equation.branch or 'convex'} solution: its boundary "
                "conditions give the Hessian a mean trace that is zero or of the wrong sign. "
                "For a map x + ∇u write det(I + M)."
            )
        if want > 0 and have > 1e-8 * rule.mean(np.abs(hessian).max(axis=0)):
            values = system.constants_of(state) | {COMPATIBILITY: order * np.log(have / want)}
            return replace(state, constants=np.array(list(values.values())))
        return state
