"""Compare the derivatives of seeded random problems with differences of solves.

    scripts/run python scripts/random_derivatives.py [--first 0] [--count 100]

A third each are steady, in time, and on the tape. The exit status is 1 if a derivative that was not
refused differs from the differences by more than a hundredth.
"""

import argparse
import os
import sys
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # PETSc takes our flags for its own.

import firedrake as fd
import numpy as np
import sympy as sp
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from hunting.draws import Draw
from pyadjoint import set_working_tape

import fnlsolve as fnl

AGREES = 0.01
# The half-width of the central differences.
STEP = 1e-3
a = sp.Symbol("a", real=True)


def _equation(r: Draw) -> tuple[sp.Expr, dict[str, Any]]:
    """An F that grows with M, and its conditions, with the parameter in one or two places."""
    (first, *_), (x, *_), trace, theta = r.p, r.x, r.M.trace(), sp.Symbol("theta")
    places = r.random.choice(9, r.random.integers(1, 3))
    k = [a if place in places else r.coefficient(0.5, 1) for place in range(9)]
    principal = [
        (1 + k[0] * x) * trace,
        fnl.pucci_plus(r.M, 1, 1 + k[0]),
        fnl.sup(theta * trace - theta**2, (theta, 1, 1 + k[0])),
        trace + sp.Derivative(k[0] * first, x),
    ][r.random.integers(4)]
    F = principal + k[1] * sp.sin(first) - k[2] * (r.u + r.u**3) + 5 * sp.cos(k[3] + 3 * x)
    F += sp.Heaviside(x - a / 2) if 4 in places else 0
    F += sp.Piecewise((x - a / 2, x > a / 2), (0, True)) if 5 in places else 0
    if 6 in places:
        F = sp.Max(F, 1 + a / 2 - 20 * (x - 0.5) ** 2 - r.u)
    return F, {"dirichlet": {1: k[7] ** 2}, "boundary": fnl.Neumann(sp.sin(k[8]) - k[8] * r.u)}


def _mesh(r: Draw) -> fd.MeshGeometry:
    return fd.UnitIntervalMesh(24) if r.d == 1 else r.perturbed_mesh(6)


def _against_differences(run: Callable[[float], fnl.Solution], value: float) -> float:
    found = run(value).derivative(a).dat.data_ro
    above, below = (run(value + step).u.dat.data_ro for step in (STEP, -STEP))
    wanted = (above - below) / (2 * STEP)
    return float(np.abs(found - wanted).mean() / np.abs(wanted).mean())


def steady(r: Draw, method: str) -> float:
    (F, conditions), mesh, value = _equation(r), _mesh(r), r.random.uniform(0.5, 1)
    problem = fnl.Problem(F, parameters={**r.parameters, a: value}, **conditions)
    return _against_differences(
        lambda v: fnl.solve(problem.with_parameters({a: v}), mesh, method=method), value
    )


def in_time(r: Draw, method: str) -> float:
    """Half start from rest at an unstable state, where only the derivative moves."""
    (t, u_t), mesh, (F, conditions) = fnl.time_variables(), _mesh(r), _equation(r)
    value, initial = r.random.uniform(0.5, 1), a**2 * (1 - r.x[0] / 2)
    if r.random.random() < 0.5:
        F, conditions = (
            r.M.trace() + r.coefficient(1, 5) * sp.sin(r.u),
            {"boundary": fnl.Neumann(0)},
        )
        F, initial = F + (a - value) * sp.cos(5 * t) / 10, (a - value) * (1 + r.x[0])
    moving = (
        sp.Min(*(u_t * int(each.has(*r.M)) - each for each in F.args))
        if F.func is sp.Max
        else u_t - F
    )
    problem = fnl.Problem(moving, parameters={**r.parameters, a: value}, **conditions)

    default = fnl.evolve(problem, mesh, (0, 0.5), initial).final

    def run(v: float) -> fnl.Solution:
        evolve = partial(fnl.evolve, problem.with_parameters({a: v}), mesh, (0, 0.5), initial)
        if default.method == "monotone":
            # Its steps of order 1 cannot be made exact, so all three runs take the same ones.
            return evolve(steps=40, method="monotone").final
        return default if v == value else evolve(tolerance=1e-7).final

    return _against_differences(run, value)


def on_the_tape(r: Draw, method: str) -> float:
    """The parameter is a field of a random space, or an expression in a number."""
    (F, conditions), mesh = _equation(r), _mesh(r)
    family, degree = [("CG", 1), ("CG", 2), ("DG", 0), ("DG", 1), ("R", 0)][r.random.integers(5)]
    space, (x, *_) = fd.FunctionSpace(mesh, family, degree), fd.SpatialCoordinate(mesh)
    control, direction = (fd.Function(space).assign(1), fd.Function(space).assign(1))
    if family != "R":
        control.interpolate(0.8 + x / 5)
        direction.dat.data[:] = r.random.uniform(0, 1, len(direction.dat.data))
    parameter = control if r.random.random() < 0.5 else fd.exp(control - 1) * (1 - x / 5)
    problem = fnl.Problem(F, parameters={**r.parameters, a: parameter}, **conditions)

    def functional() -> Any:
        solution = fnl.solve(problem, mesh, method=method)
        return fd.assemble(((solution.u + x) ** 2 + solution.gradient[0] / 9) * fd.dx)

    with set_working_tape():
        continue_annotation()
        try:
            reduced = ReducedFunctional(functional(), Control(control))
        finally:
            pause_annotation()
        found = float(reduced.derivative().dat.data_ro @ direction.dat.data_ro)
    control += STEP * direction
    above = functional()
    control -= 2 * STEP * direction
    return abs(found / ((above - functional()) / (2 * STEP)) - 1)


def trial(seed: int) -> tuple[str, str]:
    """The verdict on one seed's derivative, and a line that describes it."""
    kind, r = [steady, in_time, on_the_tape][seed % 3], Draw(seed, 2 if seed % 4 == 0 else 1)
    method = "auto" if kind is in_time else str(r.random.choice(["auto", "monotone"]))
    name = f"{seed:4} {kind.__name__} {r.d}D {method}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fnl.AccuracyWarning)
        try:
            miss = kind(r, method)
        except fnl.ProblemError as refusal:
            return "refused", f"{name}: {refusal}"
    return "agrees" if miss <= AGREES else "wrong", f"{name}: off by {miss:.1e}"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=100)
    arguments, verdicts = parser.parse_args(), Counter[str]()
    for seed in range(arguments.first, arguments.first + arguments.count):
        verdict, line = trial(seed)
        verdicts[verdict] += 1
        print(f"{verdict:8} {line}", flush=True)
    print(dict(verdicts))
    return int(verdicts["wrong"] > 0)


if __name__ == "__main__":
    sys.exit(main())
