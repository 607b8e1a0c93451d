"""The error for bad input, the warning of inaccuracy, and helpers to check and word input."""

import contextlib
import difflib
import functools
import importlib.metadata
import inspect
import math
import os
import re
import warnings
from collections.abc import Callable, Iterable
from numbers import Integral, Real
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
# The year and the month of the oldest release of Firedrake that works.
OLDEST_FIREDRAKE = 2026, 10


class ProblemError(ValueError):
    """The input is wrong: the equation, its data, the mesh, an option or a file.

    >>> fnl.Problem("det(M)")
    Traceback (most recent call last):
    fnlsolve.errors.ProblemError: F must be a SymPy expression...
    """


class AccuracyWarning(UserWarning):
    """The solution is returned, but is probably far from the true one.

    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fnl.AccuracyWarning)  # Raise it as an error.
    ...     solution = fnl.solve(problem, mesh)
    """


class UnknownOption(ProblemError, TypeError):
    """An unknown keyword argument. It is also a TypeError, as Python itself would raise."""


class Unsupported(ProblemError):
    """One scheme does not take a problem that another may."""


def require_known_options(given: Iterable[str], known: list[str]) -> None:
    """Raise UnknownOption, with a suggestion, if a given name is not a known one."""
    for name in given:
        if name not in known:
            raise UnknownOption(
                f"There is no option {name!r}.{suggestion(name, known)} "
                f"The options are {', '.join(known)}."
            )


def known_options_only(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a misspelt keyword argument a ProblemError that offers the right one."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: Arguments.args, **options: Arguments.kwargs) -> Result:
        require_known_options(options, known)
        return function(*args, **options)

    return checked


def warn(message: str | Warning) -> None:
    """Issue a warning from the user's own line, however deep in the package the call is.

    Python shows a warning once for each line, so one issued from ours would hide the later ones.
    """
    our_files = (os.path.dirname(__file__) + os.sep, contextlib.__file__)
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(our_files):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def suggestion(word: object, choices: Iterable[object]) -> str:
    """Return a sentence offering the choice nearest to a misspelt word, if one is near."""
    near = difflib.get_close_matches(str(word), [str(choice) for choice in choices], n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """Raise ProblemError unless the option ``name`` has one of the choices as its value."""
    listed = list(choices)
    if not isinstance(value, str) or value not in listed:
        raise ProblemError(
            f"{name} must be one of {', '.join(map(repr, listed))}, not {value!r}."
            + suggestion(value, listed)
        )


def require_count(name: str, value: object, least: int = 1) -> None:
    """Raise ProblemError unless the option ``name`` is a whole number, at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ProblemError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def require_size(name: str, value: object) -> None:
    """Raise ProblemError unless the option ``name`` is a finite number that is not negative."""
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ProblemError(f"{name} must be a finite number that is not negative, not {value!r}.")


def place(point: Iterable[float]) -> str:
    """Return a point as messages write it, such as "x = (0.5, 0.25)"."""
    return "x = (" + ", ".join(f"{coordinate:.4g}" for coordinate in point) + ")"


def brief(thing: object, width: int = 120) -> str:
    """Return the text of a thing, cut to at most ``width`` characters."""
    text = str(thing)
    return text if len(text) <= width else text[: width - 3] + "..."


def require_firedrake() -> None:
    """Import Firedrake, or raise an ImportError that says how to install the right version."""
    with contextlib.suppress(importlib.metadata.PackageNotFoundError):
        found = importlib.metadata.version("firedrake")
        if tuple(map(int, re.findall(r"\d+", found)[:2])) < OLDEST_FIREDRAKE:
            raise ImportError(
                f"fnlsolve needs Firedrake {'.'.join(map(str, OLDEST_FIREDRAKE))} or later, and "
                f"this is {found}. Upgrade it, or put scripts/run, from a checkout of fnlsolve, "
                "before your command: it builds that version beside yours."
            )
    try:
        importlib.import_module("firedrake")
    except ImportError as error:
        raise ImportError(
            f"This part of fnlsolve needs Firedrake, which failed to import ({error}). Install it "
            "by https://www.firedrakeproject.org/install.html, or put scripts/run, from a "
            "checkout of fnlsolve, before your command: it builds Firedrake on Debian or Ubuntu."
        ) from None
