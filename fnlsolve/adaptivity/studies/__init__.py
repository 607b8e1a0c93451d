"""Solves on more than one mesh, or by more than one method."""
