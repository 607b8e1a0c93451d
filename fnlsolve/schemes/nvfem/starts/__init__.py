"""First iterates for Newton's method, and continuations that bring it close to a root.

    start.py           the default start, and starts from a guess or from another solution
    isotropic.py       the right side of the Poisson start
    affine.py          the start of a transport problem
    fitted.py          a polynomial that nearly solves the problem
    level.py           the additive constant in u, if no Dirichlet data fix it
    compatibility.py   a first value of the compatibility factor
    unknowns.py        a start for U and the user's unknown constants together
    solvable.py        refuses a problem that the start shows to have no solution
    obstacles.py       continuation from soft obstacles to exact ones
    pseudo_time.py     pseudo-transient continuation

``globalisation.py``, in the package above, sets the order in which they are tried.
"""
