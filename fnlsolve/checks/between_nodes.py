"""Warn of obstacles, boundary data and point masses that the mesh does not resolve.

They leave no trace in U, so the error indicators cannot find them.
"""

import numpy as np
import sympy as sp

from fnlsolve.backend.parallel import extent, largest, smallest, worst_place
from fnlsolve.checks.inspection import Inspection
from fnlsolve.equations.boundary import Dirichlet
from fnlsolve.equations.masses import PointMass
from fnlsolve.mesh.data.fields import values_anywhere
from fnlsolve.mesh.data.jumps import is_measured
from fnlsolve.mesh.data.oscillation import Datum, nodal_rule
from fnlsolve.mesh.lattice import Lattice
from fnlsolve.mesh.parts import BoundaryPart
from fnlsolve.symbolic.arrays.numeric import column_max_abs, evaluate_together
from fnlsolve.symbolic.calculus import derivative
from fnlsolve.symbolic.rewriting import outermost
from fnlsolve.symbolic.variables import variables

# The user is told of an effect above this share of the range of U, or of a mass.
NOTICEABLE = 0.08
# The remedy for what lies between the nodes.
ADVICE = "Refine the mesh there, or put a vertex at that place."


def missed_obstacle(inspection: Inspection) -> str | None:
    """A warning that U crosses an obstacle, which is imposed only at the nodes, or None."""
    if not inspection.written.obstacles:
        return None
    spaces, comm, nodal = inspection.spaces, inspection.comm, inspection.candidate.u.dat.data_ro
    # An outer obstacle wins over the inner ones, so only those of its sense are sure to hold.
    obstacles = inspection.written.obstacles
    sense = obstacles[-1].sense
    members = [obstacle.member for obstacle in obstacles if obstacle.sense == sense]
    lattice, u = Lattice(spaces), variables(spaces.dimension).u
    points = lattice.points.reshape(-1, spaces.dimension)
    values = values_anywhere(members, inspection.problem.parameters, spaces.mesh)(points)
    values[u] = lattice.of(nodal).ravel()
    crossings = [sense * m / sp.Abs(derivative(m, u), evaluate=False) for m in members]
    excess = np.nan_to_num(evaluate_together(comm, crossings, values), posinf=0).max(axis=0)
    worst = largest(comm, excess)
    if worst <= NOTICEABLE * extent(comm, nodal) + 1e3 * inspection.noise:
        return None
    where = worst_place(comm, excess, points)
    return f"Between the nodes near {where}, U crosses the obstacle by {worst:.2g}. {ADVICE}"


def missed_boundary_data(inspection: Inspection) -> str | None:
    """A warning that the Dirichlet data have a narrow part that no node sees, or None."""
    spaces, comm, d = inspection.spaces, inspection.comm, inspection.dimension
    geometry, parameters = inspection.geometry, inspection.problem.parameters
    # The effect of a mass on the boundary falls off with the distance as Poisson's kernel does.
    noticeable = NOTICEABLE * extent(comm, inspection.candidate.u.dat.data_ro) + inspection.noise
    noticeable *= np.pi * (spaces.diameter / 10) ** (d - 1)
    for part, condition in inspection.conditions if d > 1 else ():
        expr = condition.expression
        is_formula = isinstance(condition, Dirichlet) and not is_measured(condition, parameters)
        if not (is_formula and isinstance(part, BoundaryPart)) or expr.is_polynomial():
            continue
        corners = geometry.boundary.corners[part.facets(geometry)]
        datum = Datum(expr, values_anywhere([expr], parameters, spaces.mesh), d)
        _, _, missed, seen = datum.integrals(corners, nodal_rule(d - 1, spaces.degree))
        is_missed = np.abs(missed) > np.maximum(noticeable, seen)
        if where := worst_place(comm, is_missed, corners.mean(axis=1)):
            return f"The Dirichlet data near {where} have a part that no node sees. {ADVICE}"
    return None


def smeared_mass(inspection: Inspection) -> str | None:
    """A warning that F′ varies much over the cells that a point mass is spread over, or None.

    In each cell, the mass has an effect in proportion to 1 / |F′| there.
    """
    written, rule, comm = inspection.written, inspection.rule, inspection.comm
    if written.is_fully_nonlinear:
        return None
    for mass in outermost([written.residual], PointMass):
        bump, *position = inspection.evaluate([mass, *mass.position])
        distances = np.linalg.norm(rule.points - np.transpose(position), axis=1)
        response = 1 / np.maximum(column_max_abs(inspection.slopes.T), 1e-300)
        at_mass = largest(comm, response[distances <= smallest(comm, distances)])
        if abs(rule.integrate(bump * response) / at_mass - 1) > NOTICEABLE:
            return (
                f"The point mass near {worst_place(comm, bump, rule.points)} is spread over cells "
                "in which the coefficients differ much, which changes its effect. Refine the mesh "
                "there."
            )
    return None
