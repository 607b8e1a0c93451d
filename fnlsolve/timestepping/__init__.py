"""Time-dependent equations, solved as one elliptic problem for each implicit step.

``evolve`` checks the input and makes a ``Plan``. The plan is run by ``controlled_steps`` or by
``equal_steps``, which choose the steps. Both call a ``Stepper``, which takes one step with the
backward differentiation formulas (BDF) of ``formulas``.
"""
