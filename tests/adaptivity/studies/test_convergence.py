import csv
import json

import firedrake as fd
import pytest

import fnlsolve as fnl
from tests.support import SMOOTH, square


def test_the_tables_hold_the_same_numbers(tmp_path):
    study = fnl.convergence(SMOOTH, square(4), levels=3, output=tmp_path)
    assert [level.dofs for level in study.levels] == [81, 289, 1089]
    rows = json.loads((tmp_path / "convergence.json").read_text())["rows"]
    with open(tmp_path / "convergence.csv") as file:
        assert [float(row["h1"]) for row in csv.DictReader(file)] == [row["h1"] for row in rows]
    assert rows[2]["h1"] == study.levels[2].errors.h1
    assert rows[2]["h1_order"] == pytest.approx(2, abs=0.1)
    order = f"{rows[2]['h1_order']:.2f}"
    for text in (repr(study), study._repr_html_(), (tmp_path / "convergence.tex").read_text()):
        assert order in text and "Krylov" in text


def test_without_an_exact_solution_the_finest_level_stands_in():
    blind = fnl.Problem(SMOOTH.F, SMOOTH.rhs, SMOOTH.exact)
    study = fnl.convergence(blind, square(4), levels=4)
    truth = study.solutions[0].errors(SMOOTH.exact)
    assert "finest level" in repr(study) and study.levels[-1].errors is None
    assert vars(study.levels[0].errors) == pytest.approx(vars(truth), rel=0.05)


def test_a_failed_level_loses_nothing_before_it(tmp_path):
    with pytest.raises(fnl.ProblemError, match="dimension"):
        fnl.convergence(SMOOTH, [square(2), square(4), fd.UnitIntervalMesh(2)], output=tmp_path)
    assert len((tmp_path / "convergence.csv").read_text().splitlines()) == 3


def test_moved_coordinates_survive_refinement():
    mesh = square(2)
    mesh.coordinates.dat.data[:] *= 0.5
    fine = fnl.convergence(SMOOTH, mesh, levels=2).solutions[1].mesh
    assert abs(fine.coordinates.dat.data_ro).max() == pytest.approx(0.5)


def test_a_comparison_reports_steps_errors_and_times(tmp_path):
    comparison = fnl.compare(SMOOTH, square(4))
    assert all(word in repr(comparison) for word in ("residual", "distance", "L² error", "seconds"))
    comparison.write(tmp_path / "steps.csv")
    assert len((tmp_path / "steps.csv").read_text().splitlines()) == len(comparison.distances) + 1
