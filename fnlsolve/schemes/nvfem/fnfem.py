"""FNFEM: discretise first, then apply Newton's method to the mixed algebraic system.

This is the method of that name in the paper of Lakkis and Pryer. The loop and the line search are
PETSc's, through Firedrake's NonlinearVariationalSolver. Callbacks supply the values of G, scale
the rows, and apply the stopping rule.
"""

from contextlib import suppress

import firedrake as fd
import numpy as np
from firedrake.matrix import ImplicitMatrix
from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import everywhere, total
from fnlsolve.backend.petsc import KSP_REASONS, SNES_REASONS, read_among
from fnlsolve.backend.phases import Phase, begin, during
from fnlsolve.errors import ProblemError
from fnlsolve.schemes.nvfem.forms.residual import Forms
from fnlsolve.schemes.nvfem.hessian import mixed_space, split
from fnlsolve.schemes.nvfem.jacobian import jacobian_of
from fnlsolve.schemes.nvfem.linear.fieldsplit import LinearSolver
from fnlsolve.schemes.nvfem.linear.system import LinearSystem
from fnlsolve.schemes.nvfem.newton.endings import Ending, Reason
from fnlsolve.schemes.nvfem.newton.iterate import HALVINGS, Linearise, examine
from fnlsolve.schemes.nvfem.newton.stopping import Progress, StoppingRule
from fnlsolve.schemes.nvfem.state import Evaluation, MixedState
from fnlsolve.schemes.nvfem.system import MixedSystem

SNESReason = PETSc.SNES.ConvergedReason
# PETSc's nonlinear solvers that call the callbacks in the order that they need.
WITH_LINE_SEARCH = "newtonls", "nrichardson", "qn", "ncg", "ngmres", "anderson"


class FNFEM:
    """Newton's method on the mixed system, run by PETSc's SNES.

    Args:
        forms: The forms of the mixed system.
        linear: Solves the linear system of each step.
    """

    def __init__(self, forms: Forms, linear: LinearSolver) -> None:
        self._linear, self._jacobian = linear, jacobian_of(forms)
        space = mixed_space(forms.spaces)
        self._unknown = fd.Function(space)
        if linear.options.assembled:
            jacobian = self._jacobian.mixed.form
        else:
            # Firedrake reads only the spaces off this form.
            trial, test = fd.TrialFunction(space), fd.TestFunction(space)
            jacobian = ImplicitMatrix(
                trial[0] * test[0] * forms.dx, linear.blocks, options_prefix=linear.prefix
            )
        # PETSc holds its callbacks where Python's garbage collector cannot see a cycle, so they
        # reach the run in progress through this list, which is empty between runs.
        runs: list[_Run] = []
        self._runs = runs
        self._solver = fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(forms.residual.form, self._unknown, J=jacobian),
            solver_parameters=linear.options.petsc,
            options_prefix=linear.prefix,
            pre_function_callback=lambda z: runs[0].load_residual(z),
            post_function_callback=lambda z, residual: runs[0].complete_residual(residual),
            pre_jacobian_callback=lambda z: runs[0].load_jacobian(),
            post_jacobian_callback=lambda z, matrix: runs[0].complete_jacobian(matrix),
        )
        snes = self._solver.snes
        snes.setConvergenceTest(lambda snes, iteration, norms: runs[0].test(snes, iteration))
        snes.setLineSearchPreCheck(lambda z, step: runs[0].keep_defined(z, step))
        linear.attach(snes.ksp)
        self._line_search = snes.getLineSearch().getType()

    def linearise(
        self, system: MixedSystem, evaluation: Evaluation, rows: np.ndarray | None = None
    ) -> LinearSystem:
        """The Jacobian at an evaluated state. ``rows`` is as in ``LinearSystem``."""
        return LinearSystem(system, evaluation, self._jacobian.at(evaluation), rows)

    def run(self, rule: StoppingRule, start: MixedState, full_steps: bool) -> Progress:
        """Iterate from the start until the rule, or a failure in PETSc, ends the run.

        With ``full_steps`` there is no line search.
        """
        system, snes = rule.system, self._solver.snes
        progress = rule.judge(examine(system, system.evaluate(start), self.linearise))
        if progress.ending:
            return progress
        if snes.getType() not in WITH_LINE_SEARCH:
            raise ProblemError(
                f"snes_type {snes.getType()!r} is not supported, since each step needs a line "
                "search. Use 'newtonls', or give fnlsolve.forms to your own "
                "NonlinearVariationalSolver."
            )
        snes.setTolerances(max_it=rule.limits.steps_left + 1)
        line_search = snes.getLineSearch()
        line_search.setType("basic" if full_steps else self._line_search)
        if line_search.getType() == "bt":
            line_search.setOrder(int(self._linear.options.petsc["snes_linesearch_order"]))
        for dat, values in zip(self._unknown.dat, (start.u, start.hessian), strict=True):
            dat.data_wo[:] = values.reshape(dat.data_ro.shape)
        self._runs.append(_Run(rule, progress, self.linearise, self._linear, snes.ksp))
        del progress  # The first iterate is large, and the run soon replaces it.
        try:
            with suppress(fd.ConvergenceError), during(Phase.EQUATIONS):
                self._solver.solve()
        finally:
            progress = self._runs.pop().progress
        return progress if progress.ending else progress.abandoned(_ending_of(snes))


