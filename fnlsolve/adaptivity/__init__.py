"""Choose the degree, the mesh and the steps that reach a given accuracy."""
