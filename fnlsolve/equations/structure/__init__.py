"""What is recognised in a problem, and the operator that is solved for it."""
