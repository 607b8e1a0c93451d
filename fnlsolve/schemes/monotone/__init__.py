"""A monotone finite difference scheme for any degenerate elliptic F, on the nodes of U's space.

It is the Markov chain approximation of Kushner and Dupuis, with Seibold's positive stencils. Let G
be the operator, signed to grow with M. Its tangent at a point z = (p, M) is a linear operator, and
z is called a policy. Node i gets the equation

    Σⱼ wᵢⱼ (Uⱼ − Uᵢ) + G(z) − G′(z) · z = 0,      wᵢⱼ ≥ 0,

in which the weights stand for G′(z), and z is the best of a few policies.

    graph.py, stencil.h     which nodes a node may use
    weights.py, weights.c   the weights, from a small linear programme
    differences.py, fit.c   the gradients and the Hessian that suggest policies
    members.py, policy.py   G as maxima and minima of members, and each member's best policy
    conditions.py           boundary conditions
    system.py               all the equations together
    iteration.py            Howard's method, and explicit time steps

``scheme.py`` offers them to the rest of the package, which imports nothing else from here.
"""
