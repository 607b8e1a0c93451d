"""The Monge–Ampère schemes of the package agd, on a grid of the unit square."""

import contextlib
import io
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
from agd import AutomaticDifferentiation as ad
from agd import Domain, Selling
from agd.ExportedCode.Notebooks_NonDiv import MongeAmpere as schemes

Formula = Callable[[np.ndarray], np.ndarray]

TOLERANCES = (1e-1, 1e-2, 1e-4)
# The stencil's reach, the start, and the residual to stop at.
SETTINGS: list[dict[str, Any]] = [
    {"conditioning": conditioning, "start": start, "tolerance": tolerance}
    for conditioning, start, tolerance in itertools.product(
        (15, 5), ("poisson", "bowl"), TOLERANCES
    )
]


def solve(
    f: Formula, g: Formula, n: int, conditioning: float, start: str, tolerance: float
) -> np.ndarray:
    """The values at the interior points of an (n + 1) × (n + 1) grid."""
    grid = np.mgrid[0 : n + 1, 0 : n + 1] / n
    with np.errstate(all="ignore"), contextlib.redirect_stdout(io.StringIO()):
        boundary = Domain.Dirichlet(Domain.Box([[0, 1], [0, 1]]), g, grid)
        density = np.where(boundary.interior, f(grid), 1.0)
        arguments = Selling.SuperbasesForConditioning(conditioning), density, boundary
        options: dict[str, Any] = {"stop": {"verbosity": 0, "residue_tol": tolerance}}
        # The faster scheme needs f > 0.
        scheme = schemes.SchemeUniform_Opt
        if density.min() > 0:
            scheme = schemes.SchemeMALBR_Opt
            options["damping"] = ad.Optimization.damping_default(_loses_convexity)
        if start == "poisson":
            guess = _poisson(density, boundary)
        else:
            guess = ((grid - 0.5) ** 2).sum(axis=0) / 2 - 0.25 + np.min(g(grid))
        values = ad.Optimization.newton_root(scheme, guess, arguments, **options)
    return np.asarray(values)[1:-1, 1:-1].ravel()


def _loses_convexity(u: np.ndarray, stencil: Any, density: np.ndarray, boundary: Any) -> bool:
    # agd's own test accepts only a constant density.
    determinant = density - schemes.SchemeMALBR(u, stencil, density, boundary)
    return bool(determinant[boundary.interior].min() <= density.min() / 100)


def _poisson(density: np.ndarray, boundary: Any) -> np.ndarray:
    u = ad.Sparse.identity(density.shape)
    residual = 2 * np.sqrt(density) - boundary.Diff2(u, (1, 0)) - boundary.Diff2(u, (0, 1))
    return np.where(boundary.interior, residual, u - boundary.grid_values).solve()
