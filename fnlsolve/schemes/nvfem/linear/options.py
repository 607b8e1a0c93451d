"""Solver presets, and the user's PETSc options merged over them."""

import difflib

from firedrake.petsc import PETSc

from fnlsolve.backend.parallel import Comm
from fnlsolve.backend.petsc import (
    PetscOptions,
    blaming_options,
    flattened,
    inserted,
    lu_options,
    new_prefix,
    warn_of_unread,
)
from fnlsolve.errors import ProblemError, require_choice, warn

NEWTON = {
    "snes_type": "newtonls",
    # Halve the step until the residual falls. Fitted models mislead at the kinks of F.
    "snes_linesearch_type": "bt",
    "snes_linesearch_order": 1,
    "snes_linesearch_max_it": 8,
    "snes_max_it": 50,
    # The residual is measured against the size of the Hessian. Unless the user sets this,
    # StoppingRule adapts it to the discretisation error.
    "snes_rtol": 1e-10,
    "snes_atol": 0.0,
    "snes_stol": 0.0,
}

FIELDSPLIT = {
    # The blocks M and C are assembled once, and F′ is applied from its stored values.
    "mat_type": "matfree",
    # Flexible, because the preconditioner is strengthened in mid-solve if it proves too weak.
    "ksp_type": "fgmres",
    "ksp_gmres_restart": 40,
    "ksp_max_it": 200,
    # Split 0 is the Hessian, which is eliminated. Split 1 is U.
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    # The Hessian's rows are linear and already satisfied, so the lower factor has no work.
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "python",
    "fieldsplit_0_pc_python_type": "fnlsolve.schemes.nvfem.linear.fieldsplit.MassPC",
    "fieldsplit_1_ksp_type": "preonly",
    "fieldsplit_1_pc_type": "python",
    "fieldsplit_1_pc_python_type": "fnlsolve.schemes.nvfem.linear.fieldsplit.SchurPC",
}

# LU on the assembled mixed system: nothing to tune, but time and memory grow fast.
DIRECT = {"mat_type": "aij", "ksp_type": "preonly", **lu_options()}

PRESETS = {"fieldsplit": FIELDSPLIT, "direct": DIRECT}
# Options that a user copied from an earlier release name these classes by their former modules.
_MOVED = {
    f"fnlsolve.{home}.fieldsplit.{name}": f"fnlsolve.schemes.nvfem.linear.fieldsplit.{name}"
    for home in ("solvers", "linear")
    for name in ("MassPC", "SchurPC")
}
# The prefixes of the options that a SNES reads at once.
_READ_AT_ONCE = ("snes_", "ksp_", "pc_")
# The prefixes of the options that are read only when a matrix or an inner solver is set up.
_READ_LATER = ("mat_", "fieldsplit_", "schur_", "sub_", "mg_")
# Options that are always accepted, and that are suggested for a misspelt one.
_COMMON = [
    *NEWTON,
    *FIELDSPLIT,
    *DIRECT,
    *"ksp_rtol ksp_atol ksp_monitor snes_monitor snes_view snes_converged_reason".split(),
    "schur_pc_type",
]
# Options that Firedrake or this package reads, or that PETSc reads only after the last step.
_ALWAYS_READ = {
    *"mat_type snes_view snes_converged_reason".split(),
    *"pc_fieldsplit_0_fields pc_fieldsplit_1_fields".split(),
}
# A preconditioner that the user chose is never strengthened, so it gets PETSc's default limit.
PATIENT = {"ksp_max_it": 10_000}


