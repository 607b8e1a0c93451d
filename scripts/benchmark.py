"""Measure fnlsolve against hand-written Firedrake and against agd, and how it scales.

scripts/run python scripts/benchmark.py [SECTION ...]
"""

import argparse
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

SCRIPTS = Path(__file__).resolve().parent
Figures = dict[str, Any]
NVFEM = "newton-nvfem"
# A hand-written run is stopped after this many seconds.
LIMIT = 240


@contextmanager
def empty_kernel_cache() -> Iterator[dict[str, str]]:
    with tempfile.TemporaryDirectory() as folder:
        caches = {"PYOP2_CACHE_DIR": folder, "FIREDRAKE_TSFC_KERNEL_CACHE_DIR": folder}
        yield {**os.environ, **caches, "XDG_CACHE_HOME": folder}


def measure(what: str, limit: float | None = None, ranks: int = 1, **arguments: Any) -> Figures:
    """Run one of benchmarking.measurements. With a limit, a result may be only a "failure"."""
    command = [sys.executable, "-m", "benchmarking.measurements", what, json.dumps(arguments)]
    command = ["mpiexec", "-n", str(ranks), *command] if ranks > 1 else command
    try:
        run = subprocess.run(command, cwd=SCRIPTS, capture_output=True, text=True, timeout=limit)
    except subprocess.TimeoutExpired:
        return {"failure": f"unfinished after {limit:.0f} s"}
    if run.returncode and limit is None:
        sys.exit(run.stderr)
    if run.returncode:
        errors = [line for line in run.stderr.splitlines() if "Error" in line]
        return {"failure": f"failed: {errors[-1] if errors else run.returncode}"}
    return json.loads(next(line for line in run.stdout.splitlines() if line.startswith("{")))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(title: str, *headings: str) -> None:
    print(f"\n{title}\n")
    row(*headings)
    row(*["---"] * len(headings))


COSTS = ("seconds", "GB", "L² error")


def costs(run: Figures) -> list[str]:
    if "failure" in run:
        return [run["failure"], "", ""]
    formats = {"seconds": ".2f", "gigabytes": ".2f", "error": ".2e"}
    return [format(run[key], spec) for key, spec in formats.items()]


def baseline() -> None:
    table("Against hand-written Firedrake, P2", "problem", "solver", *COSTS, "time ratio")
    for name, n in ("monge_ampere", 128), ("pucci", 128), ("bellman", 128), ("monge_ampere_3d", 12):
        ours = measure("ours", name=name, n=n)
        runs = {"fnlsolve": ours, "newton-nvfem": measure("ours", name=name, n=n, method=NVFEM)}
        for solver in ("mumps", "fieldsplit"):
            runs[f"by hand, {solver}"] = measure(
                "hand_written", LIMIT, name=name, n=n, solver=solver
            )
        for solver, run in runs.items():
            ratio = f"{run['seconds'] / ours['seconds']:.1f}" if "seconds" in run else ""
            row(f"{name}, {ours['dofs']:,}", solver, *costs(run), ratio)


def ratios() -> None:
    table("Ratios within one process, P2", "measure", "unknowns", "seconds", "against, s", "ratio")
    for title, name, base, n in [
        ("Smooth Monge–Ampère over Poisson", "monge_ampere", "poisson", 128),
        *(("The same in 3D", "monge_ampere_3d", "poisson", n) for n in (12, 26)),
        ("C¹ Monge–Ampère over smooth", "c1", "monge_ampere", 128),
        *(("det = 1 on the cube over smooth", "cube", "monge_ampere_3d", n) for n in (8, 12, 20)),
        ("bellman_smears_suli over smooth", "smears_suli", "monge_ampere", 64),
    ]:
        # Without a second opinion, the screen would solve the cube again on a finer mesh.
        method = "auto" if name == "cube" else "fnfem"
        floor, ours = measure("side_by_side", runs=[(base, n), (name, n)], method=method)["seconds"]
        unknowns = (2 * n + 1) ** (3 if name in ("cube", "monge_ampere_3d") else 2)
        row(title, f"{unknowns:,}", f"{ours:.2f}", f"{floor:.2f}", f"{ours / floor:.1f}")


def steps() -> None:
    table("One time step of Pucci's equation", "unknowns", "seconds", "over a steady solve")
    plane = measure("time_step", d=2, n=128, count=20)
    row("66,049", f"{plane['step']:.2f}", f"{plane['step'] / plane['steady']:.2f}")
    row("401, in 1D", f"{measure('time_step', d=1, n=200, count=100)['step']:.4f}", "")


def options() -> None:
    table("Options in time", "measure", "seconds", "against, s", "ratio", "grids")
    runs: list[tuple[str, str, Figures]] = [
        ("American put over by hand", "against_hand", {"name": "put", "n": 200, "steps": 100}),
        ("Two shares over by hand", "against_hand", {"name": "shares", "n": 32, "steps": 100}),
        ("A step with three controls over fixed ones", "controls", {"n": 24, "steps": 20}),
    ]
    if importlib.util.find_spec("QuantLib") is not None:
        runs += [
            ("American put over QuantLib", "against_quantlib", {"name": "put", "accuracy": 1.5e-4}),
            ("Heston's over QuantLib", "against_quantlib", {"name": "heston", "accuracy": 2e-3}),
        ]
    for title, what, arguments in runs:
        ours, theirs = measure(what, **arguments).values()
        seconds = ours["seconds"], theirs["seconds"], ours["seconds"] / theirs["seconds"]
        grids = " against ".join(run["grid"] for run in (ours, theirs) if "grid" in run)
        row(title, *(f"{value:.3g}" for value in seconds), grids)


