"""Read a Firedrake checkpoint without running any code from it.

Private parts: ``CheckpointFile._unpickle`` and ``CheckpointFile._load_ufl_element``. They pass what
the file holds to ``pickle.loads`` and ``eval``, and Firedrake has no option to prevent that.
"""

import ast
import io
import pickle
from typing import NoReturn

import finat.ufl
import firedrake as fd
import numpy as np
import ufl

# The only names that the description of an element may use.
_ELEMENTS = ("FiniteElement", "VectorElement", "TensorElement")
_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


class _PlainData(pickle.Unpickler):
    """An unpickler of numbers, strings and containers, which refuses classes and functions."""

    def find_class(self, module: str, name: str) -> NoReturn:
        raise ValueError(f"it asks to run {module}.{name}")


class SafeCheckpointFile(fd.CheckpointFile):
    """A CheckpointFile that raises ValueError where Firedrake's would run code from the file."""

    def _unpickle(self, obj: np.void) -> object:
        return _PlainData(io.BytesIO(obj.tobytes())).load()

    def _load_ufl_element(self, path: str, name: str) -> object:
        description = self.get_attr(path, f"{name}_repr")
        return _element(ast.parse(description, mode="eval").body)


def _element(node: ast.expr) -> object:
    """Evaluate the ``repr`` of an element, which may hold only elements, cells and literals."""
    if isinstance(node, ast.Name) and node.id in _CELLS:
        return getattr(ufl, node.id)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in _ELEMENTS:
        keywords = {str(keyword.arg): _element(keyword.value) for keyword in node.keywords}
        return getattr(finat.ufl, node.func.id)(*map(_element, node.args), **keywords)
    return ast.literal_eval(node)
