import csv
import json

import firedrake as fd
import pytest
import sympy as sp

import fnlsolve as fnl
from fnlsolve.adaptivity.studies import compare
from tests.support import SMOOTH, p, square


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


def test_a_study_shows_h_and_marks_what_was_stabilised(tmp_path):
    study = fnl.convergence(SMOOTH, [square(4), square(8)], degree=(1, 2), output=tmp_path)
    rows = json.loads((tmp_path / "convergence.json").read_text())["rows"]
    assert [(row["degree"], row["remarks"]) for row in rows] == 2 * [(1, "smoothed")] + 2 * [
        (2, None)
    ]
    assert [row["h"] for row in rows] == pytest.approx([2 / 4, 2 / 8] * 2)
    assert study[2].orders["h1"] == [rows[3]["h1_order"]] and "smoothed" in repr(study)
    labels = study.plot(norm="h1").axes[0].get_legend_handles_labels()[1]
    assert labels[1] == f"degree 2, order {rows[3]['h1_order']:.2f}" and "stabilised" in labels[2]
    study[2].write(tmp_path / "one.csv")
    assert (tmp_path / "one.csv").read_text().startswith("dofs,l2,l2_order,")


def test_a_level_by_the_other_scheme_is_marked():
    travel = fnl.Problem(sp.sqrt(p.dot(p)), 1, {fnl.Point(0, 0): 0}, boundary=fnl.Free())
    assert "by monotone" in repr(fnl.convergence(travel, square(8), levels=2))


def test_three_methods_with_their_costs(tmp_path):
    methods = ["monotone", "fnfem", "newton-nvfem"]
    options = {"solver_parameters": {"schur_pc_type": "lu"}}
    comparison = fnl.compare(SMOOTH, square(8), methods=methods, **options)
    assert list(comparison.solutions) == methods and not comparison.roots_differ
    assert max(comparison.distances) < 1e-6 < comparison.distance < 1e-2
    comparison.write(tmp_path / "totals.json", table="totals")
    for row in json.loads((tmp_path / "totals.json").read_text())["rows"]:
        assert all(row[phase] > 0 for phase in ("set-up", "start", "equations", "linear", "checks"))
    for wrong in (["auto"], "fnfem", [], ["fnfem", "fnfem"]):
        with pytest.raises(fnl.ProblemError, match="methods"):
            fnl.compare(SMOOTH, square(2), methods=wrong)


def test_different_roots_are_pointed_out(monkeypatch):
    def another_root(problem, mesh, settings, observer):
        if settings.method == "fnfem":
            problem = fnl.Problem(SMOOTH.F, SMOOTH.rhs + 1e-3, SMOOTH.exact)
        return measured(problem, mesh, settings, observer)

    measured = compare._measured
    monkeypatch.setattr(compare, "_measured", another_root)
    comparison = fnl.compare(SMOOTH, square(4))
    assert comparison.roots_differ and "roots differ" in repr(comparison)
