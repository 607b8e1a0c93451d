"""Viscosity and the Hessian's filter, where a solution is rough."""
