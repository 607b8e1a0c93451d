"""Verify a discrete solution against the problem as the user wrote it, and warn of inaccuracy.

A check takes an ``Inspection`` of a scheme's ``Candidate``. It returns the text of a fault or of a
warning, or None if it finds nothing, and must be called on all ranks. ``verdict`` lists the checks
that a solution must pass.

The checks share with the schemes the symbolic rewriting of the equation (completed squares, the
recognised Monge–Ampère structure, the obstacles) and the located parts of the boundary, so they
cannot reveal a mistake in those. They share none of the schemes' discrete operators, weights or
linear algebra, so no scaling there can hide a fault.
"""
