"""Whole solves give the same answer without each private part, and only the backend has any."""

import ast
from pathlib import Path

import firedrake as fd
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.backend.public_ways import PUBLIC_WAYS
from tests.support import BOWL, M, p

ANGLE = sp.Symbol("angle")
ALONG = sp.Matrix([sp.cos(ANGLE), sp.sin(ANGLE)])
# The control is found by a numerical search.
PROBLEM = fnl.Problem(fnl.sup(M.trace() + ALONG.dot(M * ALONG + p), (ANGLE, 0, 1)), exact=BOWL)


@pytest.mark.parametrize("name", PUBLIC_WAYS)
def test_a_solve_is_the_same_by_the_public_way(name, monkeypatch):
    def solve():
        solution = fnl.solve(PROBLEM, fd.UnitSquareMesh(8, 8))
        return solution.newton_iterations, solution.u.dat.data_ro, solution.at([0.3, 0.4])

    ours = solve()
    PUBLIC_WAYS[name](monkeypatch)
    for one, other in zip(ours, solve(), strict=True):
        assert one == pytest.approx(other, rel=1e-9)


def test_other_folders_import_only_what_firedrake_offers():
    # Firedrake calls this one public, though it does not export it.
    offered = {*dir(fd), "plex_from_cell_list"}
    for path in Path(fnl.__file__).parent.rglob("*.py"):
        if path.parent.name == "backend":
            continue
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                assert not [a for a in node.names if a.name.startswith(("pyop2", "firedrake."))], (
                    path
                )
            elif isinstance(node, ast.ImportFrom) and node.module.startswith(
                ("pyop2", "firedrake")
            ):
                assert {alias.name for alias in node.names} <= offered, path
                assert not node.module.startswith("pyop2"), path
