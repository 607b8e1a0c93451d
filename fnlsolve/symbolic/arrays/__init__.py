"""Evaluate expressions, find their roots, and maximise them over controls, at many points at once.

``numeric`` evaluates with NumPy, by replaying the lists of operations that ``programs`` records.
``native`` compiles such a list to C. ``roots`` solves a scalar equation at each point.
``optimiser`` maximises over controls, with a grid search (``peaks``) and then ``trust_region``.
"""
