"""Single measurements. Each runs in a process of its own, so that peak memory is its own.

python -m benchmarking.measurements NAME '{"argument": value}' prints the result as JSON.
"""

import json
import resource
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
import sympy as sp

import fnlsolve as fnl
from benchmarking import by_hand
from problems import (
    bellman,
    cubic,
    monge_ampere_3d,
    monge_ampere_blowup,
    monge_ampere_c1,
    monge_ampere_unit_square,
    pucci_smooth,
)

Figures = dict[str, Any]

PROBLEMS = {
    "monge_ampere": monge_ampere_unit_square.problem,
    "monge_ampere_3d": monge_ampere_3d.problem,
    "pucci": pucci_smooth.problem.with_parameters({"alpha": 3}),
    "pucci_5": pucci_smooth.problem.with_parameters({"alpha": 5}),
    "bellman": bellman.problem,
    "cubic": cubic.problem,
    "c1": monge_ampere_c1.problem,
    "blowup": monge_ampere_blowup.problem,
}
# Short runs are repeated, and the fastest counts: other load on a machine only adds time.
REPEATS, REPEAT_WITHIN = 3, 30


def mesh_for(name: str, n: int) -> fd.MeshGeometry:
    if name == "cubic":
        return cubic.mesh(n)
    return fd.UnitCubeMesh(n, n, n) if PROBLEMS[name].dimension == 3 else fd.UnitSquareMesh(n, n)


def timed(work: Callable[[Any], Any], prepare: Callable[[], Any]) -> tuple[Any, Figures]:
    """Time work(prepare()) without prepare. The memory is the peak after the first run."""
    comm, memory = fd.COMM_WORLD, 0.0
    seconds: list[float] = []
    while len(seconds) < REPEATS and sum(seconds) < REPEAT_WITHIN:
        result, given = None, prepare()
        comm.barrier()
        began = time.perf_counter()
        result = work(given)
        seconds.append(max(comm.allgather(time.perf_counter() - began)))
        kilobytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        memory = memory or comm.allreduce(kilobytes) * 1024 / 1e9
    return result, {"seconds": min(seconds), "gigabytes": memory}


def compile_seconds(work: Callable[[Any], Any], name: str) -> float:
    """What the first solve on a tiny mesh takes beyond the second."""
    seconds = []
    for _ in range(2):
        mesh, began = mesh_for(name, 3), time.perf_counter()
        work(mesh)
        seconds.append(time.perf_counter() - began)
    return seconds[0] - seconds[1]


def ours(name: str, n: int, method: str = "fnfem") -> Figures:
    def work(mesh: fd.MeshGeometry) -> fnl.Solution:
        return fnl.solve(PROBLEMS[name], mesh, method=method)

    compiling = compile_seconds(work, name)
    solution, figures = timed(work, lambda: mesh_for(name, n))
    return figures | {"compile": compiling, "dofs": solution.dofs, "error": solution.errors().l2}


def hand_written(name: str, n: int, solver: str) -> Figures:
    equation = name.removesuffix("_3d")

    def work(mesh: fd.MeshGeometry) -> fd.Function:
        return by_hand.solve(equation, mesh, solver)

    compiling = compile_seconds(work, name)
    u, figures = timed(work, lambda: mesh_for(name, n))
    return figures | {"compile": compiling, "error": by_hand.l2_error(equation, u)}


def krylov(name: str, sizes: list[int]) -> Figures:
    solutions = (fnl.solve(PROBLEMS[name], mesh_for(name, n)) for n in sizes)
    return {"per_step": [s.krylov_iterations / s.newton_iterations for s in solutions]}


