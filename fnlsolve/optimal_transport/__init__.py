"""Optimal transport and mesh movement. Both state a Monge–Ampère problem and call the solver.

``optimal.transport`` samples two ``densities`` on their ``regions``, and takes one of two
``routes``: the equation for the ``potential``, or a descent on the dual problem (``duality``).
``movement.move_mesh`` follows an optimal map within the boundary's ``constraints``, and then
corrects the cells by ``equidistribution``.
"""
