"""States from which Newton's method converges."""
