"""The two Newton methods, and when they stop."""
