"""The two Newton methods, their linear algebra, and what they return."""
