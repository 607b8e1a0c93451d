"""Pictures of solutions and studies, drawn without a screen.

Each function takes a ``path`` that ends in .png, .pdf or .svg, or a Matplotlib axis ``ax``, or
both, and returns the Figure. In 3D they show a slice. Under MPI every rank must call them; rank
0 draws, and the others get None.
"""

from fnlsolve.plots.meshes import gradient_map, mesh
from fnlsolve.plots.solutions import contours, convexity, error, overview, section, surface
from fnlsolve.plots.studies import convergence, histories

__all__ = [
    "contours", "convergence", "convexity", "error", "gradient_map", "histories", "mesh",
    "overview", "section", "surface",
]  # fmt: skip
