"""The library's log, which the command line shows as live progress."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from fnlsolve.backend.parallel import Comm

logger = logging.getLogger("fnlsolve")


def report(comm: Comm, message: str, **extra: float) -> None:
    """Log progress, once under MPI."""
    if comm.rank == 0:
        logger.info(message, extra=extra)


def is_heard() -> bool:
    return logger.isEnabledFor(logging.INFO)


@contextmanager
def silenced() -> Iterator[None]:
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled
