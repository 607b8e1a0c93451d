"""The optimally controlled process that a solution stands for: its distribution, and its paths.

The monotone scheme is a Markov chain on the nodes, and its weights are the chain's rates. The
distribution is read off the transpose of that generator, so it is never negative and keeps its
mass.

    process.py     what a steady Solution calls
    chains.py      the chain of several unknowns together, and its generator
    stationary.py  the stationary distribution
    forward.py     the distribution in time
    densities.py   masses at the nodes, to and from densities
    paths.py       curves along the optimal drift
"""
