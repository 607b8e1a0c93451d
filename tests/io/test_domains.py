"""The domain that is solved on is the one that the file or the mesh means."""

import firedrake as fd
import meshio
import numpy as np
import pytest
import sympy as sp

import fnlsolve as fnl
from tests.support import (
    CENTRE,
    POISSON,
    M,
    area,
    disk_msh,
    edges_where,
    grid,
    mesh_of,
    msh,
    side_by_side,
    u,
    x,
)

POISSON_PROBLEM = fnl.Problem(M.trace(), 1, 0)
HALVES = side_by_side(grid(8, size=(0.5, 1)), grid(8, (0.5, 0), (0.5, 1)))
WHOLE = grid(8)
_EDGES = edges_where(*WHOLE, lambda x, y: x == x)
RIM = _EDGES[np.abs(WHOLE[0][_EDGES].mean(axis=1) - 0.5).max(axis=1) == 0.5]
CURVE = edges_where(*WHOLE, lambda x, y: (y == 0.5) & (abs(x - 0.5) <= 0.25))


@pytest.fixture
def read(tmp_path):
    def from_text(text, name="mesh.msh"):
        (tmp_path / name).write_text(text)
        return fnl.read_mesh(tmp_path / name)

    return from_text


def _soup():
    points = WHOLE[0][WHOLE[1]].reshape(-1, 2)
    noise = np.random.default_rng(0).normal(size=points.shape) * 1e-9
    return points + noise, np.arange(len(points)).reshape(-1, 3)


@pytest.mark.parametrize("parts", [HALVES, _soup()], ids=["halves", "soup"])
def test_a_seam_is_closed(read, parts):
    with pytest.warns(UserWarning, match="seam, as at x = "):
        mesh = read(msh(*parts))
    assert fnl.solve(POISSON_PROBLEM, mesh).at(CENTRE) == pytest.approx(POISSON, abs=1e-4)


def test_a_seam_in_a_firedrake_mesh_is_named():
    with pytest.warns(UserWarning, match=r"seam, as at x = \(0.5, "):
        fnl.Solver(POISSON_PROBLEM, mesh_of(*HALVES))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_tagged_slit_stays(read):
    mesh = read(msh(*HALVES, [("slit", 1, edges_where(*HALVES, lambda x, y: x == 0.5))]))
    assert fnl.solve(POISSON_PROBLEM, mesh).at(CENTRE) == pytest.approx(0, abs=1e-12)


