"""The ``transport`` command: the optimal map from one image's brightness to another's."""

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np

import fnlsolve as fnl
from fnlsolve.backend.parallel import on_first_rank
from fnlsolve.cli.progress import showing_progress
from fnlsolve.io.writing import as_path, require_writable
from fnlsolve.solvers.memory import require_fit

# Without -n, the mesh has a cell for every two pixels along its longer side, within these limits.
FEWEST_CELLS, MOST_CELLS = 16, 128


def transport_images(arguments: argparse.Namespace) -> None:
    """Find the map between the two images, and write its potential and its picture."""
    comm, folder = fd.COMM_WORLD, as_path(arguments.output)
    source, target = (_density(path, arguments) for path in (arguments.source, arguments.target))
    on_first_rank(comm, lambda: require_writable(folder))
    cells = arguments.n or np.clip(max(source.values.shape) // 2, FEWEST_CELLS, MOST_CELLS)
    _, source_sides = source.bounds.T
    counts = np.maximum(np.round(cells * source_sides), 2).astype(int)
    if not arguments.ignore_memory:
        dofs = float(counts.prod()) * arguments.degree**2
        require_fit(dofs, 2, arguments.degree, "fieldsplit", comm)
    mesh = fd.RectangleMesh(*counts, *source_sides)
    _, (width, height) = target.bounds.T
    onto = [(0, 0), (width, 0), (width, height), (0, height)]
    options = {"degree": arguments.degree, "method": arguments.method or "auto"}
    with showing_progress(comm.rank == 0 and not arguments.quiet, by_levels=False, levels=1):
        result = fnl.transport(mesh, source, target, onto=onto, **options)
    name = f"{Path(arguments.source).stem}_to_{Path(arguments.target).stem}"
    result.solution.save(folder / f"{name}.h5")
    result.plot(folder / f"{name}.{arguments.format}")
    if comm.rank == 0:
        print(f"{result}\nWrote to {folder}: {name}.h5, {name}.{arguments.format}", flush=True)


def _density(path: str, arguments: argparse.Namespace) -> fnl.Grid:
    """An image as a density, on a box with the image's proportions whose longer side is 1."""
    image = fnl.Grid.from_image(
        path, [(0, 1), (0, 1)], black=arguments.black, white=arguments.white
    )
    shape = image.values.shape
    return fnl.Grid(image.values, [(0, size / max(shape)) for size in shape])
