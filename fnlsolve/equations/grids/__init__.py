"""Data and sets that are held as plain arrays, without a mesh.

``grid`` interpolates values on a regular grid, which ``images`` can read from a file. ``measures``
holds measures on such grids, and the discrete Legendre transform between them. ``bodies`` holds
convex hulls and explores sets that are given by a formula. ``level_sets`` finds all parts of such a
set.
"""
