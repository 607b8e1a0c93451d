"""The weighted norm of a time step's local error, in which the tolerance allows 1."""

import math
from functools import cached_property

import numpy as np

from fnlsolve.backend.parallel import extent, largest, total
from fnlsolve.checks.inspection import Inspection
from fnlsolve.solvers.nonlinear import VerifiedSolution
from fnlsolve.timestepping.coupled_stepper import CoupledStepper
from fnlsolve.timestepping.scalar_stepper import ScalarStepper
from fnlsolve.timestepping.stepper import Stepper

# A step may use the same share of the tolerance as it has of the span, but at least this share.
LEAST_SHARE = 0.05
# While u comes to rest, an early step may err more. If F is nonlinear, by at most this factor.
MAX_RELAXATION = 10.0
# By default errors are measured against no less than this share of the greatest size of u so far.
LEAST_SCALE = 0.05
# Where viscosity smears a kink, a step may also err by this share of the error in space.
SHARE_OF_SPACE_ERROR = 0.25
# A monotone scheme meets the tolerance in time on a mesh with this many nodes across.
NODES_AT_TOLERANCE = 3000
# An unknown that all but vanishes is measured against this share of the largest in its System.
SHARE_OF_OTHERS = 1e-6


class ErrorNorm:
    """Measures local errors against a tolerance. It remembers how large u has been in the run.

    Attributes:
        least_size: The tolerance is relative to at least this size.
    """

    least_size = 0.0

    def __init__(self, stepper: ScalarStepper, tolerance: float, least_scale: float) -> None:
        self._stepper, self._tolerance, self._least_scale = stepper, tolerance, least_scale
        self._initial_u = stepper.first.state.u
        self._initial_size = largest(stepper.comm, np.abs(self._initial_u))
        self._greatest_size, self._greatest_tangent = self._initial_size, 0.0
        self._volumes = stepper.first.inspection.spaces.in_cells(stepper.volumes)
        # The allowance at kinks is kept for as long as steps share one inspection.
        self._inspection: Inspection | None = None
        self._allowed_at_kinks: np.ndarray | float = 0.0

    def scaled_errors(
        self,
        local_errors: dict[int, np.ndarray],
        solution: VerifiedSolution,
        length: float,
        time: float,
        earliness: float,
        decay: float,
    ) -> dict[int, float]:
        """By order, the local error of a step as a multiple of the error that is allowed.

        Args:
            local_errors: By order, the estimated error at each node.
            solution: The solution after the step.
            length: The length of the step.
            time: The t at its end.
            earliness: The elapsed time at which the tolerance must next hold, over that at the
                end of the step. It is at least 1.
            decay: The q from 0 to 1 with which |u_t| falls as 1 / elapsed^q.
        """
        comm = self._stepper.comm
        size = largest(comm, np.abs(solution.state.u))
        scale = self._scale(solution.state.u, size, time, earliness)
        allowed = self._share(length) * scale + 1e-300
        # The error is a high derivative of u in time, which decays at least as fast as u_t does.
        allowed *= min(earliness**decay, np.inf if self._stepper.is_linear else MAX_RELAXATION)
        if self._inspection is not solution.inspection:
            self._inspection = solution.inspection
            self._allowed_at_kinks = SHARE_OF_SPACE_ERROR * _space_error(solution.inspection)

        spaces, volumes, scaled = solution.inspection.spaces, self._volumes, {}
        for order, error in local_errors.items():
            at_free_nodes = spaces.in_cells(np.abs(error) * ~self._stepper.fixed)
            ratios = at_free_nodes / (allowed + self._allowed_at_kinks)
            # Rough data force short steps at first. Diffusion then flattens a narrow error as the
            # root of the time, and only its mean stays.
            peak = largest(comm, ratios) / math.sqrt(earliness)
            mean = total(comm, volumes * ratios) / total(comm, volumes)
            scaled[order] = max(peak, mean)
        if min(scaled.values()) <= 1:
            self._greatest_size = max(self._greatest_size, size)
        return scaled

    def of_tangent(
        self, local_errors: dict[int, np.ndarray], tangent: np.ndarray, length: float
    ) -> dict[int, float]:
        """The same for a derivative of u, in the mean, since it jumps where a control switches."""
        size = largest(self._stepper.comm, np.abs(tangent))
        # Rejected steps count, or a derivative that sets out from zero would have no scale.
        self._greatest_tangent = max(self._greatest_tangent, size)
        allowed = self._share(length) * max(size, LEAST_SCALE * self._greatest_tangent) + 1e-300
        return {k: self._mean(np.abs(error)) / allowed for k, error in local_errors.items()}

    def _share(self, length: float) -> float:
        """The local error that a step of this length may have, as a share of the size of u."""
        begin, end = self._stepper.span
        return self._tolerance * max(length / abs(end - begin), LEAST_SHARE)

    def _mean(self, values: np.ndarray) -> float:
        comm, weights = self._stepper.comm, self._stepper.volumes * ~self._stepper.fixed
        return total(comm, weights * values) / (total(comm, weights) or 1.0)

    def _scale(self, u: np.ndarray, size: float, time: float, earliness: float) -> float:
        """The size to which the tolerance is relative. ``size`` is the largest |u|."""
        begin, end = self._stepper.span
        scale = max(size, self._least_scale * self._greatest_size)
        # A u that hardly changes is measured against the change that the whole span would bring.
        change_so_far = largest(self._stepper.comm, np.abs(u - self._initial_u))
        change = change_so_far * abs((end - begin) / (time - begin or 1e-300))
        scale = max(min(scale, change), LEAST_SCALE * scale)
        # Far below the size that the data will give it, u need not be followed digit by digit.
        if size > 100 * self._initial_size:
            foreseen = LEAST_SCALE * min(size * earliness, self._driven_size)
            scale = max(scale, foreseen, self._tolerance * self._driven_size)
        return max(scale, self.least_size)

    @cached_property
    def _driven_size(self) -> float:
        """About the size that u will reach when the data are greatest."""
        times = self._stepper.timetable.peaks() or self._stepper.span[1:]
        return max(map(self._stepper.size_driven_at, times))


