"""Systems of equations, and equations that read u at other points.

``equations/coupling.py`` makes each equation an ordinary scalar problem, whose parameters include a
field θ for each term that couples it. The discrete equations are then R(U, θ) = 0 and θ = T(U), and
Newton's method solves them together, with the Jacobian ∂R/∂U + ∂R/∂θ ∂T/∂U. The schemes supply R,
and know nothing of T.

    fields.py        the fields of all the equations, and the problems that hold them
    terms.py         T and its derivative, for a value at a point, an integral or an impulse
    convolution.py   the same for an integral over shifts, by the FFT
    probes.py        U at given points, and its extension beyond the mesh
    integrands.py    the choice of one quadrature rule for all the nodes
    rules.py         composite Gauss rules that suit a weight
    linear.py        the coupled Jacobian, and PETSc's fieldsplit for it
    newton.py        Newton's method, which for the monotone scheme is Howard's
    solver.py        the start, the stabilisation and the checks around it
    steady.py        ``solve`` for such equations, with the choice of scheme
"""
