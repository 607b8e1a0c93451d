import firedrake as fd
import meshio
import numpy as np
import pytest

import fnlsolve as fnl
from tests.support import M, area, disk_msh, x

TEXT = disk_msh(rings=3)
POLYGON = 9 * np.sin(np.pi / 9)
ON_THE_RIM = fnl.Problem(M.det(), 1, {"rim": 0})


def rim_length(mesh):
    return fd.assemble(1 * fd.ds(7, domain=mesh))


@pytest.mark.parametrize(("order", "bound"), [(1, 5e-3), (2, 1e-4), (3, 1e-3)])
def test_the_disk_by_name(disk, order, bound):
    mesh = disk(order)
    assert fnl.solve(ON_THE_RIM, mesh).errors((x.dot(x) - 1) / 2).max < bound
    assert (abs(area(mesh) - np.pi) < 1e-4) == (order > 1)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("bom.msh", TEXT.encode("utf-8-sig")),
        ("utf16.msh", TEXT.encode("utf-16")),
        ("crlf.msh", TEXT.replace("\n", "\r\n").encode()),
        ("UPPER.MSH", TEXT.encode()),
        ("Löcher 圆.msh", TEXT.encode()),
        (
            "unused.msh",
            TEXT.replace("\n37\n", "\n38\n").replace("$EndNodes", "38 9 9 9\n$EndNodes").encode(),
        ),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else value,
)
def test_files_as_editors_save_them(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    mesh = fnl.read_mesh(str(tmp_path / name))
    assert area(mesh) == pytest.approx(POLYGON)
    assert rim_length(mesh) == pytest.approx(36 * np.sin(np.pi / 18))


@pytest.mark.parametrize("ending", ["vtu", "vtk", "xdmf", "mesh"])
def test_other_formats_keep_their_tags(tmp_path, ending):
    (tmp_path / "disk.msh").write_text(TEXT)
    source = meshio.read(tmp_path / "disk.msh")
    tags = {"tags": source.cell_data["gmsh:physical"]}
    meshio.write(
        tmp_path / f"disk.{ending}", meshio.Mesh(source.points, source.cells, cell_data=tags)
    )
    mesh = fnl.read_mesh(tmp_path / f"disk.{ending}")
    assert area(mesh) == pytest.approx(POLYGON) and rim_length(mesh) > 6


def test_an_unknown_name_lists_those_there_are(disk):
    with pytest.raises(fnl.ProblemError, match=r"It has 'rim' \(tag 7\)"):
        fnl.solve(fnl.Problem(M.det(), 1, {"edge": 0}), disk())


def test_a_name_that_no_facet_carries(tmp_path):
    (tmp_path / "disk.msh").write_text(TEXT.replace(" 2 7 1 ", " 2 0 1 "))
    with pytest.raises(fnl.ProblemError, match="on no boundary facet.*SaveAll"):
        fnl.solve(ON_THE_RIM, fnl.read_mesh(tmp_path / "disk.msh"))


def test_bad_files(tmp_path):
    head, elements = TEXT.split("$Elements\n")
    only_curves = head + "\n".join(["$Elements", "18", *elements.split("\n")[1:19], "$EndElements"])
    for name, content, cause in [
        ("cut.msh", TEXT[:2000], "truncated"),
        ("curves.msh", only_curves, "no triangles.*Physical Surface"),
        ("empty.msh", "", "is empty"),
        ("fluent.msh", "(0 grid)", "not a Gmsh mesh"),
        ("broken.vtu", "<VTKFile", "damaged"),
        ("model.step", "ISO", "known mesh format"),
        ("missing.msh", None, "No such file"),
    ]:
        if content is not None:
            (tmp_path / name).write_text(content)
        with pytest.raises(fnl.ProblemError, match=cause):
            fnl.read_mesh(tmp_path / name)
