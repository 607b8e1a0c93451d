"""The library's log, from which progress is shown."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from fnlsolve.backend.parallel import Comm

logger = logging.getLogger("fnlsolve")


def report(comm: Comm, message: str, **extra: float) -> None:
    """Log a message on rank 0. The keywords become attributes of the log record."""
    if comm.rank == 0:
        logger.info(message, extra=extra)


def is_heard() -> bool:
    """Whether progress is being logged, so that a message is worth composing."""
    return logger.isEnabledFor(logging.INFO)


@contextmanager
def silenced() -> Iterator[None]:
    """Log nothing within the block."""
    was_disabled, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = was_disabled
