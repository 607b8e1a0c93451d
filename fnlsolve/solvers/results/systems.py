"""The results of a ``System``: one for each unknown, found by its symbol or its name."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np
import sympy as sp
from numpy.typing import ArrayLike

from fnlsolve.backend.progress_bar import with_progress
from fnlsolve.backend.tape import not_taped, off_tape
from fnlsolve.io import checkpoint, export
from fnlsolve.io.writing import PathLike
from fnlsolve.solvers.results.evolution import Densities, Evolution, require_whole
from fnlsolve.solvers.results.solution import (
    ByName,
    Solution,
    as_saved,
    contact_of,
    fields_of,
    process_of,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fnlsolve.io.pictures.canvas import Target


class Solutions(Mapping[sp.Symbol | str, Solution]):
    """The Solution of each unknown of a System. Under MPI every rank must call each method.

    Attributes:
        mesh: The mesh that they all live on.
        method: The method that found them all.
        time: After ``evolve``, the time that they belong to. Otherwise None.
    """

    def __init__(self, solutions: Mapping[sp.Symbol, Solution]) -> None:
        self._solutions: ByName[Solution] = ByName(solutions.items())
        self._first = first = next(iter(solutions.values()))
        self.mesh, self.method, self.time = first.mesh, first.method, first.time

    @not_taped
    @with_progress
    def distribution(self) -> Mapping[sp.Symbol | str, fd.Function]:
        """Return each unknown's ``Solution.distribution``. Their integrals sum to 1."""
        return ByName(zip(self, process_of(self._first).densities(), strict=True))

    @off_tape
    def plot(self, path: PathLike | None = None, *, ax: "Target" = None) -> "Figure | None":
        """Draw every unknown: as curves on one axis in 1D, and otherwise in a panel for each.

        The arguments and the result are those of ``Solution.plot``.
        """
        from fnlsolve.io.pictures import solutions  # Matplotlib takes long to import.

        functions = {str(symbol): each.u for symbol, each in self.items()}
        return solutions.several(functions, "$U$", path, ax, [*map(contact_of, self.values())])

    @off_tape
    def save(self, path: PathLike) -> None:
        """Write one file with every unknown, which ``fnlsolve.load`` reads."""
        checkpoint.write({str(symbol): as_saved(each) for symbol, each in self.items()}, path)

    @off_tape
    def write_vtk(self, path: PathLike) -> None:
        """Write a ParaView .pvd file. Its fields are named like low_u and low_hessian."""
        export.write_vtk([(None, _fields_of(self))], path, self.mesh.comm)

    def __getitem__(self, symbol: sp.Symbol | str) -> Solution:
        return self._solutions[symbol]

    def __iter__(self) -> Iterator[sp.Symbol | str]:
        return iter(self._solutions)

    def __len__(self) -> int:
        return len(self._solutions)

    def __repr__(self) -> str:
        return "\n".join(f"{symbol}: {solution}" for symbol, solution in self.items())


class SystemEvolution(Mapping[sp.Symbol | str, Evolution]):
    """The result of ``evolve`` for a System. It maps each symbol to that unknown's ``Evolution``.

    Attributes:
        times: The times that were asked for, in the order in which they were reached.
        solutions: The Solutions for each.
        final: The Solutions at the end of the span.
        steps: How many time steps led there.
    """

    def __init__(
        self, evolutions: Mapping[sp.Symbol, Evolution], densities: Densities | None
    ) -> None:
        self._evolutions: ByName[Evolution] = ByName(evolutions.items())
        first, self._densities = next(iter(evolutions.values())), densities
        self.times, self.steps = first.times, first.steps
        self.solutions = [
            Solutions({symbol: each.solutions[number] for symbol, each in evolutions.items()})
            for number in range(len(self.times))
        ]
        self.final = Solutions({symbol: each.final for symbol, each in evolutions.items()})

    def at(
        self, points: ArrayLike, time: float, of: sp.Symbol | str = "u"
    ) -> Mapping[sp.Symbol | str, float | np.ndarray]:
        """Return each unknown's ``Evolution.at``."""
        return ByName({key: each.at(points, time, of) for key, each in self._evolutions.items()})

    @not_taped
    @with_progress
    def distribution(self, initial: object) -> list[Mapping[sp.Symbol | str, fd.Function]]:
        """Return a mapping of densities for each kept time; see ``Evolution.distribution``.

        ``initial`` maps unknowns to their densities. One that is left out starts with no mass.
        """
        by_time = require_whole(self._densities)(initial)
        return [ByName(zip(self._evolutions, each, strict=True)) for each in by_time]

    @off_tape
    def plot(self, path: PathLike | None = None) -> "Figure | None":
        """Draw snapshots of every unknown to a PNG, PDF or SVG file; see ``Evolution.plot``."""
        from fnlsolve.io.pictures import evolutions  # Matplotlib takes long to import.

        frames = {
            str(symbol): [
                evolutions.Frame(each.time, each[symbol].u, contact_of(each[symbol]))
                for each in self._frames()
            ]
            for symbol in self._evolutions
        }
        return evolutions.draw_several(frames, path)

    @off_tape
    def write_vtk(self, path: PathLike) -> None:
        """Write a ParaView .pvd time series of every unknown."""
        frames = sorted(self._frames(), key=lambda each: each.time or 0.0)
        export.write_vtk(((s.time, _fields_of(s)) for s in frames), path, self.final.mesh.comm)

    def _frames(self) -> Sequence[Solutions]:
        return self.solutions or [self.final]

    def __getitem__(self, symbol: sp.Symbol | str) -> Evolution:
        return self._evolutions[symbol]

    def __iter__(self) -> Iterator[sp.Symbol | str]:
        return iter(self._evolutions)

    def __len__(self) -> int:
        return len(self._evolutions)

    def __repr__(self) -> str:
        return f"{self.steps} time steps, {len(self.times)} times kept. The last:\n{self.final}"


def _fields_of(solutions: Solutions) -> list[fd.Function]:
    return [
        fd.Function(field.function_space(), val=field.dat, name=f"{symbol}_{field.name()}")
        for symbol, solution in solutions.items()
        for field in fields_of(solution)
    ]
