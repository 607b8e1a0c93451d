"""Plain records of a solve, which every later stage may hold, write or draw."""

from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Step:
    """One Newton iterate. Each stage begins with its start, which has iteration 0.

    ``residual`` is relative to the size of the Hessian, so it does not depend on the scale of
    the data. ``stage`` is "Newton", or names the recovery that the step belongs to.
    """

    iteration: int
    residual: float
    krylov_iterations: int
    stage: str


@dataclass(frozen=True)
class Errors:
    """‖u − U‖ and ‖∇u − ∇U‖ and ‖D²u − H‖ in L², and the largest |u − U| at a node."""

    l2: float
    h1: float
    hessian: float
    max: float

    def __str__(self) -> str:
        return f"L² {self.l2:.2e}, H¹ {self.h1:.2e}, Hessian {self.hessian:.2e}, max {self.max:.2e}"


@dataclass(frozen=True)
class Estimate:
    """Estimates of ‖u − U‖ and ‖∇u − ∇U‖ in L², and of the largest |u − U| at a node.

    ``at`` has |u − U| at each of the points that were asked for.
    """

    l2: float
    h1: float
    max: float
    at: tuple[float, ...] | None = None

    def __str__(self) -> str:
        return f"L² {self.l2:.1e}, H¹ {self.h1:.1e}, max {self.max:.1e}"


@dataclass(frozen=True)
class Convexity:
    """Finite element convexity: the means of H against every P1 hat function are semidefinite.

    The least values are over those means. ``convex`` and ``concave`` allow for rounding.
    """

    convex: bool
    concave: bool
    least_eigenvalue: float
    least_h11: float
    least_determinant: float


@dataclass(frozen=True)
class Level:
    """One mesh of a study or of an adaptive solve. What is not known is None."""

    dofs: int
    cells: int
    newton_iterations: int
    krylov_iterations: int
    seconds: float
    errors: Errors | None = None
    estimate: float | None = None


@dataclass(frozen=True)
class Record:
    """Everything about a solution but its Functions."""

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

    def after(self, earlier: "Record") -> "Record":
        """A time step inherits whatever changed the equations of the steps before it."""
        changes = ("smoothing", "viscosity", "is_damped", "has_spread_jumps")
        return replace(self, **{k: max(getattr(self, k), getattr(earlier, k)) for k in changes})
