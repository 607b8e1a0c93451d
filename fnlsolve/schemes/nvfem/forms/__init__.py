"""The UFL forms of the mixed system's first equation, and the coefficients that they read.

One kernel evaluates G and its derivatives at the quadrature points. The forms read only those
stored values, so they are the same for every equation.

    pointwise.py        that kernel
    shift.py            the G that stands for an F with poles, branches or fast growth
    residual.py         the residual, and the penalty on jumps of the gradient
    blocks.py           the assembly of the linearised equation, for either method
    boundary_terms.py   the terms that impose conditions on the gradient
    boundary_table.py   the parts of those conditions that only NumPy can evaluate
    added.py            the term of pseudo-time, and the damping of gradient jumps
"""
