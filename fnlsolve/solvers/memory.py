"""Estimate the memory that a solve needs, so that one too large is refused before any work."""

import math
import os
import resource
import socket
from collections import Counter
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


def memory_limits(root: Path = Path("/")) -> dict[str, int]:
    """The bytes that this process may use, by what sets each limit. Others may share a limit.

    Those are the machine, the process itself, its control group, and each group above that.
    """
    limits = {
        "machine": os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
        f"process {os.getpid()}": resource.getrlimit(resource.RLIMIT_AS)[0],
    }
    groups = {"": "/", "memory": "/"}
    with suppress(OSError, ValueError):
        lines = (
            line.split(":", 2) for line in (root / "proc/self/cgroup").read_text().splitlines()
        )
        groups |= {name: group for _, names, group in lines for name in names.split(",")}
    for controller, file in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        group = Path(groups[controller].lstrip("/"))
        for each in [group, *group.parents]:
            with suppress(OSError, ValueError):
                path = root / "sys/fs/cgroup" / controller / each / file
                limits[str(path)] = int(path.read_text())
    return {scope: limit for scope, limit in limits.items() if limit > 0}


def available_to(comm: Comm) -> float:
    """The bytes that these ranks may use together."""
    host = socket.gethostname()
    return shared_out(comm.allgather({f"{host} {s}": n for s, n in memory_limits().items()}))


def shared_out(limits: list[dict[str, int]]) -> float:
    """The sum of what each rank may use, if a limit is divided among the ranks that share it."""
    sharing = Counter(scope for own in limits for scope in own)
    return sum(min(limit / sharing[scope] for scope, limit in own.items()) for own in limits)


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
