"""Thin helpers over PETSc and Firedrake's assembly."""
