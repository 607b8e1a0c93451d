"""The linear solve of a Newton step: options, the fieldsplit and its multigrid."""
