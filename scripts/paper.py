"""Regenerate every experiment of Lakkis and Pryer's paper, as tables and pictures.

scripts/run python scripts/paper.py [--output output/paper] [EXPERIMENT ...]
"""

import argparse
import os
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from fnlsolve.backend.parallel import gathered

os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # PETSc takes our flags for its own.

import firedrake
from matplotlib.figure import Figure

import fnlsolve as fnl
from fnlsolve.adaptivity.studies.study import Study
from problems import (
    cubic,
    monge_ampere_corners,
    monge_ampere_cusp,
    monge_ampere_smooth,
    pucci_jump,
    pucci_smooth,
    sine,
)

SIZES = (8, 16, 32, 64)
# The method as the paper has it, and as fnlsolve runs it by default.
VARIANTS: dict[str, float | str] = {"paper": 0, "default": "auto"}
say = firedrake.PETSc.Sys.Print


def squares(diagonal: str, sizes: Iterable[int] = SIZES) -> list[firedrake.MeshGeometry]:
    corner = {"originX": -1, "originY": -1}
    return [firedrake.RectangleMesh(n, n, 1, 1, diagonal=diagonal, **corner) for n in sizes]


def study(folder: Path, name: str, problem: fnl.Problem, meshes: Any, **options: Any) -> Any:
    """Tabulate and draw a refinement study, and return its finest solution."""
    result = fnl.convergence(
        problem, meshes, output=folder / name, **{"method": "fnfem", **options}
    )
    assert isinstance(result, Study)  # There is one degree.
    say(f"\n{name}\n{result}")
    result.plot(folder / name / "convergence.png")
    result.solutions[-1].plot(folder / name / "solution.png")
    return result.solutions[-1]


def adaptive(folder: Path, name: str, problem: fnl.Problem, mesh: Any, dofs: int) -> fnl.Solution:
    solution = fnl.adapt(problem, mesh, max_dofs=dofs, output=folder / name, method="fnfem")
    say(f"\n{name}\n{solution}")
    fnl.plots.mesh(solution, folder / name / "mesh.png")
    fnl.plots.convergence(solution, folder / name / "convergence.png")
    solution.plot(folder / name / "solution.png")
    return solution


def unconstrained(folder: Path) -> None:
    """The sine and cubic problems by Newton–NVFEM from u = 0, with P1 and P2."""
    options = {"method": "newton-nvfem", "initial_guess": 0, "smoothing": 0, "reformulate": False}
    for name, problem in (("sine", sine.problem), ("cubic", cubic.problem)):
        for degree in (1, 2):
            for diagonal in ("left", "crossed"):
                meshes = squares(diagonal, (16, 32, 64, 128) if diagonal == "left" else SIZES)
                title = f"{name}_P{degree}_{diagonal}"
                study(folder, title, problem, meshes, degree=degree, **options)


def smooth(folder: Path) -> None:
    """Smooth Monge–Ampère with its convexity test, its failure with P1, and the cure."""
    problem = monge_ampere_smooth.problem
    solution = study(folder, "smooth_P2", problem, squares("crossed"))
    fnl.plots.convexity(solution, folder / "smooth_P2" / "convexity.png")
    say(solution.convexity)
    for name, smoothing in VARIANTS.items():
        # Without smoothing, Newton's method finds no root at all on the finest mesh.
        title, meshes = f"smooth_P1_{name}", squares("crossed", SIZES if smoothing else SIZES[:-1])
        solution = study(folder, title, problem, meshes, degree=1, smoothing=smoothing)
        fnl.plots.error(solution, folder / title / "error.png")


def corners(folder: Path) -> None:
    study(folder, "corners", monge_ampere_corners.problem, squares("crossed"))


def cusps(folder: Path) -> None:
    for alpha in (0.55, 0.6, 0.7):
        problem = monge_ampere_cusp.problem.with_parameters({"alpha": alpha})
        study(folder, f"cusp_{alpha}", problem, squares("crossed"))
    for dofs in (5_000, 20_420):
        mesh = monge_ampere_cusp.mesh(4)
        adaptive(folder, f"cusp_adaptive_{dofs}", monge_ampere_cusp.problem, mesh, dofs)


def pucci(folder: Path) -> None:
    meshes = [pucci_smooth.mesh(n) for n in (32, 64, 128, 256)]
    for alpha in (2, 3, 4, 5):
        problem = pucci_smooth.problem.with_parameters({"alpha": alpha})
        study(folder, f"pucci_{alpha}", problem, meshes)


def jump(folder: Path) -> None:
    """Pucci with jumping data: solutions, their sections along x = 0, and an adapted mesh."""
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    for (name, smoothing), axis in zip(
        VARIANTS.items(), figure.subplots(1, 2, sharey=True), strict=True
    ):
        solver = fnl.Solver(
            pucci_jump.problem, pucci_jump.mesh(64), method="fnfem", smoothing=smoothing
        )
        say(f"\njump, {name}")
        axis.set_title(f"smoothing={smoothing!r}")
        for alpha in (2, 3, 4, 5):
            solution = solver.solve({"alpha": alpha})
            solution.plot(folder / "jump" / f"{name}_{alpha}.png")
            line: dict[str, Any] = {"start": (0, -1), "end": (0, 1), "label": f"α = {alpha}"}
            fnl.plots.section(solution, folder / "jump" / "sections.png", ax=axis, **line)
            say(f"α = {alpha}: {_summary(solution)}")
    say("\njump, by the default method")
    for alpha in (2, 3, 4, 5):
        problem = pucci_jump.problem.with_parameters({"alpha": alpha})
        say(f"α = {alpha}: {_summary(fnl.solve(problem, pucci_jump.mesh(64)))}")
    say(_summary(adaptive(folder, "jump_adaptive", pucci_jump.problem, pucci_jump.mesh(8), 20_000)))


def _summary(solution: fnl.Solution) -> str:
    values = gathered(solution.mesh.comm, solution.u.dat.data_ro)
    centre = solution.at([0, 0])
    return f"nodal values in [{values.min():.4f}, {values.max():.4f}], U(0, 0) = {centre:.4f}"


EXPERIMENTS: dict[str, Callable[[Path], None]] = {
    run.__name__: run for run in (unconstrained, smooth, corners, cusps, pucci, jump)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("experiments", nargs="*", help=f"any of {', '.join(EXPERIMENTS)}")
    parser.add_argument("--output", type=Path, default=Path("output/paper"))
    arguments = parser.parse_args()
    if unknown := set(arguments.experiments) - set(EXPERIMENTS):
        parser.error(f"there is no experiment {', '.join(unknown)}")
    warnings.simplefilter("ignore", fnl.AccuracyWarning)  # The failures are among the experiments.
    began = time.perf_counter()
    for name in arguments.experiments or EXPERIMENTS:
        EXPERIMENTS[name](arguments.output)
    say(f"\nWrote {arguments.output} in {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    main()
