"""FNFEM: discretise first, then apply PETSc's Newton method to the mixed algebraic system."""

import weakref
from contextlib import suppress
from typing import Any

import firedrake as fd
from firedrake.matrix import ImplicitMatrix
from firedrake.petsc import PETSc
from firedrake.solving_utils import KSPReasons, SNESReasons

from fnlsolve.solvers.fieldsplit import LinearSolver
from fnlsolve.solvers.stopping import StoppingRule

Reason = PETSc.SNES.ConvergedReason


class FNFEM:
    def __init__(self, linear: LinearSolver) -> None:
        self._linear, self._system = linear, linear.system
        system, options = linear.system, linear.options
        # PETSc holds its callbacks where Python's garbage collector cannot see a cycle.
        this = weakref.proxy(self)
        jacobian = system.jacobian_form
        if not options.assembled:
            jacobian = ImplicitMatrix(jacobian, linear.blocks, options_prefix=linear.prefix)
        problem = fd.NonlinearVariationalProblem(system.residual_form, system.state, J=jacobian)
        self._solver = fd.NonlinearVariationalSolver(
            problem,
            solver_parameters=options.petsc,
            options_prefix=linear.prefix,
            pre_function_callback=lambda z: this._system.evaluate(),
            post_function_callback=lambda z, residual: this._complete(residual),
            post_jacobian_callback=lambda z, matrix: this._finish_jacobian(matrix),
        )
        snes = self._solver.snes
        snes.setConvergenceTest(lambda snes, iteration, norms: this._test(snes, iteration))
        linear.attach(snes.ksp)
        self._line_search = snes.getLineSearch().getType()

    def run(self, rule: StoppingRule, full_steps: bool) -> None:
        self._rule, snes = rule, self._solver.snes
        snes.setTolerances(max_it=rule.most_steps + 1)
        search = snes.getLineSearch()
        search.setType("basic" if full_steps else self._line_search)
        if search.getType() == "bt":
            search.setOrder(int(self._linear.options.petsc["snes_linesearch_order"]))
        with suppress(fd.ConvergenceError):
            self._solver.solve()
        self._system.restore_boundary_values()
        if not rule.finished:
            rule.abandon(_explain(snes))

    def _complete(self, residual: PETSc.Vec) -> None:
        # Firedrake assembled the equation's rows. The Hessian's come from M and C.
        rows = self._system.split(residual.array_r)[0].copy()
        rows[self._system.boundary.fixed] = 0
        residual.array[:] = self._system.complete_residual(rows)

    def _finish_jacobian(self, matrix: PETSc.Mat) -> None:
        if self._linear.options.assembled:
            self._system.finish_jacobian(matrix)
        else:
            matrix.assemble()  # Tells the preconditioner that it has changed.

    def _test(self, snes: PETSc.SNES, iteration: int) -> Any:
        rule = self._rule
        # The weights change with the iterate, and the residual with them.
        residual = rule.examine(snes.ksp.getIterationNumber() if iteration else 0)
        snes.getFunction()[0].array[:] = residual
        if rule.finished:
            return Reason.CONVERGED_FNORM_RELATIVE if rule.converged else Reason.DIVERGED_MAX_IT
        self._linear.begin_step(snes.ksp, *rule.krylov_tolerances())
        return Reason.ITERATING


def _explain(snes: PETSc.SNES) -> str:
    reason = snes.getConvergedReason()
    if reason == Reason.DIVERGED_LINEAR_SOLVE:
        return f"the linear solve failed ({KSPReasons.get(snes.ksp.getConvergedReason())})"
    if reason in (Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_LOCAL_MIN):
        return "the line search found no better iterate"
    name = SNESReasons.get(reason, str(reason))
    return "F is not finite at the iterate" if "FUNCTION" in name else f"PETSc stopped ({name})"
