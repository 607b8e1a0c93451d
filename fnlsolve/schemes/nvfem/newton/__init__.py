"""What FNFEM and Newton–NVFEM share, and the simplified Newton method of time steps.

    solver.py       runs either method from a start
    iterate.py      an iterate, with its linearisation and its residual
    stopping.py     when a run ends, and how accurately each step is solved
    endings.py      the named reasons for which a run ends
    simplified.py   corrections with a Jacobian that is kept from one solve to the next

The two methods' own loops are ``fnfem.py`` and ``newton_nvfem.py`` in the package above.
"""
