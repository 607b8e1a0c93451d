"""Show the library's log as live progress: a bar on a terminal, plain lines elsewhere."""

import logging
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


class _Bar(logging.Handler):
    """Follows an evolution's time, a study's levels, or else the digits that Newton gains."""

    def __init__(self, by_levels: bool, levels: int) -> None:
        super().__init__()
        self._by_levels, self._levels = by_levels, levels
        # On a terminal that reports no size, tqdm by itself draws nothing.
        columns, rows = shutil.get_terminal_size()
        layout = "{percentage:3.0f}%|{bar:20}| {elapsed} {desc}"
        self._bar = tqdm(total=1, leave=False, bar_format=layout, ncols=columns - 1, nrows=rows)

    def emit(self, record: logging.LogRecord) -> None:
        facts = vars(record)
        fraction = facts.get("level_progress", facts.get("levels_done", 0) / self._levels)
        if "time_progress" in facts:
            fraction = facts["time_progress"]
            self._bar.set_description_str(record.getMessage(), refresh=False)
        elif "newton_progress" in facts:
            fraction = 0 if self._by_levels else facts["newton_progress"]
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
    """Of an evolution's many steps, it shows one for each twentieth of the span."""

    shown = -1

    def emit(self, record: logging.LogRecord) -> None:
        if "time_progress" in vars(record):
            before, self.shown = self.shown, int(20 * vars(record)["time_progress"] + 1e-9)
            if before == self.shown:
                return
        super().emit(record)


@contextmanager
def showing_progress(enabled: bool, by_levels: bool, levels: int) -> Iterator[None]:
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
