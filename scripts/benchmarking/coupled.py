"""Systems, jumps and distributions, each with the simpler task that it is measured against."""

from collections.abc import Callable
from functools import partial

import firedrake as fd
import sympy as sp

import fnlsolve as fnl
from benchmarking import monotone
from problems import jump_put, regime_put

Task = Callable[[], object]


def puts(count: int) -> tuple[Task, Task]:
    """A European put in so many regimes of volatility, and in one."""
    (M,), (p,), u, (S,) = fnl.variables(1)
    t, u_t = fnl.time_variables()

    def problem(share: float, switches: sp.Expr) -> fnl.Problem:
        F = u_t + (0.15 + 0.25 * share) ** 2 * S**2 * M / 2 + 0.05 * (S * p - u) + switches
        return fnl.Problem(F, dirichlet={1: 100 * sp.exp(0.05 * (t - 1)), 2: 0})

    run = partial(fnl.evolve, mesh=regime_put.mesh(), span=(1, 0), initial=regime_put.initial)
    return partial(run, _ring(count, problem, u)), partial(run, problem(0.5, 0))


def planes(count: int) -> tuple[Task, Task]:
    """A steady Bellman equation in 2D, in so many regimes and in one."""
    M, p, u, x = fnl.variables(2)

    def problem(share: float, switches: sp.Expr) -> fnl.Problem:
        F = (0.2 + share / 5) * M.trace() + p.dot(p) / 2 - u + switches
        return fnl.Problem(F, -sp.sin(3 * x[0] + share) * x[1], boundary=fnl.Neumann(0))

    run = partial(fnl.solve, mesh=fd.UnitSquareMesh(64, 64))
    return partial(run, _ring(count, problem, u)), partial(run, problem(0.5, 0))


def jumps(_: int) -> tuple[Task, Task]:
    """Merton's put, and the same without its integral."""
    without = fnl.Problem(jump_put.F.subs(jump_put.lam, 0), dirichlet=jump_put.far)
    run = partial(fnl.evolve, mesh=jump_put.mesh(), span=jump_put.span, initial=jump_put.initial)
    return partial(run, jump_put.problem), partial(run, without)


def distribution(n: int) -> tuple[Task, Task]:
    """The wealth of a household whose income diffuses, and the monotone solve that precedes it."""
    mesh = monotone.mesh_for("saving", n)
    solve = partial(fnl.solve, monotone.PROBLEMS["saving"], mesh, method="monotone")
    # A solution keeps its chain, so each run gets a new one.
    solutions = [solve() for _ in range(8)]
    return lambda: solutions.pop().distribution(), solve


def _ring(count: int, problem: Callable[[float, sp.Expr], fnl.Problem], u: sp.Symbol) -> fnl.System:
    """Regimes that switch to their two neighbours. Each gets its share of the way round."""
    names = sp.symbols(f"regime:{count}")
    switches = [names[k - 1] + names[(k + 1) % count] - 2 * u for k in range(count)]
    return fnl.System({names[k]: problem(k / (count - 1), switches[k]) for k in range(count)})


PAIRS = {pair.__name__: pair for pair in (puts, planes, jumps, distribution)}
