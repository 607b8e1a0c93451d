"""The fields that couple some equations on one mesh, and the scalar problems that hold them."""

from collections.abc import Iterator, Sequence
from functools import cache

import firedrake as fd
import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import extent, gathered, largest
from fnlsolve.equations.controls import Optimum
from fnlsolve.equations.coupling import Equations, Read
from fnlsolve.equations.parameters import is_field
from fnlsolve.equations.problem import Problem, statement_of
from fnlsolve.equations.slopes import slope_values
from fnlsolve.errors import AccuracyWarning, warn
from fnlsolve.mesh.boundary import Boundary
from fnlsolve.mesh.data.fields import snapshot
from fnlsolve.mesh.geometry import Geometry
from fnlsolve.mesh.reading import Reader
from fnlsolve.mesh.spaces import Spaces
from fnlsolve.solvers.coupled.convolution import Convolution, shifts_of
from fnlsolve.solvers.coupled.probes import Extension
from fnlsolve.solvers.coupled.terms import ConstantIntegral, OtherUnknown, PairwiseTerm, Slope, Term
from fnlsolve.solvers.nonlinear import frozen_problem
from fnlsolve.symbolic.aliases import Parameters
from fnlsolve.symbolic.nodes import IntegralOver
from fnlsolve.symbolic.variables import TIME

# A warning is given if interpolating u between the values of a control errs by this share of it.
UNDERSAMPLED = 0.01


class Fields:
    """A Function for each coupling term. ``update`` overwrites them all.

    Args:
        equations: The equations.
        spaces: The spaces of every unknown, and of the fields.
        is_monotone: Whether u must be read with weights that are not negative.

    Attributes:
        symbols: Those of the unknowns, or None if there is just one Problem.
        problems: The equations as ordinary problems, whose parameters include the Functions.
        exprs: For each equation, the term that each of its fields stands for.

    Raises:
        ProblemError: A term is not supported.
    """

    def __init__(self, equations: Equations, spaces: Spaces, is_monotone: bool) -> None:
        self.spaces, self.problems, self.exprs = spaces, list[Problem](), []
        self.symbols = equations.symbols if equations.is_system else None
        self._samples: list[list[fd.Function]] = []
        self._functions: list[dict[sp.Symbol, fd.Function]] = []
        for number in range(len(equations.problems)):
            problem, exprs, samples = equations.localised(
                number, lambda _: fd.Function(spaces.scalar)
            )
            self._samples += [[problem.parameters[symbol] for symbol in each] for each in samples]
            self._functions.append({symbol: problem.parameters[symbol] for symbol in exprs})
            self.problems.append(problem)
            self.exprs.append(exprs)

        @cache
        def extensions() -> list[Extension]:
            reader, geometry = Reader(spaces, is_monotone), Geometry(spaces.mesh)
            return [
                Extension(reader, Boundary(problem, spaces, geometry), problem.parameters)
                for problem in self.problems
            ]

        def term_of(expr: sp.Expr, owner: int) -> Term:
            if isinstance(expr, Read) and not expr.point:
                return OtherUnknown(spaces, expr.unknown)
            term = PairwiseTerm(expr, owner, extensions())
            if not isinstance(expr, IntegralOver):
                return term
            parameters = self.problems[owner].parameters
            numbers = {TIME, *(s for s, value in parameters.items() if not is_field(value))}
            if not term.reads and term.body.free_symbols <= {*numbers, *term.variables}:
                return ConstantIntegral(term, owner)
            if shifts := shifts_of(term, numbers):
                return Convolution(term, shifts, owner, extensions()[term.reads[0].unknown])
            return term

        self._terms = [
            {symbol: term_of(expr, owner) for symbol, expr in exprs.items()}
            for owner, exprs in enumerate(self.exprs)
        ]

    def frozen(self, given: Sequence[Problem]) -> list[Problem]:
        """The problems, with snapshots of the parameters that these forms of them now have."""
        return [
            problem.with_parameters(frozen_problem(each).parameters)
            for problem, each in zip(self.problems, given, strict=True)
        ]

    def update(
        self, us: Sequence[np.ndarray], parameters: Sequence[Parameters], only: int | None = None
    ) -> None:
        """Give the fields, or ``only`` those of one equation, the values for these unknowns."""
        wholes = [gathered(self.spaces.comm, u) for u in us]
        for number in range(len(us)) if only is None else [only]:
            for symbol, term in self._terms[number].items():
                self._functions[number][symbol].dat.data_wo[:] = term.evaluate(wholes, parameters)

    def are_finite(self) -> bool:
        """Whether all the fields are finite at this rank's nodes."""
        functions = (function for own in self._functions for function in own.values())
        return all(np.isfinite(function.dat.data_ro).all() for function in functions)

    def warn_if_undersampled(self) -> None:
        """Warn if u is far from linear between the values of a control at which it is read."""
        comm = self.spaces.comm
        for functions in self._samples:
            values = np.array([function.dat.data_ro for function in functions])
            bend = largest(comm, np.abs(np.diff(values, 2, axis=0))) / 8
            if bend > UNDERSAMPLED * extent(comm, values) + 1e-9 * largest(comm, np.abs(values)):
                warn(
                    AccuracyWarning(
                        f"A control that moves a point is read at {len(functions)} values, which "
                        "are too far apart for this u. Give it a narrower interval."
                    )
                )

    def slopes(self, number: int) -> Iterator[tuple[sp.Symbol, Slope]]:
        """Yield each derivative of one equation's fields, as they were last updated."""
        for symbol, term in self._terms[number].items():
            yield from ((symbol, slope) for slope in term.slopes())

    def linear_parts(self, direction: Sequence[np.ndarray]) -> list[Parameters]:
        """For each equation, the derivative of each field in a direction, as last updated.

        The direction has nodal values for each unknown. A field's gradient gets its derivative too.
        """
        wholes, parts = [gathered(self.spaces.comm, each) for each in direction], list[Parameters]()
        for number, problem in enumerate(self.problems):
            sums = dict[sp.Symbol, np.ndarray]()
            for symbol, slope in self.slopes(number):
                sums[symbol] = sums.get(symbol, 0) + slope.times(wholes[slope.unknown])
            functions = {symbol: self.spaces.function_of(each) for symbol, each in sums.items()}
            gradients = slope_values(statement_of(problem).slopes, functions)
            parts.append(functions | {s: snapshot(s, each) for s, each in gradients.items()})
        return parts

    def controls(self, number: int) -> dict[sp.Symbol, np.ndarray]:
        """At the nodes, the best controls of one equation's impulses, as they were last updated."""
        controls = dict[sp.Symbol, np.ndarray]()
        for symbol, term in self._terms[number].items():
            if isinstance(term, PairwiseTerm) and isinstance(self.exprs[number][symbol], Optimum):
                controls |= term.controls()
        return controls
