"""Linear solves with the mixed system's Jacobian, for Newton's steps and for derivatives.

H is eliminated, which leaves a Schur complement for U. A sparse approximation of that complement
preconditions GMRES.

    system.py        the Jacobian at one iterate, with its rows weighted and scaled
    contact.py       the rows that obstacles replace
    schur.py         approximate inverses of the Schur complement, from cheap to certain
    multigrid.py     the cheapest of those inverses
    fieldsplit.py    the callbacks through which PETSc applies all these
    options.py       the presets of PETSc options
    directions.py    how the state changes with each unknown constant
    slopes.py        the derivatives of the equations by a parameter
    sensitivity.py   accurate solves at a solution, forwards and transposed
    derivatives.py   tangents and adjoints, as the interface of schemes offers them
"""
