"""Whether a formula from a file can be evaluated without running code of the file's choosing."""

import ast
import builtins
from collections.abc import Collection

from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.types import Token
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

# None of these reads a file, calls an argument or evaluates text. Names are only ever added.
_TRANSFORMS = """
    C I Q bs cc cr cs center scale standardize poly lag hashed log log2 log10 exp exp2 exp10
    Treatment Sum Helmert Diff Poly abs min max round len
"""
_CONTRASTS = "treatment sum helmert diff poly SAS custom"
_NUMPY = """
    log log2 log10 log1p logaddexp exp exp2 expm1 sqrt cbrt square power float_power reciprocal
    abs absolute fabs sign negative add subtract multiply divide floor_divide mod hypot heaviside
    sin cos tan arcsin arccos arctan arctan2 sinh cosh tanh arcsinh arccosh arctanh
    radians degrees deg2rad rad2deg floor ceil trunc rint round clip minimum maximum fmin fmax
    where isin digitize interp logical_and logical_or logical_not logical_xor isnan isfinite
    mean median std var min max sum quantile percentile array linspace arange pi e inf nan
"""
_KNOWN = frozenset(
    [
        *_TRANSFORMS.split(),
        *(f"contr.{name}" for name in _CONTRASTS.split()),
        *(f"np.{name}" for name in _NUMPY.split()),
    ]
)
_OPERATIONS = (
    *(ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Subscript, ast.Slice),
    *(ast.operator, ast.unaryop, ast.boolop, ast.cmpop, ast.Load),
    *(ast.Constant, ast.List, ast.Tuple, ast.Dict),
)


def untrusted_part(formula: str, columns: Collection[str]) -> str | None:
    """Return the first expression that is not known to be safe, if there is one.

    This reads tokens, since formulaic evaluates parts of a formula even while parsing it. They are
    checked as formulaic rewrites them, which is how they would run.
    """
    for token in sanitize_tokens(tokenize(formula)):
        if token.kind is Token.Kind.PYTHON:
            aliases: dict[str, str] = {}
            tree = ast.parse(sanitize_variable_names(token.token, {}, aliases), mode="eval")
            quoted = {alias for alias, name in aliases.items() if name in columns}
            if not _is_safe(tree.body, {*columns, *quoted}):
                return token.token
    return None


def _is_safe(node: ast.AST, columns: set[str]) -> bool:
    parts = list(ast.iter_child_nodes(node))
    match node:
        case ast.Name(id=name):
            reserved = name in TRANSFORMS or hasattr(builtins, name) or name.startswith("__")
            return name in columns or name in _KNOWN or not reserved
        case ast.Attribute(value=ast.Name(id=owner), attr=name):
            return f"{owner}.{name}" in _KNOWN
        case ast.Call(func=function):
            name = ast.unparse(function)
            # Formulaic pastes the text of such a call between double quotes, and evaluates that.
            pasted = getattr(TRANSFORMS.get(name), "__is_stateful_transform__", False)
            allowed = name in _KNOWN and not (pasted and '"' in ast.unparse(node))
        case ast.keyword(arg=name):
            allowed = name is not None and not name.startswith("_")
        case ast.BinOp(op=ast.Pow() | ast.LShift()) if not _reads(node, columns):
            # Python's integers have no ceiling, so 9**9**9 would never finish.
            literals = [part for part in ast.walk(node) if isinstance(part, ast.Constant)]
            nested = any(isinstance(part, ast.BinOp | ast.Call) for part in parts)
            allowed = not nested and all(len(repr(part.value)) <= 4 for part in literals)
        case _:
            allowed = isinstance(node, _OPERATIONS)
    return allowed and all(_is_safe(part, columns) for part in parts)


def _reads(node: ast.AST, columns: set[str]) -> bool:
    names = (part.id for part in ast.walk(node) if isinstance(part, ast.Name))
    return any(name in columns or name == "Q" for name in names)
