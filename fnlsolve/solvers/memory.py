"""Estimate the memory that a solve needs, so that one too large is refused before any work."""

import math
import os
import resource
import socket
from contextlib import suppress
from pathlib import Path

from fnlsolve.backend.parallel import Comm
from fnlsolve.errors import ProblemError

GIGABYTE = 1e9
# What Python, Firedrake and PETSc take on each rank before any solve.
PER_RANK = 0.35 * GIGABYTE


def needed_bytes(dofs: float, dimension: int, degree: int, preset: str) -> float:
    """The peak memory of a solve on all ranks together, to within a factor of two.

    The formula is fitted to the benchmark's runs. It leaves out ``PER_RANK``.

    Args:
        dofs: The number of unknowns in U.
        dimension: That of the mesh.
        degree: That of the elements.
        preset: The linear solver. "direct" also needs room for the fill of its LU factors.
    """
    entries = dimension * (dimension + 1) // 2
    nonzeros = {1: 2, 2: 2, 3: 2.5}[dimension] * math.comb(degree + dimension, dimension)
    per_unknown = 12 * nonzeros * (entries + 8) + 650 * (entries + 1)
    if preset == "direct":
        fill = {1: 1, 2: math.log(dofs + 2), 3: 3 * dofs ** (1 / 3)}[dimension]
        per_unknown += 100 * fill * (entries + 1) ** 2
    return dofs * per_unknown


def available_bytes() -> float:
    """This machine's memory, or the limit of the process or its container if that is less."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for container_limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", container_limit).read_text()))
    return min(limit for limit in limits if limit > 0)


def available_to(comm: Comm) -> float:
    """The sum of ``available_bytes`` over the machines on which these ranks run."""
    return sum(dict(comm.allgather((socket.gethostname(), available_bytes()))).values())


def require_fit(dofs: float, dimension: int, degree: int, preset: str, comm: Comm) -> None:
    """Check that a solve would fit in the memory of these ranks; see ``needed_bytes``.

    Raises:
        ProblemError: It would not.
    """
    needed = needed_bytes(dofs, dimension, degree, preset) + comm.size * PER_RANK
    available = available_to(comm)
    if needed > available:
        raise ProblemError(
            f"About {dofs:,.0f} unknowns need an estimated {needed / GIGABYTE:,.1f} GB of memory, "
            f"and there are {available / GIGABYTE:,.1f} GB. Use a coarser mesh or more machines, "
            "or pass --ignore-memory to try anyway."
        )
