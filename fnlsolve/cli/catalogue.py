"""Find and run problem files, both the catalogue's and the user's own."""

import ast
import inspect
import runpy
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import fnlsolve
from fnlsolve.errors import ProblemError, suggestion

if TYPE_CHECKING:
    import firedrake as fd

# The n for a function ``mesh(n)`` that has no default of its own.
DEFAULT_SIZE = 32


def catalogue() -> dict[str, Path]:
    """Return the file of each problem in the catalogue, by name, in alphabetical order."""
    package = Path(fnlsolve.__file__).parent
    # A wheel has the folder inside the package; a checkout has it beside it.
    folder = package / "problems"
    if not folder.is_dir():
        folder = package.parent / "problems"
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def summary(path: Path) -> str:
    """Return the first line of a problem file's docstring, without running the file."""
    return (ast.get_docstring(ast.parse(path.read_bytes())) or "").partition("\n")[0]


def find(name: str) -> Path:
    """Return the file that a name from the catalogue, or else a path, stands for.

    Raises:
        ProblemError: There is no such problem or file.
    """
    known, path = catalogue(), Path(name).expanduser()
    if name in known:
        return known[name]
    if path.is_file():
        return path
    if path.suffix or len(path.parts) > 1:
        raise ProblemError(f"The problem file {path} does not exist.")
    raise ProblemError(
        f"There is no problem or file {name!r}.{suggestion(name, known)} See fnlsolve list."
    )


class ProblemFile:
    """A Python file that defines ``problem``, and optionally ``mesh`` and ``picture``.

    The file is run once, when this object is made.

    Attributes:
        path: The file.
        problem: Its ``problem``, or else the only System or Problem that it defines.
        span: Its ``span`` for ``evolve``, or None.
        initial: Its ``initial`` for ``evolve``, or None.
        times: Its ``times`` for ``evolve``, or None.

    Raises:
        ProblemError: The file fails, or defines no problem.
    """

    def __init__(self, path: Path) -> None:
        from fnlsolve.equations.problem import require_bound  # SymPy takes long to import.

        self.path = path
        sys.path.append(str(path.resolve().parent))
        with self._reporting_errors():
            self._names = names = runpy.run_path(str(path), run_name="fnlsolve_problem")
        # The Problems of a file that has a System are its parts.
        has_system = any(isinstance(value, fnlsolve.System) for value in names.values())
        kind = fnlsolve.System if has_system else fnlsolve.Problem
        problems = [value for value in names.values() if isinstance(value, kind)]
        problem = names.get("problem", problems[0] if len(problems) == 1 else None)
        if not isinstance(problem, fnlsolve.Problem | fnlsolve.System):
            raise ProblemError(f"{path} must define problem = fnlsolve.Problem(...), or a System.")
        if isinstance(problem, fnlsolve.Problem):
            with self._reporting_errors():
                require_bound(problem)
        self.problem = problem
        self.span, self.initial, self.times = map(names.get, ("span", "initial", "times"))

    @property
    def default_size(self) -> int | None:
        """The default n of ``mesh(n)``, or None if the mesh has no size to choose."""
        make = self._names.get("mesh")
        if not inspect.isfunction(make) or not inspect.signature(make).parameters:
            return None
        default = next(iter(inspect.signature(make).parameters.values())).default
        return default if isinstance(default, int) else DEFAULT_SIZE

    def mesh(self, n: int | None = None) -> "fd.MeshGeometry":
        """Return the file's mesh, with n cells a side if n is given.

        Raises:
            ProblemError: The file has no mesh, has none of a size to choose, or fails to make it.
        """
        if "mesh" not in self._names:
            raise ProblemError(f"{self.path} defines no mesh. Add mesh(n), or pass --mesh FILE.")
        if n is not None and self.default_size is None:
            raise ProblemError(f"-n needs {self.path} to define a function mesh(n).")
        make, size = self._names["mesh"], n or self.default_size
        if not inspect.isfunction(make):
            return make
        with self._reporting_errors():
            return make(size) if size else make()

    @property
    def has_own_picture(self) -> bool:
        """Whether the file defines a function ``picture(solution, path)``."""
        return inspect.isfunction(self._names.get("picture"))

    def draw_own_picture(self, solution: object, path: Path) -> None:
        """Call the file's ``picture`` function, which it must have."""
        with self._reporting_errors():
            self._names["picture"](solution, path)

    @contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        """Turn any error in the user's code into a ProblemError that names the file and line."""
        try:
            yield
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            lines = [frame.lineno for frame in frames if frame.filename == str(self.path)]
            where = f"{self.path}, line {lines[-1]}" if lines else self.path
            kind = "" if isinstance(error, ProblemError) else f"{type(error).__name__}: "
            raise ProblemError(f"{where}: {kind}{error}") from None
