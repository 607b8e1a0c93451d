"""Optimal transport and mesh movement. Both state a Problem and call the solver."""
