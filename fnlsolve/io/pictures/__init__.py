"""Draw Functions and records with Matplotlib. ``fnlsolve.plots`` offers these pictures to users.

Every rank must call a function that makes a picture. Rank 0 draws it and gets the Figure, and the
others get None. ``path`` is a PNG, PDF or SVG file to write, or None. ``ax`` is the caller's own
axis, or one for each panel, or None for a new figure.
"""
