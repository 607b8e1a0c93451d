"""The commands and flags of the command line, and the parsing of their values."""

import argparse
from typing import NoReturn

from fnlsolve import __version__
from fnlsolve.errors import ProblemError

# The commands that take a problem, with their summaries.
COMMANDS = {
    "solve": "solve on one mesh",
    "converge": "measure errors and orders under uniform refinement",
    "compare": "solve by several methods, and compare their steps, errors and costs",
    "adapt": "solve with adaptive refinement",
    "evolve": "solve a time-dependent problem",
}


class Default(int):
    """A flag's default number, which its type tells apart from the same number when given."""


class _Parser(argparse.ArgumentParser):
    """A parser that raises ProblemError where argparse would print its usage and exit."""

    def error(self, message: str) -> NoReturn:
        raise ProblemError(f"{message}. See {self.prog} --help.")


def parse(argv: list[str] | None) -> argparse.Namespace:
    """Return the command and the values of its flags, from ``argv`` or else from ``sys.argv``.

    Raises:
        ProblemError: A command, a flag or a value is wrong.
    """
    parser = _Parser(
        prog="fnlsolve", description="Solve fully nonlinear elliptic PDEs.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"fnlsolve {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands.add_parser("list", help="list the problems in the catalogue")

    def add_command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    parsers = {name: add_command(name, summary) for name, summary in COMMANDS.items()}
    for command in parsers.values():
        _add_common(command)
    _add_converge(parsers["converge"])
    parsers["compare"].add_argument(
        "--methods",
        type=lambda text: text.split(","),
        metavar="A,B",
        help="any of fnfem, newton-nvfem and monotone (default: the first two)",
    )
    _add_adapt(parsers["adapt"])
    _add_evolve(parsers["evolve"])
    for name in ("solve", "adapt", "evolve"):
        _add_results(parsers[name])
    summary = "find the optimal map from one image's brightness to another's"
    _add_transport(add_command("transport", summary))
    return parser.parse_args(argv)


def _add_converge(command: argparse.ArgumentParser) -> None:
    command.add_argument("--levels", type=_count, default=4, help="how many meshes (default: 4)")


def _add_adapt(command: argparse.ArgumentParser) -> None:
    option = command.add_argument
    option(
        "--max-dofs",
        type=_count,
        default=Default(10_000),
        help="most unknowns (default: 10000, or no limit with --accuracy)",
    )
    option("--tolerance", type=float, default=0, help="stop at this error estimate")


def _add_evolve(command: argparse.ArgumentParser) -> None:
    option = command.add_argument
    option("--span", type=_point, metavar="START,END", help="in place of the problem's own")
    option("--frames", type=_count, metavar="N", help="keep the start and N equally spaced times")
    option("--steps", type=_count, help="take so many equal steps")
    option("--tolerance", type=float, default=1e-4, help="for the error in time (default: 1e-4)")
    option("--restart", metavar="FILE", help="go on from this saved time")
    option("--gif", action="store_true", help="also write an animation")


def _add_results(command: argparse.ArgumentParser) -> None:
    """Add the flags of the commands that end with one solution."""
    option = command.add_argument
    accuracy = "the largest error, as a share of the range, or with --at of the values there"
    option("--accuracy", type=float, help=accuracy)
    option("--estimate", action="store_true", help="estimate the error on finer meshes")
    option("--vtk", action="store_true", help="also write a file for ParaView")
    at = "write U at this point to a CSV file; repeatable; use --at=-1,0 for a minus"
    option("--at", type=_point, action="append", default=[], metavar="X,Y", help=at)


def _add_transport(command: argparse.ArgumentParser) -> None:
    option = command.add_argument
    option("source", help="an image file")
    option("target", help="an image file")
    option(
        "-n",
        type=_count,
        help="cells along the longer side (default: half the pixels, at most 128)",
    )
    option("--black", type=float, default=0, help="the density of black (default: 0)")
    option("--white", type=float, default=1, help="the density of white (default: 1)")
    _add_for_any_solve(command)


def _add_common(command: argparse.ArgumentParser) -> None:
    """Add the arguments of every command that takes a problem."""
    option = command.add_argument
    option("problem", help="a name from the catalogue, or the path of a Python file")
    meshes = command.add_mutually_exclusive_group().add_argument
    meshes("--mesh", metavar="FILE", help="a mesh file to use instead of the problem's own mesh")
    meshes("-n", type=_count, help="cells along a side of the problem's own (first) mesh")
    option("--preset", choices=["fieldsplit", "direct"], default="fieldsplit", help="linear solver")
    option("--penalty", type=float, default=0, help="weight of the gradient-jump term")
    smoothing = "length in cells over which the Hessian is smoothed; 0 for none (default: auto)"
    option("--smoothing", type=_smoothing, default="auto", metavar="C", help=smoothing)
    option("--literal", action="store_true", help="do not reformulate Monge-Ampere equations")
    setting = "give a parameter a value; repeatable"
    option("--set", type=_setting, action="append", default=[], metavar="NAME=VALUE", help=setting)
    _add_for_any_solve(command)


def _add_for_any_solve(command: argparse.ArgumentParser) -> None:
    """Add the flags of every command but ``list``."""
    option = command.add_argument
    option("--degree", type=_count, default=Default(2), help="of the elements (default: 2)")
    # These are the keys of schemes.registry.SCHEMES, which cannot be imported without Firedrake.
    option("--method", choices=["auto", "fnfem", "newton-nvfem", "monotone"], help="default: auto")
    option("--output", default="output", metavar="DIR", help="folder for results (default: output)")
    option("--format", choices=["png", "pdf", "svg"], default="png", help="of the pictures")
    option("--ignore-memory", action="store_true", help="run even if it seems not to fit")
    option("--quiet", action="store_true", help="show no progress")


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def _smoothing(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither auto nor a number") from None


def _setting(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name.strip(), float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER, as in alpha=2.5") from None


def _point(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a point, as in 0.5,0.25") from None
