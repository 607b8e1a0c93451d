"""Run a command, and turn every expected failure into one message and an exit status."""

import argparse
import io
import os
import sys
import warnings

from fnlsolve.cli.arguments import parse
from fnlsolve.cli.catalogue import catalogue, find, summary
from fnlsolve.errors import ProblemError, require_firedrake

# Exit statuses.
NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# These variables give the rank without starting MPI, which would make --help and list slow.
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")


def main(argv: list[str] | None = None) -> int:
    """Run the command in ``argv``, or else in ``sys.argv``, and return the exit status.

    The status is 0 for success, 1 if the solve fails, 2 for bad input and 130 after Ctrl-C.
    """
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    try:
        arguments = parse(argv)
        if arguments.command == "list":
            _list()
            return 0
        return _run(arguments)
    except (ProblemError, ImportError) as error:
        return _fail(error, BAD_INPUT)
    except MemoryError:
        return _fail("Out of memory. Use a coarser mesh, or more machines.", NOT_CONVERGED)
    except KeyboardInterrupt:
        return _fail(
            "Interrupted. Finished levels and times are in the output folder.", INTERRUPTED
        )


def _list() -> None:
    problems = catalogue()
    width = max(map(len, problems))
    if _is_first_rank():
        print("\n".join(f"{name:{width}}  {summary(path)}" for name, path in problems.items()))


def _run(arguments: argparse.Namespace) -> int:
    """Run a command that needs Firedrake, which is slow to import and so is imported here."""
    path = None if arguments.command == "transport" else find(arguments.problem)
    # PETSc would take our arguments for its own options.
    saved, sys.argv = sys.argv, sys.argv[:1]
    try:
        require_firedrake()
    finally:
        sys.argv = saved
    from fnlsolve.cli.commands import Job
    from fnlsolve.cli.images import transport_images
    from fnlsolve.solvers.results.failure import ConvergenceError

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
        try:
            if path is None:
                transport_images(arguments)
            else:
                Job(arguments, path).run()
        except ConvergenceError as error:
            return _fail(error, NOT_CONVERGED)
    return 0


def _is_first_rank() -> bool:
    """Whether this process is alone or is rank 0."""
    return all(os.environ.get(name, "0") == "0" for name in RANK_VARIABLES)


def _tell(message: str) -> None:
    if _is_first_rank():
        print(f"fnlsolve: {message}", file=sys.stderr, flush=True)


def _fail(error: object, status: int) -> int:
    """Print the error once, and return this rank's exit status."""
    _tell(f"error: {error}")
    # mpiexec ends the job at the first failure, which must not come before rank 0 has printed.
    # Once Firedrake has started MPI, the ranks wait for each other as they exit.
    return status if _is_first_rank() or "firedrake" in sys.modules else 0
