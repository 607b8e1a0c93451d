"""Measure a discrete solution: errors, convexity, controls, error indicators."""
