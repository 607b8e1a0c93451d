"""Single measurements. Each runs in a process of its own, so that peak memory is its own.

python -m benchmarking.measurements NAME '{"argument": value}' prints the result as JSON.
"""

import gc
import importlib
import itertools
import json
import logging
import resource
import sys
import time
import timeit
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import sympy as sp

import fnlsolve as fnl
from benchmarking import by_hand, coupled, monotone, options
from problems import (
    american_put,
    bellman,
    bellman_smears_suli,
    cubic,
    monge_ampere_3d,
    monge_ampere_blowup,
    monge_ampere_c1,
    monge_ampere_cube,
    monge_ampere_eigenvalue,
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
    "cube": monge_ampere_cube.problem,
    "smears_suli": bellman_smears_suli.problem,
    "c1": monge_ampere_c1.problem,
    "blowup": monge_ampere_blowup.problem,
}
# Short runs are repeated, and the fastest counts: other load on a machine only adds time.
REPEATS = 3
# No run is repeated once they have taken this many seconds together.
REPEAT_WITHIN = 8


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


def compile_for(work: Callable[[Any], Any], name: str) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fnl.AccuracyWarning)
        work(mesh_for(name, 8 if PROBLEMS[name].dimension == 2 else 5))


def ours(name: str, n: int, method: str = "fnfem") -> Figures:
    def work(mesh: fd.MeshGeometry) -> fnl.Solution:
        return fnl.solve(PROBLEMS[name], mesh, method=method)

    compile_for(work, name)
    solution, figures = timed(work, lambda: mesh_for(name, n))
    return figures | {"dofs": solution.dofs, "error": solution.errors().l2}


def hand_written(name: str, n: int, solver: str) -> Figures:
    equation = name.removesuffix("_3d")

    def work(mesh: fd.MeshGeometry) -> fd.Function:
        return by_hand.solve(equation, mesh, solver)

    compile_for(work, name)
    u, figures = timed(work, lambda: mesh_for(name, n))
    return figures | {"error": by_hand.l2_error(equation, u)}


def side_by_side(runs: list[tuple[str, int]], method: str = "fnfem") -> Figures:
    """Seconds for each problem at its size, in one process. "poisson" takes the next one's mesh."""
    seconds = []
    for row, (name, n) in enumerate(runs):
        domain = runs[row + 1][0] if name == "poisson" else name
        work: Callable[[Any], Any] = (
            by_hand.poisson
            if name == "poisson"
            else partial(fnl.solve, PROBLEMS[name], method=method)
        )
        compile_for(work, domain)
        seconds.append(timed(work, partial(mesh_for, domain, n))[1]["seconds"])
    return {"seconds": seconds}


def seconds_per_step(run: Callable[[], object]) -> float:
    """From the log, which leaves out the set-up and any check on a finer mesh."""
    times: list[float] = []

    def note(record: logging.LogRecord) -> bool:
        times.extend([time.perf_counter()] * hasattr(record, "time_progress"))
        return False

    logger = logging.getLogger("fnlsolve")
    logger.setLevel(logging.INFO)
    logger.addFilter(note)
    run()
    logger.removeFilter(note)
    logger.setLevel(logging.NOTSET)
    return (times[-1] - times[0]) / (len(times) - 1)


def time_step(d: int, n: int, count: int) -> Figures:
    """The mean of the first steps of 0.01 of Pucci's equation."""
    (M, _, _, x), (t, u_t) = fnl.variables(d), fnl.time_variables()
    problem = fnl.Problem(
        u_t - fnl.pucci_plus(M, 1, 3), exact=sp.exp(-t) * sp.sin(2 * x[0] + 1) * sp.exp(x[-1])
    )
    for size in 8, n:
        mesh = fd.UnitIntervalMesh(size) if d == 1 else fd.UnitSquareMesh(size, size)
        step = seconds_per_step(partial(fnl.evolve, problem, mesh, (0, count / 100), steps=count))
    return {"step": step, "steady": side_by_side([("pucci", n)])["seconds"][0] if d == 2 else None}


