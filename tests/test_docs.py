"""Every Python example in the manual and in the docstrings runs."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import firedrake
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import SMOOTH, M, disk_msh, p, u, x

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def _examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_mesh(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("disk.msh").write_text(disk_msh(order=2))


@pytest.mark.parametrize("page", [*filter(_examples, PAGES)], ids=lambda page: page.name)
def test_page(page):
    names = {"__name__": "example"}
    for example in _examples(page):
        exec(compile(example, page.name, "exec"), names)
    assert names["fnl"] is fnl


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_docstrings():
    mesh = firedrake.UnitSquareMesh(8, 8)
    names = {"fnl": fnl, "sp": sp, "firedrake": firedrake, "M": M, "p": p, "u": u, "x": x}
    names |= {"problem": SMOOTH, "mesh": mesh, "solution": fnl.solve(SMOOTH, mesh)}
    results = [
        doctest.testmod(
            importlib.import_module(info.name), globs=names, optionflags=doctest.ELLIPSIS
        )
        for info in pkgutil.walk_packages(fnl.__path__, "fnlsolve.")
    ]
    assert sum(r.attempted for r in results) > 40 and not any(r.failed for r in results)
