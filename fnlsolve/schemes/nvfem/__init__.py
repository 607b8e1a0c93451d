"""The nonvariational finite element method (NVFEM) of Lakkis and Pryer, for nonlinear equations.

Source: O. Lakkis and T. Pryer, "A finite element method for nonlinear elliptic problems".

The paper is in six files:

    hessian.py                          the finite element Hessian H[U]
    system.py                           the mixed system for (U, H)
    jacobian.py, fnfem.py               FNFEM: discretise, then linearise
    nonvariational.py, newton_nvfem.py  Newton–NVFEM: linearise, then discretise

``scheme.py`` offers them to the rest of the package, which imports nothing else from here. The
other files serve those six:

    state.py, table.py   the unknowns, the data, and the operator's values at one iterate
    globalisation.py     the order in which starts and recoveries are tried
    forms/               the UFL forms
    newton/              what the two Newton methods share, such as the stopping rule
    linear/              the linear solves, their preconditioner, and derivatives by parameters
    stabilisation/       the Hessian's filter, the artificial viscosity and the weights of sides
    starts/              first iterates, and continuation

Throughout, U is the discrete solution and H its finite element Hessian. G is the operator whose
zero is sought: F − f, or its elliptic reformulation. F′ is the derivative of G by the Hessian. The
"stored entries" of a symmetric matrix are those of its upper triangle. ``docs/method.md`` sets out
the mathematics.
"""
