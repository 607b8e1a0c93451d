"""Evaluate expressions, and optimise controls, at many points with NumPy."""
