"""Show the library's log as live progress: a bar on a terminal, plain lines elsewhere."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from fnlsolve.backend.progress_bar import Bar, logging_to


class _Lines(logging.StreamHandler):
    """Plain lines of progress. An evolution shows one step for each twentieth of its span."""

    _last_twentieth = -1

    def emit(self, record: logging.LogRecord) -> None:
        if "time_progress" in vars(record):
            twentieth = int(20 * vars(record)["time_progress"] + 1e-9)
            if twentieth == self._last_twentieth:
                return
            self._last_twentieth = twentieth
        super().emit(record)


@contextmanager
def showing_progress(enabled: bool, by_levels: bool, levels: int) -> Iterator[None]:
    """Show the library's progress on standard error during the block, and nowhere else.

    Args:
        enabled: Whether to show anything.
        by_levels: Whether the bar follows a sequence of meshes, and not each Newton solve.
        levels: How many meshes there will be, if that is known, or else 1.
    """
    handler: logging.Handler = logging.NullHandler()
    if enabled:
        handler = Bar(by_levels, levels) if sys.stderr.isatty() else _Lines()
    with logging_to(handler):
        yield
