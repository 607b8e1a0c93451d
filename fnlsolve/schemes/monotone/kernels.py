"""Compile the loops over nodes that are written in C."""

import re
from collections.abc import Callable
from functools import cache
from importlib.resources import files

from fnlsolve.backend.compiler import compiled


@cache
def loop_of(name: str, dimension: int, order: int = 2) -> Callable[..., None]:
    """The function ``loop`` of a file in ``c/``, for operators of this order."""
    return compiled(f"#define D {dimension}\n#define ORDER {order}\n{_source(name)}")


def _source(name: str) -> str:
    # Headers are pasted in, so that a change in one does not find the old code in the cache.
    text = files(__package__).joinpath("c", name).read_text(encoding="utf-8")
    return re.sub(r'#include "(.+)"', lambda match: _source(match[1]), text)