def _folded():
    points = WHOLE[0].copy()
    points[40] += 0.2
    return points, WHOLE[1]


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        (side_by_side(WHOLE, grid(3, (0.3, 0.3), (0.4, 0.4))), r"overlap, as at x = \(0.7"),
        (side_by_side(WHOLE, WHOLE), "overlap"),
        (side_by_side(grid(4), grid(8, (1, 0))), r"hanging nodes.* x = \(1, "),
        (_folded(), r"folded.* x = \(0.6"),
    ],
    ids=["inside", "twice", "hanging", "folded"],
)
def test_unsound_meshes(read, parts, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        read(msh(*parts))
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.solve(POISSON_PROBLEM, mesh_of(*parts))


def test_folds_in_other_cells():
    for mesh in (
        fd.UnitIntervalMesh(4),
        fd.UnitSquareMesh(4, 4, quadrilateral=True),
        fd.UnitCubeMesh(4, 4, 4),
    ):
        points = mesh.coordinates.dat.data.reshape(mesh.num_vertices(), -1)
        points[(points == 0.5).all(axis=1)] += 0.3
        with pytest.raises(fnl.ProblemError, match="folded"):
            fnl.solve(fnl.Problem(fnl.variables(mesh.geometric_dimension).M.trace(), 1, 0), mesh)


def test_a_period_is_kept(read):
    left, right = (np.flatnonzero(WHOLE[0][:, 0] == side) + 1 for side in (0, 1))
    shift = "Affine 1 0 0 1 0 1 0 0 0 0 1 0 0 0 0 1"
    pairs = [f"{a} {b}" for a, b in zip(right, left, strict=True)]
    walls = [edge for edge in RIM if np.ptp(WHOLE[0][edge, 1]) == 0]
    text = msh(
        *WHOLE, [("walls", 1, walls)], ["$Periodic", 1, "1 2 4", shift, 9, *pairs, "$EndPeriodic"]
    )
    exact = sp.cos(2 * sp.pi * x[0]) * sp.sin(sp.pi * x[1])
    solution = fnl.solve(fnl.Problem(M.trace(), -5 * sp.pi**2 * exact, {"walls": 0}), read(text))
    assert solution.at([0.01, 0.5]) == pytest.approx(0.998, abs=0.01)


@pytest.mark.filterwarnings("ignore:The error of U")
def test_conditions_on_inner_curves(read):
    mesh = read(msh(*WHOLE, [("slit", 2, CURVE), ("both", 4, [*RIM, *CURVE])]))
    with pytest.raises(fnl.ProblemError, match="'slit'.* inside the domain"):
        fnl.solve(fnl.Problem(M.trace(), 1, 0, boundary={"slit": fnl.Neumann(0)}), mesh)
    pinned = fnl.Problem(M.trace(), 1, {"slit": 0, "on_boundary": 0})
    assert fnl.solve(pinned, mesh).at(CENTRE) == pytest.approx(0, abs=1e-12)


def test_the_rest_of_the_boundary_holds_no_inner_facets(read):
    left = [edge for edge in RIM if WHOLE[0][edge, 0].max() == 0]
    others = [edge for edge in RIM if WHOLE[0][edge, 0].max() > 0]
    mesh = read(msh(*WHOLE, [("left", 1, left), ("both", 4, [*others, *CURVE])]))
    solution = fnl.solve(fnl.Problem(M.trace(), 1, {"left": 0, "on_boundary": 0}), mesh)
    assert solution.at(CENTRE) == pytest.approx(POISSON, abs=1e-4)


def test_a_condition_on_a_torus():
    with pytest.warns(UserWarning, match="no boundary, so .* holds nowhere"):
        fnl.Solver(fnl.Problem(M.trace() - u, 1, 5), fd.PeriodicUnitSquareMesh(4, 4))


def test_a_mesh_in_another_plane(read):
    with pytest.warns(UserWarning, match=r"its z as x\[1\]"):
        assert area(read(msh(np.insert(WHOLE[0], 1, 3, axis=1), WHOLE[1]))) == pytest.approx(1)


def test_groups_that_share_a_name(read):
    text = msh(*WHOLE, [("wall", 1, RIM[:10]), ("wall", 2, RIM[10:]), ("wall", 99, [])])
    mesh = read(text.replace('1 99 "wall"', '2 99 "wall"'))
    solution = fnl.solve(fnl.Problem(M.trace(), 1, {"wall": 0}), mesh)
    assert solution.at(CENTRE) == pytest.approx(POISSON, abs=1e-4)


def test_a_partitioned_file(read):
    rows = """$MeshFormat; 4.1 0 8; $EndMeshFormat; $PhysicalNames; 1; 1 7 "rim"; $EndPhysicalNames
        $Entities; 0 1 1 0; 1 0 0 0 1 1 0 1 7 0; 1 0 0 0 1 1 0 1 8 0; $EndEntities
        $PartitionedEntities; 2; 0; 0 2 2 0; 2 1 1 1 1 0 0 0 1 1 0 1 7 0
        3 2 1 2 1 2 0 0 0 1 1 0 1 7 0; 2 2 1 1 1 0 0 0 1 1 0 1 8 0; 3 2 1 1 2 0 0 0 1 1 0 1 8 0
        $EndPartitionedEntities; $Nodes; 1 4 1 4; 2 2 0 4; 1; 2; 3; 4; 0 0 0; 1 0 0; 1 1 0; 0 1 0
        $EndNodes; $Elements; 4 4 1 4; 1 2 1 1; 1 1 2; 1 3 1 1; 2 1 3; 2 2 2 1; 3 1 2 3
        2 3 2 1; 4 1 3 4; $EndElements"""
    mesh = read(rows.replace("; ", "\n"))
    assert area(mesh) == pytest.approx(1) and fd.assemble(
        1 * fd.ds(7, domain=mesh)
    ) == pytest.approx(1)


@pytest.mark.parametrize("version", ["4.2", "5.1"])
def test_legacy_vtk_with_no_title_and_with_metadata(read, tmp_path, version):
    source = meshio.Mesh(np.insert(WHOLE[0], 2, 0, axis=1), [("triangle", WHOLE[1])])
    meshio.vtk.write(tmp_path / "plain.vtk", source, fmt_version=version, binary=False)
    first, _, rest = (tmp_path / "plain.vtk").read_text().split("\n", 2)
    metadata = "METADATA\nINFORMATION 1\nNAME L2_NORM_RANGE LOCATION vtkDataArray\nDATA 2 0 1.4\n\n"
    text = f"{first}\n\n" + rest.replace("CELLS", f"{metadata}CELLS")
    assert area(read(text, "mesh.vtk")) == pytest.approx(1)


def test_curved_medit(read, tmp_path):
    (tmp_path / "disk.msh").write_text(disk_msh(order=2))
    source, rows = meshio.read(tmp_path / "disk.msh"), ["MeshVersionFormatted 2", "Dimension", 3]
    rows += ["Vertices", len(source.points), *(f"{a} {b} {c} 1" for a, b, c in source.points)]
    for keyword, block in zip(["EdgesP2", "TrianglesP2"], source.cells, strict=True):
        rows += [
            keyword,
            len(block.data),
            *(" ".join(map(str, [*row + 1, 7])) for row in block.data),
        ]
    mesh = read("\n".join(map(str, [*rows, "End"])), "disk.mesh")
    assert area(mesh) == pytest.approx(np.pi, abs=1e-4)
    assert fd.assemble(1 * fd.ds(7, domain=mesh)) == pytest.approx(2 * np.pi, abs=1e-3)
