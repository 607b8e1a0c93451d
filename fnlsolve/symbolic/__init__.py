"""Equations as SymPy expressions. Nothing here imports UFL or Firedrake."""
