"""Newton–NVFEM: linearise the PDE first, then solve each linear problem by NVFEM.

With A = F′(Hⁿ), b = ∂F/∂p and c = ∂F/∂u, the next iterate solves the nonvariational problem

    A : H + b · ∇U + c U = A : Hⁿ + b · ∇Uⁿ + c Uⁿ − (F − f),    H = H[U].

The nonlinear residual serves only the line search and the stopping rule. The method is that of
Lakkis and Pryer, with a backtracking line search.
"""

from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import norm, total
from fnlsolve.backend.petsc import KSP_REASONS, inserted, through_vectors
from fnlsolve.backend.phases import Phase, during
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.nvfem.forms.residual import Forms
from fnlsolve.schemes.nvfem.linear.fieldsplit import LinearSolver
from fnlsolve.schemes.nvfem.linear.system import LinearSystem
from fnlsolve.schemes.nvfem.newton.endings import Ending, Reason
from fnlsolve.schemes.nvfem.newton.iterate import HALVINGS, examine
from fnlsolve.schemes.nvfem.newton.stopping import Progress, StoppingRule
from fnlsolve.schemes.nvfem.nonvariational import NonvariationalEquations
from fnlsolve.schemes.nvfem.state import Evaluation, MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem

# Armijo's rule: a step of length t must remove this share, times t, of the residual.
SUFFICIENT_DECREASE = 1e-4
# The options of PETSc's SNES that this loop obeys too.
OBEYED = {
    f"snes_{name}"
    for name in "type rtol atol stol max_it monitor view converged_reason linesearch_type "
    "linesearch_damping linesearch_max_it".split()
}


class _Trial(NamedTuple):
    """A point that the line search accepted, and the first equation's residual there."""

    evaluation: Evaluation
    rows: np.ndarray