def again(name: str, n: int) -> Figures:
    """A first solve, and a second after a parameter has changed by 5%."""
    M, _, _, x = fnl.variables(2)
    a = sp.Symbol("a")
    F = M.det() if name == "monge_ampere" else fnl.pucci_plus(M, 1, a)
    problem = fnl.Problem(F, 1 + a * sp.exp(x.dot(x)), sp.exp(x.dot(x) / 2), parameters={a: 2})

    def first(mesh: fd.MeshGeometry) -> fnl.Solver:
        solver = fnl.Solver(problem, mesh)
        solver.solve()
        return solver

    compile_seconds(first, name)
    _, before = timed(first, lambda: mesh_for(name, n))
    _, after = timed(lambda solver: solver.solve({a: 2.1}), lambda: first(mesh_for(name, n)))
    return {"first": before["seconds"], "again": after["seconds"]}


def agd(name: str, n: int) -> Figures:
    """agd with the settings that, at n / 2, are fastest within a tenth of the least error."""
    from benchmarking import with_agd

    f, g = _on_arrays(PROBLEMS[name].rhs), _on_arrays(PROBLEMS[name].exact)

    def fastest(size: int, candidates: list[Figures]) -> Figures:
        runs = []
        for settings in candidates:
            began = time.perf_counter()
            with suppress(ValueError):  # Newton's method failed.
                error = _grid_error(name, size, with_agd.solve(f, g, size, **settings))
                runs.append((time.perf_counter() - began, error, settings))
        least = min(error for _, error, _ in runs)
        return min((run for run in runs if run[1] <= 1.1 * least), key=lambda run: run[0])[2]

    best = fastest(n // 2, with_agd.SETTINGS)
    # A finer grid may need a tighter tolerance.
    best = fastest(n, [best | {"tolerance": tolerance} for tolerance in with_agd.TOLERANCES])
    values, figures = timed(lambda _: with_agd.solve(f, g, n, **best), lambda: None)
    return {"seconds": figures["seconds"], "error": _grid_error(name, n, values), "settings": best}


def ours_to_reach(name: str, n: int, error: float) -> Figures:
    """The fastest solve, over degrees and sizes, with this error on agd's grid."""
    problem, points, found = PROBLEMS[name], _grid(n).T, []
    adaptive = name == "blowup"
    for degree in (2, 3, 4, 5, 6):

        def work(size: int, mesh: fd.MeshGeometry, degree: int = degree) -> fnl.Solution:
            if adaptive:
                return fnl.adapt(problem, mesh, max_dofs=size, degree=degree)
            return fnl.solve(problem, mesh, degree=degree)

        work(24**2, mesh_for(name, 2))  # Compile, or this degree would seem slow.
        # Unknowns along a side, growing by about a fifth.
        for side in np.unique(np.geomspace(30 if adaptive else 6, 200, 20) // degree * degree):
            size, cells = int(side**2), 4 if adaptive else int(side) // degree
            solution = work(size, mesh_for(name, cells))
            if (reached := _grid_error(name, n, np.asarray(solution.at(points)))) <= error:
                _, figures = timed(
                    lambda mesh, size=size: work(size, mesh),  # type: ignore[misc]
                    lambda cells=cells: mesh_for(name, cells),  # type: ignore[misc]
                )
                found.append(figures | {"error": reached, "degree": degree, "dofs": solution.dofs})
                break
            if found and solution.seconds > 20 * min(run["seconds"] for run in found):
                break
    return min(found, key=lambda run: run["seconds"])


def _on_arrays(expr: sp.Expr) -> Callable[[np.ndarray], np.ndarray]:
    function = sp.lambdify(list(fnl.variables(2).x), expr.rewrite(sp.Piecewise), "numpy")
    return lambda points: function(*points)


def _grid(n: int) -> np.ndarray:
    return np.mgrid[1:n, 1:n].reshape(2, -1) / n


def _grid_error(name: str, n: int, values: np.ndarray) -> float:
    return float(np.abs(values - _on_arrays(PROBLEMS[name].exact)(_grid(n))).max())


if __name__ == "__main__":
    result = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    fd.PETSc.Sys.Print(json.dumps(result))
