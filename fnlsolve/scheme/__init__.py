"""The scheme of Lakkis and Pryer: the finite element Hessian, the residual, its linearisations."""
