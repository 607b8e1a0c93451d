"""Studies of one problem: its convergence under refinement, and a comparison of methods."""
