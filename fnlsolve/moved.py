"""Keep the former names of modules importable, because a pickled expression names its modules."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

# The present name of each package that an earlier release had under another.
MOVED = {"fnlsolve.expressions": "fnlsolve.symbolic", "fnlsolve.language": "fnlsolve.equations"}


class FormerNames(MetaPathFinder, Loader):
    """Imports a module of a package in ``MOVED`` as the module that it has become."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Claim the former names, and leave all others to Python."""
        return ModuleSpec(fullname, self) if _package_of(fullname) in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        """Put the present module in place of the empty one that has the former name."""
        name, package = module.__name__, _package_of(module.__name__)
        sys.modules[name] = importlib.import_module(name.replace(package, MOVED[package], 1))


def _package_of(name: str) -> str:
    return ".".join(name.split(".")[:2])
