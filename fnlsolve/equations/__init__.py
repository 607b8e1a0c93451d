"""The problem that a user states, independent of any mesh or discretisation.

``problem`` defines ``Problem``. Its ingredients are boundary conditions (``boundary``), parameters
(``parameters``), suprema over controls (``controls``), point masses (``masses``), unknown constants
(``unknowns``) and gridded data (the folder ``grids``). ``continuity`` refuses derivatives of jumps,
and ``time_steps`` turns an evolution into elliptic problems. The folder ``structure`` analyses a
problem for the solvers and the checks. Nothing here imports Firedrake.
"""
