"""Discretisations. Everything outside this folder sees them through ``interface.py``."""
