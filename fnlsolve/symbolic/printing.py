"""Show eigenvalues and Pucci operators by name.

In 2D ``eigenvalues`` returns plain square roots, which users may simplify or lambdify. So the
names are found again here, for display alone.
"""

import sympy as sp
from sympy.printing.printer import Printer

from fnlsolve.symbolic.nodes import NonNegative
from fnlsolve.symbolic.rewriting import for_users, transform
from fnlsolve.symbolic.spectral import Eigenvalue, eigenvalues
from fnlsolve.symbolic.variables import pack, variables

_LATEX = {
    "λ_min": r"\lambda_{\min}",
    "λ_mid": r"\lambda_{\mathrm{mid}}",
    "λ_max": r"\lambda_{\max}",
    "pucci_plus": r"\mathcal{P}^{+}",
    "pucci_minus": r"\mathcal{P}^{-}",
}


class OfHessian(sp.Expr):
    """A named function of M, for display: OfHessian(name, *constants) is name(M, *constants)."""

    is_commutative = True

    def _sympystr(self, printer: Printer) -> str:
        name, *constants = self.args
        return f"{name}({', '.join(['M', *map(printer._print, constants)])})"

    def _latex(self, printer: Printer) -> str:
        name, *constants = self.args
        arguments = ", ".join(["M", *map(printer._print, constants)])
        return rf"{_LATEX[str(name)]}\left({arguments}\right)"


def named_eigenvalues(d: int) -> list[sp.Expr]:
    """Return what stands for each eigenvalue of M in two or three dimensions, ascending."""
    names = ["λ_min", "λ_max"] if d == 2 else ["λ_min", "λ_mid", "λ_max"]
    return [OfHessian(sp.Symbol(name)) for name in names]


def as_written(expr: sp.Expr, d: int) -> sp.Expr:
    """Return the expression for display, with eigenvalues and Pucci operators shown by name."""
    M = variables(d).M
    if d == 1:
        return for_users(expr)
    named = named_eigenvalues(d)
    gap = eigenvalues(M)[-1] - eigenvalues(M)[0]
    absolute = [sp.Abs(value, evaluate=False) for value in named]

    def rule(node: sp.Basic) -> sp.Basic:
        if isinstance(node, Eigenvalue) and list(node.args[1:]) == pack(M):
            return named[node.args[0]]  # The first argument is the eigenvalue's index.
        if d == 2 and node.is_Add and node.coeff(gap) != 0:
            node = _in_eigenvalues(node, gap, M, named)
        if node.is_Add and node.has(*absolute):
            node = _as_pucci(node, absolute, M)
        return node

    shown = transform(expr, rule)
    return for_users(shown.xreplace({gap: named[1] - named[0]}) if d == 2 else shown)


def _in_eigenvalues(node: sp.Add, gap: sp.Expr, M: sp.MatrixBase, named: list[sp.Expr]) -> sp.Expr:
    """Rewrite a sum's multiples of λ_max − λ_min and of the trace in λ_min and λ_max."""
    weight = node.coeff(gap)
    rest = node - sp.Add(*[term for term in node.args if term.coeff(gap) != 0])
    smallest, largest = named
    # The coefficient of either diagonal entry may be that of the trace. The shorter result wins.
    choices = [
        sp.expand_mul(rest - mean * M.trace(), deep=False)
        + (mean - weight) * smallest
        + (mean + weight) * largest
        for mean in (rest.coeff(M[0, 0]), rest.coeff(M[1, 1]))
    ]
    return min(choices, key=sp.count_ops)


def _as_pucci(node: sp.Add, absolute: list[sp.Expr], M: sp.MatrixBase) -> sp.Expr:
    """Show the terms a tr M + b Σ |λᵢ| of a sum as a Pucci operator, if it has such terms."""
    terms = sp.expand_mul(node)
    mean, weight = terms.coeff(M[0, 0]), terms.coeff(absolute[0])
    rest = sp.expand_mul(terms - mean * M.trace() - weight * sum(absolute))
    if mean == 0 or any(part.has(*M, *absolute) for part in (mean, weight, rest)):
        return node
    negative = (weight.xreplace(dict.fromkeys(weight.atoms(NonNegative), 1)) < 0) == sp.true
    name, size = ("pucci_minus", -weight) if negative else ("pucci_plus", weight)
    constants = [c.replace(NonNegative, lambda a: a) for c in (mean - size, mean + size)]
    return OfHessian(sp.Symbol(name), *constants) + rest