def derivatives() -> None:
    table("Over a solve, 66,049 unknowns", "measure", "seconds", "solve, s", "ratio")
    disk, (solve, gradient) = measure("eigenvalues", n=64), measure("gradient", n=128)["seconds"]
    for title, floor, ours in [
        ("A gradient", solve, gradient),
        ("Pucci's eigenvalue", disk["pucci_given"], disk["pucci"]),
        ("Monge–Ampère's", disk["monge_ampere_given"], disk["monge_ampere"]),
        ("The same over a smooth solve", disk["monge_ampere_smooth"], disk["monge_ampere"]),
    ]:
        row(title, f"{ours:.2f}", f"{floor:.2f}", f"{ours / floor:.2f}")


def monotone() -> None:
    table("The monotone scheme", "measure", "unknowns", "seconds", "against, s", "ratio")
    runs = [("pucci_jump over smooth Monge–Ampère", "pucci_jump", 64)]
    runs += [("A household over SciPy by hand", "saving", n) for n in (32, 128)]
    if importlib.util.find_spec("skfmm") is not None:
        runs.append(("A point source over scikit-fmm", "source", 128))
    for title, name, n in runs:
        run = measure("monotone_over", name=name, n=n)
        seconds = run["seconds"], run["against"], run["seconds"] / run["against"]
        row(title, f"{run['dofs']:,}", *(f"{value:.3g}" for value in seconds))
    for name in "pucci_jump", "source":
        few, many = measure("monotone_growth", name=name, sizes=[64, 203])["runs"]
        seconds = many["seconds"], few["seconds"], many["seconds"] / few["seconds"]
        row(
            f"{name} over a tenth of the nodes", f"{many['dofs']:,}", *(f"{v:.3g}" for v in seconds)
        )

    table(
        "Its memory over the paper's scheme's", "problem", "unknowns", "GB", "against, GB", "ratio"
    )
    ours, theirs = (
        measure("memory_by", name="smooth", n=203, method=m) for m in ("monotone", "fnfem")
    )
    sizes = ours["gigabytes"], theirs["gigabytes"], ours["gigabytes"] / theirs["gigabytes"]
    row("Smooth Monge–Ampère", f"{ours['dofs']:,}", *(f"{value:.2f}" for value in sizes))


def choice() -> None:
    headings = "auto, s", "fnfem, s", "monotone, s", "more than fnfem, in monotone solves"
    table("What the default's choice costs", "problem", *headings)
    for name, n in [
        ("monge_ampere_unit_square", 64),
        ("monge_ampere_c1", 64),
        ("pucci_jump", 64),
        ("eikonal", 64),
        ("bellman_smears_suli", 64),
    ]:
        seconds = measure("choosing", name=name, n=n)
        extra = (seconds["auto"] - seconds["fnfem"]) / seconds["monotone"]
        row(name, *(f"{value:.2f}" for value in [*seconds.values(), extra]))


def coupled() -> None:
    table("Systems, jumps and distributions", "measure", "seconds", "against, s", "ratio")
    for title, name, size in [
        *((f"A put in {count} regimes over one", "puts", count) for count in (2, 10)),
        *(
            (f"A Bellman equation in 2D, {count} regimes over one", "planes", count)
            for count in (2, 10)
        ),
        ("A put with jumps over one without", "jumps", 0),
        ("A distribution over its monotone solve", "distribution", 128),
    ]:
        ours, theirs = measure("coupled_over", name=name, size=size)["seconds"]
        row(title, *(f"{value:.3g}" for value in (ours, theirs, ours / theirs)))


def images() -> None:
    table(
        "One 256 × 256 image to another", "seconds", "over smooth Monge–Ampère", "distance", "POT"
    )
    run = measure("images", pixels=256, with_pot=importlib.util.find_spec("ot") is not None)
    ratio, theirs = (
        run["seconds"] / run["smooth"],
        f"{run['pot']:.5f}" if "pot" in run else "not installed",
    )
    row(f"{run['seconds']:.1f}", f"{ratio:.1f}", f"{run['distance']:.5f}", theirs)


def scaling() -> None:
    table("Smooth Monge–Ampère, P2", "unknowns", "ranks", *COSTS)
    for n, ranks in (128, 1), (400, 1), (400, 2):
        run = measure("ours", ranks=ranks, name="monge_ampere", n=n)
        row(f"{(2 * n + 1) ** 2:,}", ranks, *costs(run))
    table("Two ranks over one, 361,201 unknowns", "Poisson by hand", "Monge–Ampère")
    runs = [("poisson", 300), ("monge_ampere", 300)]
    one, two = (measure("side_by_side", ranks=k, runs=runs)["seconds"] for k in (1, 2))
    row(*(f"{slow / fast:.2f}" for slow, fast in zip(one, two, strict=True)))


