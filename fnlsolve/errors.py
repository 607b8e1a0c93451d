"""The error for bad input, and the wording that messages share."""

import difflib
import importlib
from collections.abc import Iterable
from numbers import Integral
from typing import Any


class ProblemError(ValueError):
    """The input is wrong: the equation, its data, the mesh, an option or a file.

    >>> fnl.Problem("det(M)")
    Traceback (most recent call last):
    fnlsolve.errors.ProblemError: F must be a SymPy expression...
    """


def suggestion(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the choice nearest to a misspelt word, if one is near."""
    near = difflib.get_close_matches(str(word), [str(choice) for choice in choices], n=1)
    return f" Did you mean {near[0]!r}?" if near else ""


def require_choice(name: str, value: object, choices: Iterable[str]) -> None:
    listed = list(choices)
    if not isinstance(value, str) or value not in listed:
        raise ProblemError(
            f"{name} must be one of {', '.join(map(repr, listed))}, not {value!r}."
            + suggestion(value, listed)
        )


def require_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ProblemError(f"{name} must be a whole number, at least {least}, not {value!r}.")


def place(point: Iterable[float]) -> str:
    return "x = (" + ", ".join(f"{coordinate:.4g}" for coordinate in point) + ")"


def brief(thing: object, width: int = 120) -> str:
    text = str(thing)
    return text if len(text) <= width else text[: width - 3] + "..."


def require_firedrake() -> None:
    try:
        importlib.import_module("firedrake")
    except ImportError as error:
        raise ImportError(
            f"This part of fnlsolve needs Firedrake, which failed to import ({error}). Install it "
            "by https://www.firedrakeproject.org/install.html, or put scripts/run, from a "
            "checkout of fnlsolve, before your command: it builds Firedrake on Debian or Ubuntu."
        ) from None
