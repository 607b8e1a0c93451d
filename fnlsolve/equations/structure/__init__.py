"""Analyse a problem symbolically, and derive the expressions that solvers and checks evaluate.

``recognition`` detects Monge–Ampère and σ₂ equations, which ``hessian_equations`` rewrites in an
elliptic form. ``obstacles`` splits obstacles off an operator. ``equation`` builds the operator that
is solved. ``written`` keeps the user's own for verification, with the size of its terms from
``sizes``.
"""
