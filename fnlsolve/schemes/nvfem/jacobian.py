"""FNFEM's linearisation: the derivative of the discrete residual by each of its unknowns."""

import firedrake as fd

from fnlsolve.backend.assembly import UFLExpression
from fnlsolve.schemes.nvfem.forms.blocks import BlockAssembler
from fnlsolve.schemes.nvfem.forms.residual import Forms
from fnlsolve.symbolic.variables import multiplicities


def jacobian_of(forms: Forms) -> BlockAssembler:
    """The forms of the residual's derivatives by H and by U."""
    table = forms.table

    def by_hessian(entries: UFLExpression, test: UFLExpression) -> fd.Form:
        # A stored entry off the diagonal stands for two entries of the matrix.
        slopes = zip(multiplicities(forms.spaces.dimension), table.second_order, strict=True)
        return sum(n * slope * entries[k] for k, (n, slope) in enumerate(slopes)) * test * forms.dx

    def by_u(u: UFLExpression, test: UFLExpression) -> fd.Form | int:
        form = forms.penalty_form(u, test)
        for term in forms.boundary_terms:
            slope = fd.dot(term.by_p, fd.grad(u)) + term.by_u * u
            form -= term.part.integral(term.weight * slope * test)
        if table.lower_order:
            pairs = zip(table.lower_order, [*fd.grad(u), u], strict=True)
            form += sum(slope * value for slope, value in pairs) * test * forms.dx
        return form

    return BlockAssembler(forms, by_hessian, by_u)
