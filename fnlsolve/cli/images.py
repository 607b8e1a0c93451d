"""What the transport command does."""

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np

import fnlsolve as fnl
from fnlsolve.backend.parallel import on_first_rank
from fnlsolve.cli.progress import showing_progress
from fnlsolve.io.writing import as_path, require_writable
from fnlsolve.solvers.memory import require_fit

# Unless asked for, no mesh has more cells along a side than this, or fewer than an eighth of it.
MOST_CELLS = 128


def transport_images(arguments: argparse.Namespace) -> None:
    """Each image lies in a box with its own proportions, whose longer side is 1."""
    comm, folder = fd.COMM_WORLD, as_path(arguments.output)
    source, target = (_density(path, arguments) for path in (arguments.source, arguments.target))
    on_first_rank(comm, lambda: require_writable(folder))
    cells = arguments.n or np.clip(max(source.values.shape) // 2, MOST_CELLS // 8, MOST_CELLS)
    counts = np.maximum(np.round(cells * source.bounds[:, 1]), 2).astype(int)
    if not arguments.ignore_memory:
        require_fit(
            float(counts.prod()) * arguments.degree**2, 2, arguments.degree, "fieldsplit", comm
        )
    mesh, (width, height) = fd.RectangleMesh(*counts, *source.bounds[:, 1]), target.bounds[:, 1]
    onto = [(0, 0), (width, 0), (width, height), (0, height)]
    options = {"degree": arguments.degree, "method": arguments.method or "fnfem"}
    with showing_progress(comm.rank == 0 and not arguments.quiet, False, 1):
        result = fnl.transport(mesh, source, target, onto=onto, **options)
    name = f"{Path(arguments.source).stem}_to_{Path(arguments.target).stem}"
    result.solution.save(folder / f"{name}.h5")
    result.plot(folder / f"{name}.{arguments.format}")
    if comm.rank == 0:
        print(f"{result}\nWrote to {folder}: {name}.h5, {name}.{arguments.format}", flush=True)


def _density(path: str, arguments: argparse.Namespace) -> fnl.Grid:
    image = fnl.Grid.from_image(
        path, [(0, 1), (0, 1)], black=arguments.black, white=arguments.white
    )
    shape = image.values.shape
    return fnl.Grid(image.values, [(0, size / max(shape)) for size in shape])
