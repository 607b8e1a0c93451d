"""The nonvariational finite element method (NVFEM) of Lakkis and Pryer, for nonlinear equations.

Source: O. Lakkis and T. Pryer, "A finite element method for nonlinear elliptic problems".

The paper is in six files:

    hessian.py                          the finite element Hessian H[U]
    system.py                           the mixed system for (U, H)
    jacobian.py, fnfem.py               FNFEM: discretise, then linearise
    nonvariational.py, newton_nvfem.py  Newton–NVFEM: linearise, then discretise

``scheme.py`` offers them to the rest of the package, which imports nothing else from here.
"""