class _Run:
    """Answers PETSc's callbacks. It holds the accepted iterate, and the latest trial."""

    def __init__(
        self,
        rule: StoppingRule,
        progress: Progress,
        linearise: Linearise,
        linear: LinearSolver,
        ksp: PETSc.KSP,
    ) -> None:
        self.progress, self._rule, self._system = progress, rule, rule.system
        self._linearise, self._linear, self._ksp = linearise, linear, ksp
        self._trial = progress.iterate.evaluation
        self._trial_rows: np.ndarray | None = None

    def keep_defined(self, z: PETSc.Vec, step: PETSc.Vec) -> bool:
        """Halve even a full step until F is defined at its end. Return whether it changed."""
        begin(Phase.EQUATIONS)
        self._linear.free_basis(self._ksp)
        for halvings in range(HALVINGS):
            self._move_trial_to(z - step)
            if np.isfinite(total(self._system.comm, self._trial.values)):
                return halvings > 0
            step.scale(0.5)
        return True

    def load_residual(self, z: PETSc.Vec) -> None:
        """Prepare the forms for Firedrake to assemble the residual at z."""
        self._move_trial_to(z)
        self._system.forms.load(self._trial)

    def complete_residual(self, residual: PETSc.Vec) -> None:
        """Turn what Firedrake assembled into the scaled residual of both equations."""
        # Firedrake assembled the equation's rows. The Hessian's come from M and C.
        rows, _ = split(self._system.spaces, residual.array_r)
        self._trial_rows = rows = self._system.completed(rows, self._trial)
        residual.array[:] = self.progress.iterate.linear.residual(rows, self._trial.state)

    def load_jacobian(self) -> None:
        """Prepare the forms for Firedrake to assemble the Jacobian at the accepted iterate."""
        begin(Phase.EQUATIONS)
        self._system.forms.load(self.progress.iterate.linear.for_preconditioner)
        self._system.forms.added.load(self._system.data)

    def complete_jacobian(self, matrix: PETSc.Mat) -> None:
        """Scale the rows of the Jacobian, if Firedrake assembled one."""
        if self._linear.options.assembled:
            self.progress.iterate.linear.scaled(matrix)
        else:
            matrix.assemble()  # Tells the preconditioner that it has changed.
        begin(Phase.LINEAR)

    def test(self, snes: PETSc.SNES, iteration: int) -> int:
        """Accept PETSc's iterate and judge it. If the run goes on, set up the next solve."""
        if iteration:
            options = self._linear.options
            options.read |= read_among(self._linear.prefix, options.given)
            self._move_trial_to(snes.getSolution())
            iterate = examine(
                self._system,
                self._trial,
                self._linearise,
                self._trial_rows,
                self.progress.renews_lag,
            )
            self._trial, self._trial_rows = iterate.evaluation, None
            self.progress = self._rule.judge(iterate, snes.ksp.getIterationNumber(), self.progress)
            # The weights change with the iterate, and the residual with them.
            snes.getFunction()[0].array[:] = iterate.residual
            if self._system.directions:
                snes.getSolution().array[:] = iterate.state.vector
        progress = self.progress
        if progress.ending:
            is_root = progress.ending.converged
            return SNESReason.CONVERGED_FNORM_RELATIVE if is_root else SNESReason.DIVERGED_MAX_IT
        with during(Phase.LINEAR):
            self._linear.prepare(snes.ksp, progress.iterate.linear, progress.krylov_tolerances)
        return SNESReason.ITERATING

    def _move_trial_to(self, z: PETSc.Vec) -> None:
        """Evaluate the operator at z, unless the latest trial is already there."""
        system, state = self._system, self._system.state_of(z.array_r, self.progress.iterate.state)
        if not everywhere(system.comm, state.equals(self._trial.state)):
            self._trial = system.evaluate(state, self.progress.iterate.evaluation.lag)
            self._trial_rows = None


def _ending_of(snes: PETSc.SNES) -> Ending:
    """Why PETSc ended a run that the stopping rule had not ended."""
    reason = snes.getConvergedReason()
    if reason == SNESReason.DIVERGED_LINEAR_SOLVE:
        return Ending(Reason.LINEAR_SOLVE, KSP_REASONS.get(snes.ksp.getConvergedReason()))
    if reason in (SNESReason.DIVERGED_LINE_SEARCH, SNESReason.DIVERGED_LOCAL_MIN):
        return Ending(Reason.LINE_SEARCH)
    if reason in (SNESReason.DIVERGED_FUNCTION_DOMAIN, SNESReason.DIVERGED_FUNCTION_NANORINF):
        return Ending(Reason.NOT_FINITE)
    return Ending(Reason.PETSC, SNES_REASONS.get(reason, str(reason)))
