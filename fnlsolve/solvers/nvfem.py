"""Newton–NVFEM: linearise the PDE first, then solve each linear problem by NVFEM.

With A = F′(Hⁿ), b = ∂F/∂p and c = ∂F/∂u, the next iterate solves the nonvariational problem

    A : H + b · ∇U + c U = A : Hⁿ + b · ∇Uⁿ + c Uⁿ − (F − f),    H = H[U].
"""

import numpy as np
from firedrake.petsc import PETSc
from firedrake.solving_utils import KSPReasons

from fnlsolve.discretisation.petsc import inserted, through_vectors
from fnlsolve.errors import ProblemError
from fnlsolve.solvers.fieldsplit import LinearSolver
from fnlsolve.solvers.stopping import StoppingRule

SUFFICIENT_DECREASE = 1e-4


class NewtonNVFEM:
    def __init__(self, linear: LinearSolver) -> None:
        self._linear, self._system = linear, linear.system
        self._options = options = linear.options.petsc
        if options["snes_type"] != "newtonls" or options["snes_linesearch_type"] not in (
            "bt",
            "basic",
            "none",
        ):
            raise ProblemError(
                "newton-nvfem has its own Newton loop, with snes_linesearch_type 'bt' or 'basic'. "
                "For PETSc's other nonlinear solvers use method='fnfem'."
            )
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

    def run(self, rule: StoppingRule, full_steps: bool) -> None:
        system, ksp = self._system, self._ksp
        search = not full_steps and self._options["snes_linesearch_type"] == "bt"
        system.evaluate()
        residual = self._examine(rule, 0)
        while not rule.finished:
            current = system.get_state()
            self._linear.begin_step(ksp, *rule.krylov_tolerances())
            proposal = self._solve_nvfem(current, residual)
            if ksp.getConvergedReason() < 0:
                rule.abandon(
                    f"the linear solve failed ({KSPReasons.get(ksp.getConvergedReason())})"
                )
            elif self._move(current, proposal, system.norm(residual) if search else None):
                residual = self._examine(rule, ksp.getIterationNumber())
            else:
                system.set_state(current)
                rule.abandon("the line search found no better iterate")

    def _examine(self, rule: StoppingRule, krylov_iterations: int) -> np.ndarray:
        residual = rule.examine(krylov_iterations)
        if "snes_monitor" in self._options:
            step = rule.steps[-1]
            line = f"{step.iteration:3} Newton–NVFEM residual {step.residual:.12e}"
            PETSc.Sys.Print(line, comm=self._system.comm)
        return residual

    def _solve_nvfem(self, current: np.ndarray, residual: np.ndarray) -> np.ndarray:
        system, linear = self._system, self._linear
        operator_on_current = system.jacobian_action(current)
        load = np.zeros_like(current)
        system.split(load)[0][:] = system.split(operator_on_current - residual)[0]
        matrix = system.assembled_jacobian() if linear.options.assembled else linear.operator
        matrix.assemble()
        self._ksp.setOperators(matrix)
        # The current iterate is the first guess, so the KSP need only find the correction.
        with inserted(linear.prefix, self._linear_options):
            return current + through_vectors(matrix, self._ksp.solve, load - operator_on_current)

    def _move(self, current: np.ndarray, proposal: np.ndarray, to_beat: float | None) -> bool:
        system = self._system
        length = float(self._options.get("snes_linesearch_damping", 1))
        for _ in range(int(self._options.get("snes_linesearch_max_it", 0)) + 1):
            system.set_state(current + length * (proposal - current))
            system.evaluate()
            if to_beat is None:
                return True
            if system.norm(system.residual()) <= (1 - SUFFICIENT_DECREASE * length) * to_beat:
                return True
            length /= 2
        return False
