"""Parsing a formula, and finding the columns that it reads."""

import ast
import builtins
import keyword
from collections.abc import Sequence
from dataclasses import dataclass

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from bqr_models.errors import InputError


@dataclass(frozen=True)
class Piece:
    """One factor of a formula, such as ``x``, ``C(g)`` or ``bs(x, df=5)``."""

    columns: tuple[str, ...]
    syntax: ast.expr | None = None  # absent for a bare column or a constant

    @property
    def function(self) -> str | None:
        """The name of the outermost function."""
        return ast.unparse(self.syntax.func) if isinstance(self.syntax, ast.Call) else None

    @property
    def bare_column(self) -> str | None:
        """The column that this factor codes as it stands, as in ``g`` or ``C(g)``."""
        match self.syntax:
            case (
                None
                | ast.Call(func=ast.Name(id="Q"))
                | ast.Call(ast.Name(id="C"), [ast.Name() | ast.Call(func=ast.Name(id="Q")), *_])
            ) if self.columns:
                return self.columns[0]
        return None


@dataclass(frozen=True)
class ParsedFormula:
    """The two sides of a formula, with ``.`` expanded."""

    response: SimpleFormula
    predictors: SimpleFormula
    pieces: dict[str, Piece]

    def columns(self, side: SimpleFormula) -> list[str]:
        """List the columns that one side reads, in order of first use."""
        pieces = (self.pieces[factor.expr] for term in side for factor in term.factors)
        return list(dict.fromkeys(name for piece in pieces for name in piece.columns))


def parse_formula(text: str, available: Sequence[str]) -> ParsedFormula:
    """Parse ``response ~ predictors`` for a table with the `available` columns."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'y ~ x', not {type(text).__name__}.")
    known = set(available)
    response, predictors = _sides(text, [name for name in available if name != "1"])
    pieces = {factor.expr: _piece(factor, known) for term in response for factor in term.factors}
    on_left = {name for piece in pieces.values() for name in piece.columns}
    if any(piece.syntax for piece in pieces.values()):
        # Formulaic overlooks the column in a response such as Q("y") when it expands the dot.
        _, predictors = _sides(text, [name for name in available if name not in {*on_left, "1"}])
    if "1" in known and _sides(text, ["a column"])[1] != _sides(text, [])[1]:
        raise InputError("A column named '1' reads as the intercept in a formula. Rename it.")
    pieces |= {factor.expr: _piece(factor, known) for term in predictors for factor in term.factors}
    return ParsedFormula(response, predictors, pieces)


def _sides(text: str, available: list[str]) -> tuple[SimpleFormula, SimpleFormula]:
    try:
        formula = Formula(text, _context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).partition("\n")[0]
        raise InputError(
            f"The formula {text!r} could not be read: {reason} Put a column name that has spaces "
            "or symbols between backquotes."
        ) from error
    response, predictors = getattr(formula, "lhs", None), getattr(formula, "rhs", None)
    if not (isinstance(response, SimpleFormula) and isinstance(predictors, SimpleFormula)):
        raise InputError(f"The formula must have the form 'response ~ predictors', not {text!r}.")
    if len(response) != 1:
        raise InputError(f"The formula {text!r} must have exactly one response before the '~'.")
    if not predictors:
        raise InputError(f"The formula {text!r} has neither an intercept nor a predictor.")
    return response, predictors


def _piece(factor: Factor, known: set[str]) -> Piece:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return Piece((factor.expr,))
    if factor.eval_method is Factor.EvalMethod.LITERAL:
        return Piece(())
    aliases: dict[str, str] = {}
    syntax = ast.parse(sanitize_variable_names(factor.expr, {}, aliases), mode="eval").body
    nodes = list(ast.walk(syntax))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    columns = []
    for node in nodes:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                columns.append(name)
            case ast.Name(id=name):
                provided = name in TRANSFORMS or hasattr(builtins, name) or keyword.iskeyword(name)
                if node in called and not provided:
                    raise InputError(
                        f"The formula calls {name!r}, which is not one of formulaic's transforms "
                        "or a NumPy function (np.…). Compute that column in the data first."
                    )
                if node not in called and (name in known or not provided):
                    columns.append(aliases.get(name, name))
    return Piece(tuple(dict.fromkeys(columns)), syntax)
