"""The fnlsolve command."""
