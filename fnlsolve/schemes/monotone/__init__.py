"""A monotone finite difference scheme for any degenerate elliptic F, on the nodes of U's space.

It is the Markov chain approximation of Kushner and Dupuis, with Seibold's positive stencils. Let G
be the operator, signed to grow with M. Its tangent at a point z = (p, M) is a linear operator, and
z is called a policy. Node i gets the equation

    Σⱼ wᵢⱼ (Uⱼ − Uᵢ) + G(z) − G′(z) · z = 0,      wᵢⱼ ≥ 0,

in which the weights stand for G′(z), and z is the best of a few policies.

The scheme is in five files:

    graph.py        the stencils: which nodes a node may use
    weights.py      the weights, from a small linear programme
    policy.py       the best policy at each node
    conditions.py   boundary conditions, in the viscosity sense
    steps.py        explicit and implicit steps in time

The others serve those:

    members.py, choices.py      G as maxima and minima of members, and the choice between them
    differences.py              the gradients and the Hessian that suggest policies
    tangents.py                 G′ at a policy
    walls.py, neutral.py        the policies of a state constraint, and the default policy
    discretisation.py, data.py  what all solves on a mesh share, and the data at its nodes
    system.py, evaluation.py    all the equations together, and their matrix
    iteration.py, progress.py   Howard's method, and the care that it takes when it stalls
    starts.py, traps.py         first iterates, and the nodes from which no path leads out
    continuation.py             vanishing viscosity, for members neither convex nor concave
    linearised.py, linear.py    corrections and derivatives, and PETSc's solvers for them
    feedback.py                 how the policies follow U, for derivatives
    bias.py                     the error that excess diffusion causes
    kernels.py, c/              the loops over nodes

These words have one meaning throughout:

    member      one argument of a Max or Min in G, or all of G if it has none
    player      a Max or a convex member is a maximising player, and a Min or a concave member a
                minimising one. The ``sense`` is 1 for the first, and −1 for the second
    saddle      a node at which a member is neither convex nor concave
    link, arm   the way from a node to a neighbour, and to any node of its stencil
    update      a row's residual over its diagonal entry: the change in Uᵢ that would satisfy it
    open        a node that has an equation, and is not fixed by Dirichlet data
    opaque      a node that no arm may pass, because it is fixed
    ghost       an arm out of the domain, along which a boundary condition gives the slope
    wall, exit  a boundary that paths may not cross, and one where they may end at Dirichlet data
    unmet       the share of an operator that no weights can give, because it leads outside
    stale       a node at which G is not finite or not elliptic for any estimate of p and M
    trapped     a node from which no path reaches Dirichlet data or a discount

``docs/monotone.md`` sets out the mathematics.
``scheme.py`` offers it to the rest of the package, which imports nothing else from here.
"""
