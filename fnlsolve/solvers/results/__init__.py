"""What ``solve`` and ``evolve`` give the user: Solution, Evolution and ConvergenceError."""
