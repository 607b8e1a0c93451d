"""A problem's data at the nodes and the quadrature points of a mesh."""
