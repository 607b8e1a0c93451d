"""Measure the time that a solve spends in each of its phases, and the memory that it takes."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from pathlib import Path
from resource import getpagesize

_MEMORY = Path("/proc/self/statm")


class Phase(Enum):
    """What a solve is busy with. Each moment belongs to one phase."""

    SET_UP = "set-up"  # Spaces, forms and constant matrices.
    START = "start"  # The first iterate.
    EQUATIONS = "equations"  # Residuals, Jacobians, policies and line searches.
    LINEAR = "linear"  # The linear solves of the steps, with their preconditioners' set-up.
    CHECKS = "checks"  # Verifying the root.


class Stopwatch:
    """The measurements of one rank.

    Attributes:
        seconds: The wall time of each phase.
        memory: The most bytes by which the process has grown at a change of phase. It stays 0
            where the system does not tell.
    """

    def __init__(self) -> None:
        self.seconds: dict[Phase, float] = defaultdict(float)
        self.memory, self._first_memory = 0, _resident_memory()
        self._phase, self._since = Phase.SET_UP, time.perf_counter()

    def switch(self, phase: Phase) -> Phase:
        """Charge the time so far to the present phase, begin another, and return the former."""
        former, now = self._phase, time.perf_counter()
        self.seconds[former] += now - self._since
        self._phase, self._since = phase, now
        self.memory = max(self.memory, _resident_memory() - self._first_memory)
        return former


_running: list[Stopwatch] = []


@contextmanager
def measured() -> Iterator[Stopwatch]:
    """Measure the solves within the block. Outside such a block, phases cost nothing."""
    _running.append(stopwatch := Stopwatch())
    try:
        yield stopwatch
    finally:
        _running.pop().switch(Phase.SET_UP)


def begin(phase: Phase) -> Phase:
    """Begin a phase, and return the one that it ends."""
    return _running[-1].switch(phase) if _running else phase


@contextmanager
def during(phase: Phase) -> Iterator[None]:
    """Charge the block to a phase, and then go back to the one before."""
    former = begin(phase)
    try:
        yield
    finally:
        begin(former)


def _resident_memory() -> int:
    if not _MEMORY.exists():
        return 0
    return int(_MEMORY.read_text(encoding="ascii").split()[1]) * getpagesize()
