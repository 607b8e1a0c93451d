"""Data on regular grids, images, and convex sets."""
