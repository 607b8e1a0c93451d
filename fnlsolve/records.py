"""Plain records of a solve, which every later stage may hold, write or draw."""

from dataclasses import dataclass, field, replace

# The stage of the only Step of a solution that holds the initial data of an evolution.
INITIAL_DATA = "initial data"


@dataclass(frozen=True)
class Step:
    """One Newton iterate, as listed in ``Solution.history``.

    Attributes:
        iteration: Its number within its stage. Each stage begins with its start, as iteration 0.
        residual: The residual relative to the size of the Hessian, so that it does not depend on
            the scale of the data.
        krylov_iterations: How many Krylov iterations the step to this iterate took.
        stage: "Newton", or the name of the recovery that the step belongs to.
    """

    iteration: int
    residual: float
    krylov_iterations: int
    stage: str


@dataclass(frozen=True)
class Errors:
    """The errors of U and of its discrete Hessian H, against a known solution u.

    Attributes:
        l2: ‖u − U‖ in L².
        h1: ‖∇u − ∇U‖ in L², which is the H¹ seminorm.
        hessian: ‖D²u − H‖ in L².
        max: The largest |u − U| at a node.
    """

    l2: float
    h1: float
    hessian: float
    max: float

    def __str__(self) -> str:
        return f"L² {self.l2:.2e}, H¹ {self.h1:.2e}, Hessian {self.hessian:.2e}, max {self.max:.2e}"


@dataclass(frozen=True)
class Estimate:
    """Estimates of the errors of U, made without knowing the solution u.

    Attributes:
        l2: The estimate of ‖u − U‖ in L².
        h1: The estimate of ‖∇u − ∇U‖ in L².
        max: The estimate of the largest |u − U| at a node.
        at: The estimate of |u − U| at each point that was asked for, or None without points.
    """

    l2: float
    h1: float
    max: float
    at: tuple[float, ...] | None = None

    def __str__(self) -> str:
        return f"L² {self.l2:.1e}, H¹ {self.h1:.1e}, max {self.max:.1e}"


@dataclass(frozen=True)
class Convexity:
    """Finite element convexity, judged by the means of the Hessian H against P1 hat functions.

    Attributes:
        convex: Whether every mean is positive semidefinite, up to rounding.
        concave: Whether every mean is negative semidefinite, up to rounding.
        least_eigenvalue: The least eigenvalue of any mean.
        least_h11: The least entry H₁₁ of any mean.
        least_determinant: The least determinant of any mean.
    """

    convex: bool
    concave: bool
    least_eigenvalue: float
    least_h11: float
    least_determinant: float


@dataclass(frozen=True)
class Level:
    """The solve on one mesh of a convergence study or of an adaptive solve.

    Attributes:
        dofs: The number of unknowns of U.
        cells: The number of cells.
        newton_iterations: The Newton steps on this mesh.
        krylov_iterations: The Krylov iterations on this mesh.
        seconds: The time of the solve.
        errors: The errors, or None if there is nothing to measure against.
        estimate: The adaptive loop's error estimate, or None if none was made.
        h: The size of a cell of mean volume: 1 / n for n × n squares, cut or not. None if unknown.
        remarks: How it was stabilised or that another scheme solved it, in a few words, or None.
    """

    dofs: int
    cells: int
    newton_iterations: int
    krylov_iterations: int
    seconds: float
    errors: Errors | None = None
    estimate: float | None = None
    h: float | None = None
    remarks: str | None = None


@dataclass(frozen=True)
class Record:
    """Everything about a solution but its Functions.

    Attributes:
        method: The name of the method that gave U.
        history: The Newton iterates.
        recoveries: The remedies that were tried after the first attempt failed.
        penalty: The weight of the gradient-jump term in the equations that U solves.
        seconds: The time of the solve.
        compatibility_factor: What the right side was multiplied by to suit the boundary
            conditions, or None.
        compatibility_shift: What was added to the right side for that purpose, or None.
        levels: One entry for each mesh of an adaptive solve.
        smoothing: The greatest length, in cells, over which the Hessian was smoothed.
        time: The time of a solution in an evolution, or None.
        viscosity: The greatest artificial viscosity.
        is_damped: Whether jumps of the gradient were damped where drift dominates.
        has_spread_jumps: Whether jumps in the boundary data were spread over a few cells.
        unknowns: The values of the unknown constants, by name.
        unattained: The most by which U leaves Dirichlet data that hold in the viscosity sense.
        reason: Why the default chose this method, or None if it had no cause to try another.
    """

    method: str
    history: tuple[Step, ...]
    recoveries: tuple[str, ...]
    penalty: float
    seconds: float
    compatibility_factor: float | None
    compatibility_shift: float | None
    levels: tuple[Level, ...] = ()
    smoothing: float = 0.0
    time: float | None = None
    viscosity: float = 0.0
    is_damped: bool = False
    has_spread_jumps: bool = False
    unknowns: dict[str, float] = field(default_factory=dict)
    unattained: float = 0.0
    reason: str | None = None

    def after(self, earlier: "Record") -> "Record":
        """Return this time step's record, with the greatest stabilisation of it and ``earlier``.

        Whatever changed the equations of an earlier step has changed this step's solution too.
        """
        return replace(
            self,
            smoothing=max(self.smoothing, earlier.smoothing),
            viscosity=max(self.viscosity, earlier.viscosity),
            is_damped=self.is_damped or earlier.is_damped,
            has_spread_jumps=self.has_spread_jumps or earlier.has_spread_jumps,
        )
