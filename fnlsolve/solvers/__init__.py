"""Solve one problem on one mesh."""
