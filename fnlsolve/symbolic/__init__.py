"""SymPy expressions: the symbols, our own nodes, derivatives, and one rule a node to evaluate."""
