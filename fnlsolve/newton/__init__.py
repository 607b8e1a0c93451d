"""Finding a root of the discrete equations: starts, the two Newton methods, and remedies."""
