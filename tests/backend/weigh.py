"""Measure what each private part gains, on the case of the benchmark where it matters most.

PYTHONPATH=scripts scripts/run python -m tests.backend.weigh [NAME ...]
"""

import gc
import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import pytest

# The cases are (name, cells a side). A name is "put", one of the benchmark's PROBLEMS, or
# "to_accuracy" for smooth Monge–Ampère to 1e-10.
FOR_SPEED = {
    "interpolation": ("put", 200),
    "assembler": ("put", 200),
    "kernel_calls": ("put", 200),
    "locators": ("to_accuracy", 2),
    "compiler": ("smears_suli", 32),
}
FOR_MEMORY = {"buffers": ("monge_ampere_3d", 26), "layouts": ("monge_ampere_3d", 26)}


def seconds(name, n, public_way=None):
    """The processor time of one solve, from a built mesh."""
    # These imports start MPI, which a process that starts others must not do first.
    from benchmarking import measurements, options

    import fnlsolve as fnl
    from tests.backend.public_ways import PUBLIC_WAYS

    warnings.simplefilter("ignore", fnl.AccuracyWarning)
    with pytest.MonkeyPatch.context() as patch:
        if public_way:
            PUBLIC_WAYS[public_way](patch)
        equation = "monge_ampere" if name == "to_accuracy" else name
        mesh = (options if name == "put" else measurements).mesh_for(equation, n)
        gc.collect()
        began = time.process_time()
        if name == "put":
            options.ours(name, mesh, steps=100)
        elif name == "to_accuracy":
            fnl.adapt(measurements.PROBLEMS[equation], mesh, accuracy=1e-10)
        else:
            fnl.solve(measurements.PROBLEMS[name], mesh)
        return time.process_time() - began


def least_seconds(name, n, public_way):
    """The best of three runs with the private part and without, in turn, with kernels compiled."""
    seconds(name, n)
    runs = [(seconds(name, n), seconds(name, n, public_way)) for _ in range(3)]
    return tuple(map(min, zip(*runs, strict=True)))


def gigabytes(name, n, public_way):
    """The peak memory of this process after one solve."""
    seconds(name, n, public_way)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    for way in sys.argv[1:] or [*FOR_SPEED, *FOR_MEMORY]:
        if way in FOR_SPEED:
            unit, (private, public) = "s", in_new_process(least_seconds, *FOR_SPEED[way], way)
        else:
            name, n = FOR_MEMORY[way]
            in_new_process(seconds, name, 5)  # Compile.
            unit = "GB"
            private, public = (in_new_process(gigabytes, name, n, each) for each in (None, way))
        gain = 1 - private / public
        print(f"{way}: {private:.2f} {unit} against {public:.2f}, a gain of {gain:.0%}", flush=True)


if __name__ == "__main__":
    main()
