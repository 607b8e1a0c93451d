"""Print F′ of a function of the eigenvalues as a short formula.

If F depends on M through its eigenvalues λᵢ, with unit eigenvectors vᵢ, then

    F′ = Σᵢ ∂F/∂λᵢ vᵢ ⊗ vᵢ.
"""

from collections.abc import Callable
from typing import NamedTuple

import sympy as sp
from sympy.printing.printer import Printer

from fnlsolve.symbolic.printing import OfHessian, as_written, named_eigenvalues
from fnlsolve.symbolic.variables import variables


class Formula(NamedTuple):
    """A formula as plain text and as LaTeX."""

    text: str
    latex: str


class ShortMatrix(sp.MutableDenseMatrix):
    """A SymPy matrix that prints as a formula, for as long as its entries are not changed.

    ``sympy.Matrix(matrix)`` prints the entries.
    """

    _entries: sp.ImmutableMatrix | None = None
    _formula = Formula("", "")

    @classmethod
    def of(cls, matrix: sp.Matrix, formula: Formula) -> "ShortMatrix":
        """The matrix, with the formula that it equals."""
        result = cls(matrix)
        result._entries, result._formula = matrix.as_immutable(), formula
        return result

    def __str__(self) -> str:
        return self._formula.text if self._is_unchanged else str(sp.Matrix(self))

    def _sympystr(self, printer: Printer) -> str:
        return self._formula.text if self._is_unchanged else printer._print(sp.Matrix(self))

    def _latex(self, printer: Printer) -> str:
        return self._formula.latex if self._is_unchanged else printer._print(sp.Matrix(self))

    def _pretty(self, printer: Printer) -> object:
        return printer._print(self._formula.text if self._is_unchanged else sp.Matrix(self))

    def _sympyrepr(self, printer: Printer) -> str:
        return printer._print(sp.Matrix(self))

    @property
    def _is_unchanged(self) -> bool:
        return self._entries is not None and self._entries == self.as_immutable()


def with_formula(
    matrix: sp.Matrix, F: sp.Expr, slope_of: Callable[[sp.Expr, sp.Symbol], sp.Expr]
) -> sp.Matrix:
    """F′, printed by eigenvalues and eigenvectors if F has them and that is shorter.

    Args:
        matrix: F′.
        F: The operator.
        slope_of: Gives the derivative of an expression by a symbol, as users should see it.
    """
    d, M = matrix.rows, variables(matrix.rows).M
    named = named_eigenvalues(d)
    shown = as_written(F, d)
    if not shown.has(OfHessian):
        return matrix
    values = [sp.Dummy(real=True) for _ in named]
    plain = shown.xreplace(dict(zip(named, values, strict=True)))
    plain = plain.replace(OfHessian, lambda name, low, high: _pucci(str(name), low, high, values))
    plain = plain.subs(M.trace(), sum(values)).subs(M.det(), sp.Mul(*values))
    slopes = [sp.piecewise_fold(slope_of(plain, value)) for value in values]

    # If every slope is the same function of its own eigenvalue, F′ prints as one sum.
    generic = sp.Symbol("λᵢ")
    alike = {slope.xreplace({v: generic}) for slope, v in zip(slopes, values, strict=True)}
    terms = [
        (slope, f"v_{name}⊗v_{name}", rf"v_{{\mathrm{{{name}}}}} \otimes v_{{\mathrm{{{name}}}}}")
        for slope, name in zip(slopes, (str(n.args[0])[2:] for n in named), strict=True)
        if slope != 0
    ]
    is_sum = len(alike) == 1 and next(iter(alike)).has(generic)
    if is_sum:
        terms = [(alike.pop(), "vᵢ⊗vᵢ", r"v_i \otimes v_i")]
    back = dict(zip(values, named, strict=True))
    texts, latex = (["Σᵢ "], [r"\sum_i "]) if is_sum else ([""], [""])
    for slope, dyad, latex_dyad in terms:
        factor = slope.xreplace(back)
        texts.append(_product(sp.sstr(factor), factor, dyad, "({})", " "))
        written = sp.latex(factor, symbol_names={generic: r"\lambda_i"})
        latex.append(_product(written, factor, latex_dyad, r"\left({}\right)", r" \, "))
    if plain.has(*M):
        rest = sp.Matrix(d, d, lambda i, j: slope_of(plain, M[i, j]) / (1 + (i != j))).xreplace(
            back
        )
        texts.append(str(rest))
        latex.append(sp.latex(rest))
    formula = Formula(texts[0] + " + ".join(texts[1:]), latex[0] + " + ".join(latex[1:]))
    return ShortMatrix.of(matrix, formula) if 0 < len(formula.text) < len(str(matrix)) else matrix


def _pucci(name: str, low: sp.Expr, high: sp.Expr, values: list[sp.Symbol]) -> sp.Expr:
    """The Pucci operator of this name, in the eigenvalues."""
    above, below = (high, low) if name == "pucci_plus" else (low, high)
    return sp.Add(*(sp.Piecewise((above * v, v > 0), (below * v, True)) for v in values))


def _product(written: str, factor: sp.Expr, dyad: str, brackets: str, space: str) -> str:
    """A factor times a dyad. ``written`` is the factor as it prints."""
    if factor == 1:
        return dyad
    needs_brackets = factor.is_Add or factor.could_extract_minus_sign()
    return (brackets.format(written) if needs_brackets else written) + space + dyad
