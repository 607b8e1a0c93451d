"""The first iterate.

By default it solves Δu = d t, where t(x) makes F(tI, ∇u, u, x) = f. For Monge–Ampère in 2D
this is the paper's Δu = 2√f.
"""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.discretisation.data import at_nodes, require_finite
from fnlsolve.discretisation.fields import function_on_nodes
from fnlsolve.errors import ProblemError
from fnlsolve.solvers.fieldsplit import LinearSolver
from fnlsolve.solvers.level import find_level, has_free_level
from fnlsolve.solvers.transport import affine_potential
from fnlsolve.symbolic.boundary import Neumann
from fnlsolve.symbolic.numeric import evaluate
from fnlsolve.symbolic.problem import require_symbols
from fnlsolve.symbolic.rewriting import scalar_expression, substitute
from fnlsolve.symbolic.variables import pack, packed_identity, variables

_T = sp.Dummy("t", real=True)
_LOG_RANGE = 70.0


class Start:
    def __init__(self, linear: LinearSolver, parameters: Mapping[sp.Symbol, Any]) -> None:
        self._schur, self._system, self._parameters = linear.schur, linear.system, parameters
        self._operator, self._spaces = linear.system.operator, linear.system.spaces
        self._equation, self._boundary = self._operator.equation, linear.system.boundary

    def default(self) -> None:
        equation = self._equation
        potential = affine_potential(self._boundary, equation.side, self._parameters)
        if potential is not None:
            self._set_levelled(potential)
            self._balance()
            return
        self._set(self._first_lift(), with_hessian=False)
        if equation.has_lower_order or not self._boundary.has_dirichlet:
            self._poisson(0)
            self._balance(by_flux=True)
            if equation.is_linear:
                return
        self._poisson(self._isotropic_hessian())

    def from_guess(self, guess: Any) -> None:
        self._set(self._with_boundary_values(self._on_nodes(guess)))
        self._balance()

    def from_state(self, state: np.ndarray, compatibility: float) -> None:
        """New Dirichlet values are spread by the equation as linearised at the state."""
        system = self._system
        self._operator.compatibility.assign(compatibility)
        system.set_state(state)
        u = system.split(state)[0]
        mismatch = self._mismatch(u)
        if not system.norm(mismatch):
            return
        self._operator.refresh()
        system.linearise()
        with np.errstate(all="ignore"):
            rows = self._response(mismatch) + system.weights * system.equation_rows()
        if np.isfinite(system.norm(rows)):
            self._set(u + mismatch - self._schur.solve(rows))
        else:
            self._set(self._with_boundary_values(u))

    def _mismatch(self, u: np.ndarray) -> np.ndarray:
        return np.where(self._boundary.fixed, self._boundary.values - u, 0)

    def _with_boundary_values(self, u: np.ndarray) -> np.ndarray:
        boundary = self._boundary
        mismatch = self._mismatch(u)
        if self._system.norm(mismatch) > 1e-13 * self._system.norm(boundary.values):
            # Spread harmonically: a jump at the boundary would give a Hessian of size 1/h².
            self._set(u, with_hessian=False)
            self._impose_poisson(0)
            u = u + mismatch - self._schur.solve(self._response(mismatch))
        return np.where(boundary.fixed, boundary.values, u)

    def _on_nodes(self, guess: Any) -> np.ndarray:
        spaces = self._spaces
        if isinstance(guess, fd.Function):
            if guess.ufl_shape:
                raise ProblemError("initial_guess must be a scalar Function.")
            return function_on_nodes(guess, "initial_guess", spaces.scalar, spaces.nodes)
        if isinstance(guess, fd.Constant):
            guess = float(guess)
        elif hasattr(guess, "ufl_shape"):
            return self._on_nodes(fd.Function(spaces.scalar).interpolate(guess))
        expr = scalar_expression("initial_guess", guess)
        require_symbols("initial_guess", expr, [*variables(spaces.dimension).x, *self._parameters])
        values = at_nodes(expr, self._parameters, spaces)
        require_finite("initial_guess is", expr, values, spaces.nodes, spaces.comm)
        return values

    def _first_lift(self) -> np.ndarray:
        boundary, spaces = self._boundary, self._spaces
        inside = 0.0
        if not boundary.is_linear:
            # A nonlinear condition often has no slope at p = 0.
            offsets = spaces.nodes - spaces.box.mean(axis=1)
            inside = self._equation.side * (offsets**2).sum(axis=1) / 2
        return np.where(boundary.fixed, boundary.values, inside)

    def _set(self, u: np.ndarray, with_hessian: bool = True) -> None:
        system = self._system
        if self._boundary.floating:
            u = u - system.mean(u)
        shape = (len(u), self._spaces.entries)
        hessian = system.hessian.of(u) if with_hessian else np.zeros(shape)
        system.set_state(np.concatenate([u, hessian.ravel()]))

    def _set_levelled(self, u: np.ndarray) -> None:
        if has_free_level(self._system):
            self._set(u - self._system.mean(u))
            with np.errstate(all="ignore"):
                find_level(self._system)
        else:
            self._set(u)

    def _poisson(self, t: Any) -> None:
        system = self._system
        u = system.split(system.get_state())[0]
        self._impose_poisson(t)
        rows = system.frozen_second_order(u) + system.weights * system.equation_rows()
        if not np.isfinite(system.norm(rows)):
            raise ProblemError("The Neumann, Oblique or Transport boundary data are not finite.")
        self._set_levelled(u - self._schur.solve(rows))

    def _impose_poisson(self, t: Any) -> None:
        self._operator.impose_poisson(-self._spaces.dimension * t)
        self._system.linearise()

    def _response(self, change: np.ndarray) -> np.ndarray:
        """What a change in U does to the equation's rows, by the last linearisation."""
        rows = self._system.frozen_second_order(change) + self._system.by_u(change)
        return np.where(self._boundary.fixed, 0, rows)

    def _balance(self, by_flux: bool = False) -> None:
        """Choose the compatibility factor so that f suits the mean size of the Hessian."""
        equation, structure = self._equation, self._equation.structure
        if not equation.floating or structure is None:
            return
        d, order, rule = equation.dimension, structure.order, self._spaces.quadrature
        rhs, *hessian = self._operator.evaluate(
            [equation.admissible_rhs, *equation.shifted_hessian]
        )
        have = equation.side * rule.mean(packed_identity(d) @ np.array(hessian)) / d
        want = rule.mean((np.maximum(rhs, 0) / float(sp.binomial(d, order))) ** (1 / order))
        if have > 1e-8 * want > 0:
            self._operator.compatibility.assign(order * np.log(have / want))
        # The Neumann data fix the mean of Δu, and on the convex branch it is positive.
        conditions = [condition for _, condition in self._boundary.on_gradient]
        fixed_flux = by_flux and all(isinstance(condition, Neumann) for condition in conditions)
        fixed_trace = fixed_flux and not structure.matrix.has(*variables(d).p)
        if fixed_trace and have <= 1e-7 * rule.mean(np.abs(hessian).max(axis=0)):
            raise ProblemError(
                f"The problem has no {equation.branch or 'convex'} solution: its boundary "
                "conditions give the Hessian a mean trace that is zero or of the wrong sign. "
                "For a map x + ∇u write det(I + M)."
            )

    def _isotropic_hessian(self) -> np.ndarray:
        """The t nearest 0 with G(tI) = 0, by bisection on log |t|; 0 where there is none."""
        equation, d = self._equation, self._spaces.dimension
        entries = zip(pack(variables(d).M), packed_identity(d), strict=True)
        expr = substitute(equation.with_middle_controls(), {m: _T * int(one) for m, one in entries})
        values = self._operator.inputs([expr])

        def operator(t: Any) -> np.ndarray:
            return evaluate([expr], values | {_T: t})[0]

        if equation.structure is not None:
            return np.nan_to_num(-operator(0.0), posinf=0, neginf=0)  # G(M + tI) = G(M) + t.
        with np.errstate(all="ignore"):
            side = float(equation.side)
            tiny, huge = np.exp(-_LOG_RANGE), np.exp(_LOG_RANGE)
            at_zero = operator(side * tiny)
            sign = np.sign(at_zero)
            sides = np.where(operator(side * huge) * sign > 0, -side, side)
            low, width = np.full(len(sign), -_LOG_RANGE), 2 * _LOG_RANGE
            while width > 0.1:
                width /= 2
                low += width * (operator(sides * np.exp(low + width)) * sign > 0)
            near, far = sides * np.exp(low), sides * np.exp(low + width)
            at_near, at_far = operator(near), operator(far)
            t = near + (far - near) * at_near / (at_near - at_far)
            return np.where((at_near * at_far <= 0) & np.isfinite(t), t, 0)
