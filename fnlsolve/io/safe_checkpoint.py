"""A CheckpointFile that runs no code from the file. Firedrake's own uses pickle and eval."""

import ast
import io
import pickle
from typing import NoReturn

import finat.ufl
import firedrake as fd
import numpy as np
import ufl

_ELEMENTS = ("FiniteElement", "VectorElement", "TensorElement")
_CELLS = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


class _PlainData(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> NoReturn:
        raise ValueError(f"it asks to run {module}.{name}")


class SafeCheckpointFile(fd.CheckpointFile):
    def _unpickle(self, obj: np.void) -> object:
        return _PlainData(io.BytesIO(obj.tobytes())).load()

    def _load_ufl_element(self, path: str, name: str) -> object:
        return _element(ast.parse(self.get_attr(path, f"{name}_repr"), mode="eval").body)


def _element(node: ast.expr) -> object:
    if isinstance(node, ast.Name) and node.id in _CELLS:
        return getattr(ufl, node.id)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in _ELEMENTS:
        keywords = {str(keyword.arg): _element(keyword.value) for keyword in node.keywords}
        return getattr(finat.ufl, node.func.id)(*map(_element, node.args), **keywords)
    return ast.literal_eval(node)
