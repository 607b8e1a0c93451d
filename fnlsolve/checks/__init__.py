"""Judge a candidate against the problem as the user wrote it.

Nothing here imports Newton's method or the linear algebra, so none of their scalings can hide a
fault.
"""
