"""The symbolic layer: SymPy expressions, their derivatives, and their evaluation.

``variables`` defines the symbols M, p, u and x. ``nodes``, ``spectral`` and ``polynomials`` add
kinds of expression that SymPy lacks. ``calculus`` differentiates expressions, ``rewriting``
transforms them and ``printing`` displays them. ``interpreter`` evaluates them, either on NumPy
arrays (the folder ``arrays``) or as UFL (``translation``). Nothing here imports Firedrake.
"""
