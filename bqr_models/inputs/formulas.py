"""Parsing a formula, and finding the columns that it reads."""

import ast
import builtins
import keyword
import re
from collections.abc import Sequence
from dataclasses import dataclass

from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Factor, Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from bqr_models.errors import InputError
from bqr_models.inputs.frames import no_such_column

_SPLINES = {"bs", "cr", "cs", "cc"}
_POOLING = re.compile(
    r"(nan)?(mean|median|std|var|a?min|a?max|sum|quantile|percentile|cum\w+)"
    r"|average|ptp|len|rank|argsort|sort|diff|shift|lag|rolling|groupby"
)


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
    def makes_labels(self) -> bool:
        """Whether the values become a factor's levels, so that 2 must not turn into 2.0."""
        return self.function in ("C", "hashed")

    @property
    def pools_rows(self) -> bool:
        """Whether it calls the likes of ``np.mean``, whose result is not kept for new rows."""
        if self.syntax is None:
            return False
        is_spline = isinstance(self.syntax, ast.Call) and self.function in _SPLINES
        # A spline keeps its knots, however they were computed.
        roots = getattr(self.syntax, "args", []) if is_spline else [self.syntax]
        calls = (node for root in roots for node in ast.walk(root) if isinstance(node, ast.Call))
        return any(_POOLING.fullmatch(ast.unparse(call.func).rpartition(".")[2]) for call in calls)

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

    @property
    def labelled(self) -> frozenset[str]:
        """The columns whose values name the levels of a factor."""
        pieces = (piece for piece in self.pieces.values() if piece.makes_labels)
        return frozenset(name for piece in pieces for name in piece.columns)


def parse_formula(text: str, columns: Sequence[str], reserved: str | None = None) -> ParsedFormula:
    """Parse ``response ~ predictors`` for a table. The dot leaves out its `reserved` column."""
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as 'y ~ x', not {type(text).__name__}.")
    known, available = set(columns), [name for name in columns if name != reserved]
    response, predictors = _sides(text, [name for name in available if name != "1"])
    pieces = {factor.expr: _piece(factor, known) for term in response for factor in term.factors}
    on_left = {name for piece in pieces.values() for name in piece.columns}
    if any(piece.syntax for piece in pieces.values()):
        # Formulaic overlooks the column in a response such as Q("y") when it expands the dot.
        _, predictors = _sides(text, [name for name in available if name not in {*on_left, "1"}])
    if "1" in known and _sides(text, ["a column"])[1] != _sides(text, [])[1]:
        raise InputError("A column named '1' reads as the intercept in a formula. Rename it.")
    pieces |= {factor.expr: _piece(factor, known) for term in predictors for factor in term.factors}
    if "-" in text:
        _check_subtracted(text, known)
    if on_left and response[0] in list(predictors):
        raise InputError(f"The response {str(response[0])!r} is also one of the predictors.")
    return ParsedFormula(response, predictors, pieces)


def _check_subtracted(text: str, known: set[str]) -> None:
    """Refuse a misspelt name after a minus sign, which would leave the real column in."""
    for token in tokenize(text):
        if token.kind is Token.Kind.NAME and token.token not in known and token != ".":
            raise no_such_column(token.token, known)


def _sides(text: str, available: list[str]) -> tuple[SimpleFormula, SimpleFormula]:
    try:
        formula = Formula(text, _context={"__formulaic_variables_available__": available})
    except (FormulaicError, SyntaxError) as error:
        reason = getattr(error, "msg", str(error)).partition("\n")[0].rstrip(".")
        raise InputError(
            f"The formula {text!r} could not be read: {reason}. Put a column name that has "
            "spaces or symbols between backquotes."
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