class Options:
    """The PETSc options of a solve.

    Args:
        preset: A key of ``PRESETS``.
        given: The user's ``solver_parameters``, which take precedence over the preset.

    Attributes:
        given: The user's options, flattened.
        petsc: The options for the SNES or the KSP.
        schur: The options for the multigrid on the Schur complement, without their prefix.
        hessian_first: Whether split 0 of the fieldsplit is H, and not U.
        assembled: Whether the Jacobian is assembled as a sparse matrix.
        read, read_of_schur: The names in ``petsc`` and in ``schur`` that have been read so far.

    Raises:
        ProblemError: The preset or an option is unknown, or PETSc refuses an option's value.
    """

    def __init__(self, preset: str, given: PetscOptions | None) -> None:
        require_choice("preset", preset, PRESETS)
        self.given = user = {
            key: _MOVED.get(value, value) if isinstance(value, str) else value
            for key, value in flattened(given).items()
        }
        self.schur = {
            key.removeprefix("schur_"): value
            for key, value in user.items()
            if key.startswith("schur_")
        }
        self.petsc = merged = {**NEWTON, **_linear_defaults(preset, user), **user}
        for key in self.schur:
            del merged[f"schur_{key}"]
        self.hessian_first = str(merged.pop("pc_fieldsplit_0_fields", 1)) == "1"
        merged.pop("pc_fieldsplit_1_fields", None)
        if merged["snes_linesearch_type"] != "bt":
            for key in ("snes_linesearch_order", "snes_linesearch_max_it"):
                if key not in user:
                    del merged[key]
        self.assembled = merged["mat_type"] != "matfree"
        if merged["mat_type"] not in ("matfree", "aij"):
            warn(f"mat_type {merged['mat_type']!r} is not supported, so the matrix is 'aij'.")
        if self.assembled:
            merged["mat_type"] = "aij"
        self.read, self.read_of_schur = set(_ALWAYS_READ), set[str]()
        self._unchecked = list(user)
        if user:
            self._require_known()

    def name_unread(self, comm: Comm, has_solved: bool) -> None:
        """Warn, once, of the user's options that nothing has read.

        ``has_solved`` says whether a linear system has been solved. Before that, an inner solver
        may still read its options, so only the misspelt ones among them are named.
        """
        due = [
            key
            for key in self._unchecked
            if has_solved or key.startswith(_READ_AT_ONCE) or _misspelt(key, 0.94)
        ]
        self._unchecked = [key for key in self._unchecked if key not in due]
        # Newton's steps apply only the preconditioner of the Schur complement's solver.
        of_schur = {f"schur_{key}" for key in self.read_of_schur if not key.startswith("ksp_")}
        if due:
            warn_of_unread(comm, due, self.read | of_schur, _COMMON)

    def _require_known(self) -> None:
        """Let a scratch SNES read the options, to learn which ones PETSc knows."""
        snes, ksp, prefix = PETSc.SNES(), PETSc.KSP(), new_prefix()
        for solver, options, read in (snes, self.petsc, self.read), (ksp, self.schur, None):
            solver.create(PETSc.COMM_SELF).setOptionsPrefix(prefix)
            with blaming_options(), inserted(prefix, options, read):
                solver.setFromOptions()
        if self.given.get("snes_stol"):
            self.read.discard("snes_stol")  # The stopping rule tests only the residual.
        if not self.assembled:
            self.read.discard("snes_lag_jacobian")  # The Jacobian is always the latest iterate's.
        for key in (key for key in self.given if key not in self.read):
            if (
                key in _COMMON
                or "view" in key
                or key.startswith("snes_lag")
                or key.startswith(_READ_LATER)
            ):
                continue
            near = _misspelt(key, 0.88)
            if near or not key.startswith(_READ_AT_ONCE):
                hint = f" Did you mean {near!r}?" if near else ""
                raise ProblemError(f"solver_parameters has the unknown option {key!r}.{hint}")


def _misspelt(key: str, likeness: float) -> str | None:
    """The common option of which this seems a misspelling, if there is one."""
    near = [] if key in _COMMON else difflib.get_close_matches(key, _COMMON, 1, likeness)
    return near[0] if near else None


def _linear_defaults(preset: str, user: PetscOptions) -> PetscOptions:
    """The preset, without the parts that the user's choice of preconditioner leaves unread."""
    defaults = dict(PRESETS[preset])
    chosen = user.get("pc_type", defaults["pc_type"])
    if chosen != defaults["pc_type"]:
        other = {"mat_type": "aij", "ksp_type": "gmres"}
        defaults = dict({"fieldsplit": FIELDSPLIT, "lu": DIRECT}.get(chosen, other))
    if chosen != "fieldsplit":
        return defaults
    if any(key.startswith(("schur_", "fieldsplit_")) for key in user):
        defaults |= PATIENT
    for split in ("fieldsplit_0_pc", "fieldsplit_1_pc"):
        if user.get(f"{split}_type", "python") != "python":
            del defaults[f"{split}_python_type"]
            defaults["mat_type"] = "aij"
    if "pc_fieldsplit_schur_precondition" in user:
        defaults["mat_type"] = "aij"
    if user.get("ksp_type", "fgmres") not in ("gmres", "fgmres"):
        del defaults["ksp_gmres_restart"]
    return defaults
