"""Time-dependent equations, as one elliptic problem a step."""
