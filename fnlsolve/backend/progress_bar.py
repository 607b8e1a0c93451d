"""Show the library's log as a progress bar."""

import functools
import logging
import shutil
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar

from tqdm import tqdm

from fnlsolve.backend.notebook import kernel_shell
from fnlsolve.backend.progress import logger

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# A call of the library shows its bar once it has taken so many seconds.
DELAY = 2.0
# The bar is drawn again after so many seconds, so that its clock runs while kernels compile.
TICK = 0.5


class Bar(logging.Handler):
    """A progress bar for an evolution's time, a study's levels, or the digits that Newton gains.

    Args:
        by_levels: Whether the bar follows a sequence of meshes, and not each Newton solve.
        levels: How many meshes there will be, if that is known, or else 1.
        delay: Nothing is drawn for so many seconds. Without a delay, each message that is not
            about a step is also kept as a line.
    """

    def __init__(self, by_levels: bool, levels: int = 1, delay: float = 0.0) -> None:
        super().__init__()
        self._by_levels, self._levels, self._keeps_lines = by_levels, levels, not delay
        # On a terminal that reports no size, tqdm by itself draws nothing.
        columns, rows = shutil.get_terminal_size()
        self._bar = tqdm(
            desc="Setting up",
            total=1,
            leave=False,
            bar_format="{percentage:3.0f}%|{bar:20}| {elapsed} {desc}",
            ncols=columns - 1,
            nrows=rows,
            delay=delay,
            miniters=0,
            mininterval=TICK / 2 if delay else 0,
        )
        self._has_ended = threading.Event()
        self._clock = threading.Thread(target=self._tick, daemon=True)
        self._clock.start()

    def emit(self, record: logging.LogRecord) -> None:
        """Show a message, and the share of the work that it says is done."""
        fields, bar = vars(record), self._bar
        done = fields.get("levels_done", 0)
        # If the number of levels is not known, one more is taken to follow.
        fraction = fields.get(
            "level_progress", done / max(self._levels, done + (self._levels == 1))
        )
        if "time_progress" in fields:
            fraction = fields["time_progress"]
        elif "newton_progress" in fields:
            fraction = 0 if self._by_levels else fields["newton_progress"]
        if self._keeps_lines and not fields.keys() & {"time_progress", "newton_progress"}:
            bar.write(record.getMessage(), file=sys.stderr)
        else:
            bar.set_description_str(record.getMessage(), refresh=False)
        if fraction > 0:
            bar.n = min(fraction, 1)
        bar.update(0)

    def close(self) -> None:
        """Erase the bar."""
        self._has_ended.set()
        self._clock.join()
        self._bar.close()
        super().close()

    def _tick(self) -> None:
        while not self._has_ended.wait(TICK):
            self._bar.update(0)


@contextmanager
def logging_to(handler: logging.Handler) -> Iterator[None]:
    """Send the library's progress to this handler during the block, and nowhere else."""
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


def with_progress(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a public function, so that a long call shows a bar in a terminal or a notebook.

    There is no bar in a pipe, on ranks other than the first, or if the log is shown already.
    """

    @functools.wraps(function)
    def shown(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        from mpi4py import MPI  # The import starts MPI, which the command line's help does without.

        is_watched = kernel_shell() is not None or getattr(sys.stderr, "isatty", bool)()
        if not is_watched or MPI.COMM_WORLD.rank or logger.isEnabledFor(logging.INFO):
            return function(*args, **options)
        by_levels = function.__name__ in ("adapt", "convergence")
        with logging_to(Bar(by_levels, delay=DELAY)):
            return function(*args, **options)

    return shown
