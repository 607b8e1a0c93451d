"""The UFL forms of the mixed system, and the coefficients that they read."""