class NewtonNVFEM:
    """Newton's method on the PDE, with each linear problem solved by NVFEM.

    Args:
        forms: The forms of the mixed system.
        linear: Solves the linear system of each step.

    Raises:
        ProblemError: The PETSc options ask for another nonlinear solver or line search.
    """

    def __init__(self, forms: Forms, linear: LinearSolver) -> None:
        self._linear, self._equations = linear, NonvariationalEquations(forms)
        self._options = options = linear.options.petsc
        known_search = options["snes_linesearch_type"] in ("bt", "basic", "none")
        if options["snes_type"] != "newtonls" or not known_search:
            raise ProblemError(
                "newton-nvfem has its own Newton loop, with snes_linesearch_type 'bt' or 'basic'. "
                "For PETSc's other nonlinear solvers use method='fnfem'."
            )
        linear.options.read -= {key for key in options if key.startswith("snes_")} - OBEYED
        self._ksp = PETSc.KSP().create(linear.operator.comm)
        self._ksp.setOptionsPrefix(linear.prefix)
        self._linear_options = {
            key: value
            for key, value in options.items()
            if not key.startswith("snes_") and key != "mat_type"
        }
        with inserted(linear.prefix, self._linear_options):
            self._ksp.setFromOptions()
        linear.attach(self._ksp)

    def linearise(
        self, system: MixedSystem, evaluation: Evaluation, rows: np.ndarray | None = None
    ) -> LinearSystem:
        """The left side of the PDE as linearised there. ``rows`` is as in ``LinearSystem``."""
        return LinearSystem(system, evaluation, self._equations.left_side.at(evaluation), rows)

    def run(self, rule: StoppingRule, start: MixedState, full_steps: bool) -> Progress:
        """Iterate from the start until the rule ends the run, or no step can be taken.

        With ``full_steps`` there is no line search.
        """
        progress = self._iterate(rule, start, full_steps)
        if "snes_converged_reason" in self._options:
            line = f"Newton–NVFEM ended after {len(progress.steps) - 1} steps: {progress.ending}"
            PETSc.Sys.Print(line, comm=self._ksp.comm)
        if "snes_view" in self._options and len(progress.steps) > 1:
            self._view(rule)
        return progress

    def _iterate(self, rule: StoppingRule, start: MixedState, full_steps: bool) -> Progress:
        system, ksp = rule.system, self._ksp
        backtracks = not full_steps and self._options["snes_linesearch_type"] == "bt"
        progress = rule.judge(examine(system, system.evaluate(start), self.linearise))
        self._monitor(progress)
        while not progress.ending:
            proposal = self._solve_linear_pde(progress)
            if ksp.getConvergedReason() < 0:
                reason = KSP_REASONS.get(ksp.getConvergedReason())
                return progress.abandoned(Ending(Reason.LINEAR_SOLVE, reason))
            self._linear.free_basis(ksp)
            trial = self._line_search(proposal, system, progress, backtracks)
            if trial is None:
                return progress.abandoned(Ending(Reason.LINE_SEARCH))
            iterate = examine(
                system, trial.evaluation, self.linearise, trial.rows, progress.renews_lag
            )
            progress = rule.judge(iterate, ksp.getIterationNumber(), progress)
            self._monitor(progress)
        return progress

    def _solve_linear_pde(self, progress: Progress) -> np.ndarray:
        """NVFEM for the PDE as linearised at the latest iterate. The result is the next (U, H)."""
        linear, state = progress.iterate.linear, progress.iterate.state
        load = linear.load(self._equations.right_side(progress.iterate.evaluation), state)

        matrix = linear.assembled() if self._linear.options.assembled else self._linear.operator
        matrix.assemble()
        self._ksp.setOperators(matrix)
        # The latest iterate is the first guess, so the KSP need only find the correction.
        guess = state.vector
        right, read = load - linear.action(guess), self._linear.options.read
        with during(Phase.LINEAR), inserted(self._linear.prefix, self._linear_options, read):
            self._linear.prepare(self._ksp, linear, progress.krylov_tolerances)
            return guess + through_vectors(matrix, self._ksp.solve, right)

    def _line_search(
        self, proposal: np.ndarray, system: MixedSystem, progress: Progress, backtracks: bool
    ) -> _Trial | None:
        """Halve the step to the proposal until F is defined, and then until Armijo's rule holds.

        That rule applies only if the search ``backtracks``. The result is None if it never holds.
        """
        iterate, current = progress.iterate, progress.iterate.state.vector

        def evaluated_at(length: float) -> Evaluation:
            state = system.state_of(current + length * (proposal - current), iterate.state)
            return system.evaluate(state, iterate.evaluation.lag)

        length = float(self._options.get("snes_linesearch_damping", 1))
        trial = evaluated_at(length)
        for _ in range(HALVINGS):
            if np.isfinite(total(system.comm, trial.values)):
                break
            length /= 2
            trial = evaluated_at(length)
        for halvings in range(int(self._options.get("snes_linesearch_max_it", 0)) + 1):
            if halvings:
                length /= 2
                trial = evaluated_at(length)
            rows = system.rows(trial)
            if not backtracks:
                return _Trial(trial, rows)
            to_beat = (1 - SUFFICIENT_DECREASE * length) * progress.norms[-1]
            if norm(system.comm, iterate.linear.residual(rows, trial.state)) <= to_beat:
                return _Trial(trial, rows)
        return None

    def _view(self, rule: StoppingRule) -> None:
        """Print the whole solver, as PETSc's ``snes_view`` does."""
        viewer = PETSc.Viewer.STDOUT(self._ksp.comm)
        viewer.printfASCII("Nonlinear solver: Newton-NVFEM\n")
        viewer.pushASCIITab()
        viewer.printfASCII(f"maximum iterations={rule.limits.steps_left}\n")
        viewer.printfASCII(f"tolerances: relative={rule.limits.tolerance:g}\n")
        viewer.printfASCII(f"line search: {self._options['snes_linesearch_type']}\n")
        self._ksp.view(viewer)
        viewer.popASCIITab()

    def _monitor(self, progress: Progress) -> None:
        """Print the latest residual, if the user asked for PETSc's monitor."""
        if "snes_monitor" in self._options:
            step = progress.steps[-1]
            line = f"{step.iteration:3} Newton–NVFEM residual {step.residual:.12e}"
            PETSc.Sys.Print(line, comm=self._ksp.comm)
