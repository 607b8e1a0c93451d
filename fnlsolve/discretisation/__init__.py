"""The discrete equations on one mesh: spaces, data, residual and Jacobian."""