def krylov() -> None:
    sizes = [32, 64, 128, 256]
    table("Krylov iterations per Newton step", "problem", *[f"n = {n}" for n in sizes])
    for name in ("monge_ampere", "pucci_5", "cubic", "bellman"):
        run = measure("krylov", name=name, sizes=sizes)
        row(name, *[f"{count:.1f}" for count in run["per_step"]])


def agd() -> None:
    if importlib.util.find_spec("agd") is None:
        print("\nagd is not installed: pip install --no-deps agd==0.2.16")
        return
    headings = "agd", "seconds", "error", "fnlsolve", "seconds", "error", "time ratio"
    table("Time to agd's maximum error on its grid", "problem", *headings)
    for name, n in ("monge_ampere", 128), ("c1", 64):
        theirs = measure("agd", name=name, n=n)
        ours = measure("ours_to_reach", name=name, n=n, error=theirs["error"])
        row(
            f"{name}, n = {n}",
            ", ".join(f"{key} {value}" for key, value in theirs["settings"].items()),
            f"{theirs['seconds']:.2f} | {theirs['error']:.1e}",
            f"P{ours['degree']}, {ours['dofs']:,} unknowns",
            f"{ours['seconds']:.2f} | {ours['error']:.1e}",
            f"{theirs['seconds'] / ours['seconds']:.2g}",
        )


def accuracy() -> None:
    headings = "seconds", "true error", "against", "seconds", "error", "sooner by"
    table("Asking for an accuracy, from 2 × 2 squares or ten cells", "problem", "asked", *headings)

    def compare(name: str, ours: Figures, other: str, theirs: Figures) -> None:
        ours_, theirs_ = (f"{run['seconds']:.2f} | {run['error']:.1e}" for run in (ours, theirs))
        ratio = theirs["seconds"] / ours["seconds"]
        row(name, f"{ours['accuracy']:g}", ours_, other, theirs_, f"{ratio:.1f}")

    free = measure("to_accuracy", name="monge_ampere", requests=[1e-10])
    # Degree 2 needs millions of unknowns, so it is stopped once it is far behind.
    limit = 15 + 30 * free["seconds"]
    fixed = measure("to_accuracy", limit, name="monge_ampere", requests=[1e-10], degree=2)
    if "failure" in fixed:
        ours_ = f"{free['seconds']:.2f} | {free['error']:.1e}"
        row("monge_ampere", 1e-10, ours_, "degree 2", fixed["failure"], "", "")
    else:
        compare("monge_ampere", free, "degree 2", fixed)
    if importlib.util.find_spec("agd") is not None:
        theirs = measure("agd", name="blowup", n=128)
        requests = [1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5]
        ours = measure("to_accuracy", name="blowup", requests=requests, error=theirs["error"])
        compare("blowup", ours, "agd", theirs)
    put = measure("put_to_accuracy", accuracy=2e-5)
    plain = measure("cheapest_put", accuracy=2e-5)
    compare("american_put", put | {"accuracy": 2e-5}, plain["grid"], plain)
    layer = measure("layer_to_accuracy", accuracy=1e-4)
    name = f"A layer, on {layer['dofs']:,} unknowns"
    row(name, 1e-4, f"{layer['seconds']:.1f}", f"{layer['error']:.1e}", *[""] * 4)


def again() -> None:
    table("A Solver after a 5% change, 66,049 unknowns", "problem", "first, s", "again, s", "share")
    for name in ("monge_ampere", "pucci"):
        run = measure("again", name=name, n=128)
        row(name, *(f"{v:.2f}" for v in (run["first"], run["again"], run["again"] / run["first"])))


def readme() -> None:
    table("From starting Python to the picture", "run", "empty kernel cache, s", "then, s")
    text = (SCRIPTS.parent / "README.md").read_text(encoding="utf-8")
    commands = {
        "the README's example": ["-c", text.split("```python\n")[1].split("```")[0]],
        "fnlsolve solve monge_ampere_smooth": ["-m", "fnlsolve", "solve", "monge_ampere_smooth"],
    }
    for name, arguments in commands.items():
        seconds = []
        with empty_kernel_cache() as environment:
            for _ in range(2):
                command, began = [sys.executable, *arguments], time.perf_counter()
                folder = environment["PYOP2_CACHE_DIR"]
                subprocess.run(
                    command, cwd=folder, env=environment, capture_output=True, check=True
                )
                seconds.append(f"{time.perf_counter() - began:.1f}")
        row(name, *seconds)


SECTIONS: dict[str, Callable[[], None]] = {
    section.__name__: section
    for section in (
        ratios,
        steps,
        options,
        derivatives,
        monotone,
        choice,
        coupled,
        images,
        baseline,
        scaling,
        krylov,
        agd,
        accuracy,
        again,
        readme,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {', '.join(unknown)}")
    for name in arguments.sections or SECTIONS:
        SECTIONS[name]()


if __name__ == "__main__":
    main()
