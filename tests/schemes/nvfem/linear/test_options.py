import copy

import pytest
from firedrake.petsc import PETSc

import fnlsolve as fnl
from tests.support import METHODS, SMOOTH, distance, square

CHOICES = {
    "LU": {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    "assembled": {"mat_type": "aij"},
    "LU on the Schur split": {"fieldsplit_1": {"pc_type": "lu"}},
    "ILU and GAMG": {"fieldsplit_0_pc_type": "ilu", "fieldsplit_1_pc_type": "gamg"},
    "selfp": {"pc_fieldsplit_schur_precondition": "selfp", "fieldsplit_1_pc_type": "lu"},
    "own multigrid": {"schur_pc_type": "gamg"},
    "full factorisation": {"pc_fieldsplit_schur_fact_type": "full", "ksp_rtol": 1e-9},
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", CHOICES)
@pytest.mark.filterwarnings("error::UserWarning")
def test_options_are_merged_over_the_preset(name, method):
    mesh, options = square(8), copy.deepcopy(CHOICES[name])
    solution = fnl.solve(SMOOTH, mesh, method=method, solver_parameters=options)
    assert distance(solution, fnl.solve(SMOOTH, mesh)) < 1e-8 and not solution.recoveries
    assert options == CHOICES[name]


@pytest.mark.parametrize("method", METHODS)
def test_newtons_options_are_obeyed(method, capfd):
    def solve(**options):
        return fnl.solve(SMOOTH, square(8), method=method, solver_parameters=options)

    assert solve(snes_rtol=1e-2).newton_iterations < solve().newton_iterations
    with pytest.raises(fnl.ConvergenceError, match="snes_max_it"):
        solve(snes_max_it=1)
    solve(ksp_monitor=None)
    assert "KSP Residual norm" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"degre": 3}, "Did you mean 'degree'"),
        ({"degree": 0}, "degree must be"),
        ({"method": "newton"}, "method must be one of"),
        ({"penalty": -1}, "penalty must be"),
        ({"smoothing": "on"}, "smoothing must be"),
        ({"smoothing": -1}, "smoothing must be"),
        ({"preset": "lu"}, "preset must be"),
        ({"initial_guess": "zero"}, "initial_guess must be"),
        ({"solver_parameters": {"snes_maxit": 3}}, "Did you mean 'snes_max_it'"),
        ({"solver_parameters": {"ksp_type": "gmers"}}, "gmers"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(fnl.ProblemError, match=cause):
        fnl.solve(SMOOTH, square(4), **options)


def test_a_preconditioner_can_be_named_as_in_the_first_release():
    options = {"fieldsplit_0_pc_python_type": "fnlsolve.solvers.fieldsplit.MassPC"}
    assert fnl.solve(SMOOTH, square(4), solver_parameters=options).errors().l2 < 0.03


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["none", "jacobi"])
def test_a_weak_preconditioner_is_kept(name, method):
    coarse, fine = (
        fnl.solve(SMOOTH, square(n), method=method, solver_parameters={"schur_pc_type": name})
        for n in (8, 16)
    )
    assert fine.krylov_iterations > 1.8 * coarse.krylov_iterations > 100 and not fine.recoveries


@pytest.mark.parametrize(
    ("method", "options", "name"),
    [
        ("fnfem", {"schur_pc_typ": "none"}, "schur_pc_typ"),
        ("fnfem", {"schur_mg_levels_pc_sor_its": 2}, "schur_mg_levels_pc_sor_its"),
        ("fnfem", {"pc_type": "lu", "fieldsplit_1_ksp_type": "cg"}, "fieldsplit_1_ksp_type"),
        ("newton-nvfem", {"fieldsplit_1_ksp_typ": "cg"}, "fieldsplit_1_ksp_typ"),
        ("newton-nvfem", {"snes_ksp_ew": None}, "snes_ksp_ew"),
        ("monotone", {"pc_typ": "lu"}, "pc_typ"),
    ],
)
def test_an_option_that_nothing_read_is_named(method, options, name):
    with pytest.warns(UserWarning, match=f"'{name}' here, so it is unused") as caught:
        fnl.solve(SMOOTH, square(8), method=method, solver_parameters=options)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "options", [{"snes_type": "newtontr"}, {"schur_pc_type": "x"}, {"fieldsplit_1_pc_type": "x"}]
)
def test_what_cannot_be_obeyed_is_refused(options):
    with pytest.raises(fnl.ProblemError, match="newtontr|PC type x"):
        fnl.solve(SMOOTH, square(4), solver_parameters=options)


@pytest.mark.parametrize("method", METHODS)
def test_the_view_shows_the_whole_solver(method, capfd):
    options = {"snes_view": None, "schur_pc_type": "gamg"}
    fnl.solve(SMOOTH, square(4), method=method, solver_parameters=options)
    PETSc.Viewer.STDOUT().flush()
    view = capfd.readouterr().out
    assert all(f"type: {kind}" in view for kind in ("fgmres", "fieldsplit", "icc", "gamg"))
