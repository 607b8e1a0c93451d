"""A mesh's geometry, boundary, spaces and refinement, and the data and measures on it."""
