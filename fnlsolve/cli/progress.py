"""Show the library's log as live progress: a bar on a terminal, plain lines elsewhere."""

import logging
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


class _Bar(logging.Handler):
    """A progress bar for an evolution's time, a study's levels, or the digits Newton gains."""

    def __init__(self, by_levels: bool, levels: int) -> None:
        super().__init__()
        self._by_levels, self._levels = by_levels, levels
        # On a terminal that reports no size, tqdm by itself draws nothing.
        columns, rows = shutil.get_terminal_size()
        layout = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
        self._bar = tqdm(total=1, leave=False, bar_format=layout, ncols=columns - 1, nrows=rows)

    def emit(self, record: logging.LogRecord) -> None:
        fields = vars(record)
        fraction = fields.get("level_progress", fields.get("levels_done", 0) / self._levels)
        if "time_progress" in fields:
            fraction = fields["time_progress"]
            self._bar.set_description_str(record.getMessage(), refresh=False)
        elif "newton_progress" in fields:
            fraction = 0 if self._by_levels else fields["newton_progress"]
            self._bar.set_description_str(record.getMessage(), refresh=False)
        else:
            self._bar.write(record.getMessage(), file=sys.stderr)
        if fraction > 0:
            self._bar.n = min(fraction, 1)
        self._bar.refresh()

    def close(self) -> None:
        self._bar.close()
        super().close()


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
    logger = logging.getLogger("fnlsolve")
    handler: logging.Handler = logging.NullHandler()
    if enabled:
        handler = _Bar(by_levels, levels) if sys.stderr.isatty() else _Lines()
    level, propagate = logger.level, logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate
        handler.close()
