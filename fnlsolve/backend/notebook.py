"""Tell whether the program runs in a Jupyter kernel, without importing IPython."""

import sys
from collections.abc import Callable
from typing import Protocol


class _Events(Protocol):
    def register(self, event: str, callback: Callable[[], None]) -> None: ...


class Shell(Protocol):
    """The part of IPython's shell that the package uses."""

    events: _Events


def kernel_shell() -> Shell | None:
    """The shell of the kernel that runs this program, or None if there is none."""
    ipython = sys.modules.get("IPython")
    shell = ipython.get_ipython() if ipython else None
    return shell if hasattr(shell, "kernel") else None
