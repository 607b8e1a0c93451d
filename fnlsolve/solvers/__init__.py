"""Solve one problem on one mesh, and estimate the error and the derivatives of the solution."""