def against_hand(name: str, n: int, steps: int) -> Figures:
    runs = {}
    for label, work in ("ours", options.ours), ("theirs", options.by_hand):
        work(name, options.mesh_for(name, 8 if name != "put" else 50), 4)
        price, figures = timed(partial(work, name, steps=steps), partial(options.mesh_for, name, n))
        runs[label] = figures | {"price": price}
    return runs


def against_quantlib(name: str, accuracy: float) -> Figures:
    """Each on its smallest grid whose price, and that of a slightly finer one, are so close."""

    def fastest(
        work: Callable[[Any, int], float],
        prepare: Callable[[int], Any],
        sizes: list[int],
        counts: list[int],
    ) -> Figures:
        def is_close(n: int, steps: int) -> bool:
            return abs(work(prepare(n), steps) / options.PRICES[name] - 1) <= accuracy

        d = 1 if name == "put" else 2
        for n, steps in sorted(itertools.product(sizes, counts), key=lambda g: g[0] ** d * g[1]):
            if is_close(n, steps) and is_close(n + 2 * (n // 8), steps + steps // 4):
                _, figures = timed(lambda grid, k=steps: work(grid, k), partial(prepare, n))  # type: ignore[misc]
                return figures | {"grid": f"{n} cells, {steps} steps"}
        raise ValueError("No grid was fine enough.")

    sizes = [60, 100] if name == "put" else [12, 16, 24, 32]
    ours = fastest(
        partial(options.price, name),
        partial(options.graded_mesh, name),
        sizes,
        [12, 25, 50, 100, 200],
    )
    sizes = [100, 200, 400, 800] if name == "put" else [24, 32, 48, 64, 100]
    theirs = fastest(partial(options.by_quantlib, name), int, sizes, [25 * 2**k for k in range(8)])
    return {"ours": ours, "theirs": theirs}


def controls(n: int, steps: int) -> Figures:
    runs = {}
    for label in "ours", "theirs":
        work = partial(options.butterfly, label == "ours", steps=steps)
        seconds = [seconds_per_step(partial(work, fd.SquareMesh(n, n, 96))) for _ in range(2)]
        runs[label] = {"seconds": min(seconds)}
    return runs


def images(pixels: int, with_pot: bool) -> Figures:
    """A face of contrast 10 goes to bars of contrast 20, on a mesh with a node a pixel."""
    x, y = np.indices((pixels, pixels)) / (pixels - 1)
    eyes, mouth = (
        np.hypot(abs(x - 0.5) - 0.2, y - 0.65) < 0.12,
        (abs(y - 0.25) < 0.06) & (abs(x - 0.5) < 0.3),
    )
    face, bars = 1 + 9.0 * (eyes | mouth), 1 + 19.0 * ((x * 5 % 2 > 1) & (abs(y - 0.5) < 0.3))
    fnl.transport(fd.UnitSquareMesh(16, 16), face, bars)
    result, figures = timed(
        lambda mesh: fnl.transport(mesh, face, bars), partial(mesh_for, "monge_ampere", pixels // 2)
    )
    figures |= {
        "distance": result.distance,
        "smooth": side_by_side([("monge_ampere", pixels // 2)])["seconds"][0],
    }
    if with_pot:
        import ot

        # Exact transport between blocks of pixels, each at its centre of mass.
        shares = np.outer(*[np.r_[0.5, np.ones(pixels - 2), 0.5]] * 2)
        ends = [
            [
                (shares * image * f).reshape(64, -1, 64, pixels // 64).sum(axis=(1, 3)).ravel()
                for f in (1, x, y)
            ]
            for image in (face, bars)
        ]
        masses, centres = (
            [m / m.sum() for m, *_ in ends],
            [np.transpose(rest / m) for m, *rest in ends],
        )
        figures["pot"] = float(ot.emd2(*masses, ot.dist(*centres), numItermax=10**8)) ** 0.5
    return figures


def gradient(n: int) -> Figures:
    """By the right side of Monge–Ampère, as a field with a value at each node."""
    import firedrake.adjoint as adjoint

    (M, _, _, _), f = fnl.variables(2), sp.Symbol("f")
    smooth = PROBLEMS["monge_ampere"]

    def taped(size: int) -> Any:
        mesh = fd.UnitSquareMesh(size, size)
        position = {fnl.variables(2).x: fd.SpatialCoordinate(mesh)}
        field = fd.Function(fd.FunctionSpace(mesh, "CG", 2)).interpolate(
            fnl.to_ufl(smooth.rhs, position)
        )
        with adjoint.set_working_tape():
            adjoint.continue_annotation()
            u = fnl.solve(fnl.Problem(M.det(), f, smooth.exact, parameters={f: field}), mesh).u
            reduced = adjoint.ReducedFunctional(fd.assemble(u**2 * fd.dx), adjoint.Control(field))
            adjoint.pause_annotation()
        return reduced

    taped(8).derivative()
    _, figures = timed(lambda reduced: reduced.derivative(), partial(taped, n))
    return {"seconds": [side_by_side([("monge_ampere", n)])["seconds"][0], figures["seconds"]]}


def eigenvalues(n: int) -> Figures:
    """Seconds on one disk, with an unknown eigenvalue and with given right sides."""
    (M, _, u, x), disk = fnl.variables(2), monge_ampere_eigenvalue
    pucci, bell = fnl.pucci_plus(M, 1, 3), sp.cos(sp.pi * sp.sqrt(x.dot(x)) / 2)
    problems = {
        "monge_ampere": disk.problem,
        # Like λu², it vanishes on the circle, which makes the equation degenerate there.
        "monge_ampere_given": fnl.Problem(M.det(), bell**2, 0),
        "monge_ampere_smooth": fnl.Problem(M.det(), exact=sp.exp(x.dot(x) / 2)),
        "pucci": fnl.Problem(pucci + disk.lam * u, 0, 0, unknowns={disk.lam: disk.depth}),
        "pucci_given": fnl.Problem(pucci, bell, 0),
    }
    seconds = {}
    for name, problem in problems.items():
        fnl.solve(problem, disk.mesh(8))
        seconds[name] = timed(partial(fnl.solve, problem), partial(disk.mesh, n))[1]["seconds"]
    return seconds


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

    compile_for(first, name)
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
    for degree in (2, 3, 4, 5, 6):
        work = partial(fnl.solve, problem, degree=degree)
        work(mesh_for(name, 2))  # Compile, or this degree would seem slow.
        # Unknowns along a side grow by about a fifth.
        for cells in np.unique(np.geomspace(6, 200, 20) // degree).astype(int).tolist():
            solution = work(mesh_for(name, cells))
            if (reached := _grid_error(name, n, np.asarray(solution.at(points)))) <= error:
                _, figures = timed(work, partial(mesh_for, name, cells))
                found.append(figures | {"error": reached, "degree": degree, "dofs": solution.dofs})
                break
            if found and solution.seconds > 20 * min(run["seconds"] for run in found):
                break
    return min(found, key=lambda run: run["seconds"])


def to_accuracy(
    name: str, requests: list[float], degree: int | None = None, error: float = np.inf
) -> Figures:
    """The first request whose result has this error on a grid of 128 × 128 squares."""
    for accuracy in requests:
        given: Figures = {"degree": degree} if degree else {}
        work: Any = partial(fnl.adapt, PROBLEMS[name], accuracy=accuracy, **given)
        work(mesh_for(name, 2), accuracy=accuracy if degree is None else 1e-4)  # Compile.
        solution, figures = timed(work, partial(mesh_for, name, 2))
        if (reached := _grid_error(name, 128, np.asarray(solution.at(_grid(128).T)))) <= error:
            return figures | {"accuracy": accuracy, "error": reached}
    raise ValueError("No request was tight enough.")


def put_to_accuracy(accuracy: float) -> Figures:
    work = partial(
        fnl.evolve, american_put.problem, span=(1, 0), initial=american_put.initial, at=[100]
    )
    work(options.mesh_for("put", 10), accuracy=0.01)  # Compile.
    result, figures = timed(partial(work, accuracy=accuracy), partial(options.mesh_for, "put", 10))
    return figures | {"error": abs(float(result.final.at(100)) / options.PRICES["put"] - 1)}


def cheapest_put(accuracy: float) -> Figures:
    """The quickest run with no ``accuracy`` whose price is so close, as is that of a finer one."""

    def price(steps: Figures, mesh: fd.MeshGeometry) -> float:
        run = fnl.evolve(american_put.problem, mesh, (1, 0), american_put.initial, **steps)
        return float(run.final.at(100))

    runs = []
    choices: list[Figures] = [{"steps": 400}, {"steps": 800}, {"steps": 1600}, {"tolerance": 1e-5}]
    for n, steps in itertools.product((100, 200, 400), choices):
        found, figures = timed(partial(price, steps), partial(options.mesh_for, "put", n))
        finer = price(steps, options.mesh_for("put", n + n // 5))
        errors = [abs(each / options.PRICES["put"] - 1) for each in (found, finer)]
        if max(errors) <= accuracy:
            runs.append(figures | {"error": errors[0], "grid": f"{n} cells, {steps}"})
    return min(runs, key=lambda run: run["seconds"])


def layer_to_accuracy(accuracy: float) -> Figures:
    M, _, _, x = fnl.variables(2)
    exact = sp.tanh(25 * ((x[0] + x[1]) / sp.sqrt(2) - 0.7))
    work = partial(fnl.adapt, fnl.Problem(fnl.pucci_plus(M, 1, 2), exact=exact), accuracy=accuracy)
    solution, figures = timed(work, partial(fd.UnitSquareMesh, 2, 2))
    return figures | {"dofs": solution.dofs, "error": solution.errors().max / 2}


def choosing(name: str, n: int) -> Figures:
    """Seconds for a catalogue problem by the default, and by each scheme alone."""
    module, seconds = importlib.import_module(f"problems.{name}"), {}
    for method in "auto", "fnfem", "monotone":
        work = partial(fnl.solve, module.problem, method=method)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fnl.AccuracyWarning)
            work(module.mesh(n))
            seconds[method] = timed(work, partial(module.mesh, n))[1]["seconds"]
    return seconds


def _by_method(name: str, n: int, method: str) -> Figures:
    def work(mesh: fd.MeshGeometry) -> fnl.Solution:
        return fnl.solve(monotone.PROBLEMS[name], mesh, method=method)

    def mesh(n: int) -> fd.MeshGeometry:
        built = monotone.mesh_for(name, n)
        fd.FunctionSpace(built, "CG", 1)  # Firedrake finishes building a mesh on its first use.
        return built

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fnl.AccuracyWarning)
        work(mesh(min(n, 32)))
    solution, figures = timed(work, partial(mesh, n))
    return figures | {"dofs": solution.dofs}


def monotone_over(name: str, n: int) -> Figures:
    """Seconds for a monotone solve, and for what it is measured against, in one process."""
    if name == "pucci_jump":
        theirs = _by_method("smooth", n, "fnfem")
    else:
        _, theirs = timed(
            monotone.saving_by_hand if name == "saving" else monotone.fast_marching, lambda: n
        )
    return _by_method(name, n, "monotone") | {"against": theirs["seconds"]}


def coupled_over(name: str, size: int) -> Figures:
    """Seconds for one of ``coupled.PAIRS``. They take turns, as the machine's speed drifts."""
    tasks = coupled.PAIRS[name](size)
    # The first turn also compiles the kernels.
    turns = [
        [timeit.timeit(task, gc.enable, number=1) for task in tasks] for _ in range(1 + REPEATS)
    ]
    return {"seconds": np.min(turns, axis=0).tolist()}


def monotone_growth(name: str, sizes: list[int]) -> Figures:
    return {"runs": [_by_method(name, n, "monotone") for n in sizes]}


def memory_by(name: str, n: int, method: str) -> Figures:
    return _by_method(name, n, method)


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
