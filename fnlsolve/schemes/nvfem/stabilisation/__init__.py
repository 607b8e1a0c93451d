"""The terms that keep the scheme stable where a solution is rough. The paper has none of them.

They depend on U, but are held fixed while Newton's method runs. ``smoothing=0`` switches them off.

    iteration.py    the fixed-point iteration that renews them
    stabiliser.py   chooses all the terms for one iterate
    filter.py       the filter on the Hessian's traceless part
    roughness.py    the strength of that filter in each cell
    viscosity.py    artificial viscosity, and the damping of gradient jumps
    inflow.py       the weights of boundary conditions on sides that nothing diffuses across
"""
