"""Read a solution at points: U, its derivatives and its controls, also between kept times."""

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import sympy as sp
from scipy.interpolate import PchipInterpolator

from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.errors import ProblemError
from fnlsolve.mesh.data.fields import values_anywhere
from fnlsolve.mesh.measures.norms import controls_from
from fnlsolve.symbolic.variables import state_symbols, upper_indices


def controls_at(
    problem: Problem,
    mesh: fd.MeshGeometry,
    points: np.ndarray,
    u: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> dict[sp.Symbol, np.ndarray]:
    """The optimal controls at points, from U and its derivatives there, a row for each point."""
    d = problem.dimension
    state = [*(hessian[:, i, j] for i, j in upper_indices(d)), *gradient.T, u]
    values = values_anywhere([statement_of(problem).residual], problem.parameters, mesh)(points)
    values |= dict(zip(state_symbols(d), state, strict=True))
    return {s: row[: len(u)] for s, row in controls_from(problem, values, mesh.comm).items()}


def neighbours(times: Sequence[float], time: float) -> list[int]:
    """The indices of the ascending times to interpolate from: an equal one, or up to two a side.

    Raises:
        ProblemError: The time does not lie among them.
    """
    gaps = np.abs(np.subtract(times, time))
    if gaps.min() <= 1e-12 * max(abs(times[0]), abs(times[-1])):
        return [int(gaps.argmin())]
    if not times[0] < time < times[-1]:
        kept = f"from {times[0]:g} to {times[-1]:g}" if len(times) > 1 else f"only {times[0]:g}"
        raise ProblemError(
            f"The time {time:g} is not within the kept times, which are {kept}. Give evolve "
            "times= that lie around it."
        )
    after = int(np.searchsorted(times, time))
    return list(range(max(after - 2, 0), min(after + 2, len(times))))


def interpolated(
    times: Sequence[float], time: float, read: Callable[[int], np.ndarray]
) -> np.ndarray:
    """Values at a time, from those that ``read`` gives for the index of a kept time.

    The interpolant is Fritsch and Butland's cubic, which stays between the neighbouring values.
    """
    near = neighbours(times, time)
    if len(near) == 1:
        return read(near[0])
    return PchipInterpolator([times[k] for k in near], [read(k) for k in near])(time)