class EulerNorm(ErrorNorm):
    """The norm for a monotone scheme, whose steps are of order 1 as its differences in space are.

    To meet a tolerance of 1e-4 such steps would number many thousands, and the error in space would
    still be far larger. So the length of the steps shrinks in proportion to the tolerance and to
    the spacing of the nodes, and a step may always err as much as the differences in space do.
    """

    def scaled_errors(
        self,
        local_errors: dict[int, np.ndarray],
        solution: VerifiedSolution,
        length: float,
        time: float,
        earliness: float,
        decay: float,
    ) -> dict[int, float]:
        """See ``ErrorNorm.scaled_errors``."""
        u = solution.state.u
        size = largest(self._stepper.comm, np.abs(u))
        scale = min(self._scale(u, size, time, earliness), self._variation(u))
        allowed = self._share(length) * scale + 1e-300
        allowed *= min(earliness**decay, MAX_RELAXATION**2)
        error = math.sqrt(self._mean(local_errors[1] ** 2))
        if error and (limits := solution.discrete.limits):
            # Either norm alone can be misled by a few nodes, at a kink or beside the boundary.
            by_means = self._mean(limits.space_error) / self._mean(np.abs(local_errors[1]))
            allowed += min(error * by_means, math.sqrt(self._mean(limits.space_error**2)))
        scaled = error / allowed
        if scaled <= 1:
            self._greatest_size = max(self._greatest_size, size)
        return {1: scaled}

    def _variation(self, u: np.ndarray) -> float:
        """The range of u and of its initial data together, to which a constant adds nothing.

        It is infinite if those data are constant, since they then show no scale.
        """
        comm, initial = self._stepper.comm, self._initial_u
        is_constant = extent(comm, initial) <= 1e-10 * self._initial_size
        return np.inf if is_constant else extent(comm, np.append(initial, u))

    def _share(self, length: float) -> float:
        """The local error is the square of the relative change in a step."""
        spaces = self._stepper.first.inspection.spaces
        return min(self._tolerance * loosening(spaces.dofs, spaces.dimension), 0.1) ** 2


class RunNorm:
    """The greatest of the norms of a run's unknowns, each of which is measured by its own size."""

    def __init__(self, stepper: Stepper, tolerance: float, least_scale: float) -> None:
        assert isinstance(stepper, ScalarStepper | CoupledStepper)
        members = [stepper] if isinstance(stepper, ScalarStepper) else stepper.members
        kind = EulerNorm if stepper.is_monotone else ErrorNorm
        self._comm, self._norms = stepper.comm, [kind(m, tolerance, least_scale) for m in members]
        self.of_tangent = self._norms[0].of_tangent

    def scaled_errors(
        self, local_errors: dict[int, np.ndarray], solution: VerifiedSolution, **step: float
    ) -> dict[int, float]:
        """See ``ErrorNorm.scaled_errors``."""
        count, by_unknown = len(self._norms), []
        for number, (norm, part) in enumerate(zip(self._norms, solution.each, strict=True)):
            if count > 1:
                norm.least_size = SHARE_OF_OTHERS * largest(self._comm, np.abs(solution.state.u))
            own = {k: error.reshape(count, -1)[number] for k, error in local_errors.items()}
            by_unknown.append(norm.scaled_errors(own, part, **step))
        return {order: max(each[order] for each in by_unknown) for order in by_unknown[0]}


def loosening(dofs: int, dimension: int) -> float:
    """The factor by which a monotone scheme's error in time may exceed the tolerance."""
    return max(NODES_AT_TOLERANCE / dofs ** (1 / dimension), 1)


def _space_error(inspection: Inspection) -> np.ndarray | float:
    """The error in u that a step's residual implies near smeared kinks: a column, by cell."""
    smearing, by_cell = inspection.candidate.smearing, inspection.rule.by_cell
    if smearing is None:
        return 0.0
    (by_past,) = inspection.evaluate([inspection.written.by_past])
    with np.errstate(all="ignore"):
        error = by_cell(np.abs(inspection.terms.residual / by_past)).mean(axis=1)
        if inspection.may_be_held:
            error *= ~by_cell(inspection.is_held).any(axis=1)
        error = np.nan_to_num(error * smearing, posinf=0)
    return inspection.geometry.spread(error, 2 * inspection.dimension)[:, None]
