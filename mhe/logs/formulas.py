"""A signal that is arithmetic on a table's columns, such as ``1 + Ah / 2.997``. The text is parsed, and never run."""

import ast
import codecs
import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mhe.arrays import Array

_LONGEST = 400  # This bounds the depth of the recursion.
_TOKEN = re.compile(
    r"""(?P<quote>['"])(?P<quoted>(?:\\.|[^\\])*?)(?P=quote)"""
    r"|(?P<number>(?:[0-9][0-9_]*\.?|\.[0-9])[0-9_]*(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<word>[^-+*/()\s]+)"
)
# Those that ``repr`` writes. Any other backslash stands for itself.
_ESCAPE = re.compile(r"""\\(?:[\\'"nrt]|x[0-9a-f]{2}|u[0-9a-f]{4}|U[0-9a-f]{8})""")
_OPERATIONS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: lambda a, b: np.divide(a, np.where(b == 0, np.nan, b)),
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}


class Formula(NamedTuple):
    """``columns`` has the place in one table of each header that the text names."""

    text: str
    columns: Mapping[str, int]

    def values(self, column: Callable[[int], Array]) -> Array:
        """NaN where a column has no value, or a divisor is zero."""
        with np.errstate(all="ignore"):
            return np.asarray(_value(_parsed(self.text), lambda header: column(self.columns[header])))


def operands(text: str) -> list[str]:
    """The headers that a formula names; none if the text is no formula."""
    found: list[str] = []

    def note(header: str) -> float:
        found.append(header)
        return np.nan

    try:
        with np.errstate(all="ignore"):
            _value(tree := _parsed(text), note)
    except (SyntaxError, ValueError, OverflowError):
        return []
    return found if isinstance(tree, ast.BinOp | ast.UnaryOp) else []


def operand(header: str) -> str:
    """A header as a formula spells it."""
    return header if operands(f"-{header}") == [header] else repr(header)


@lru_cache(256)  # A stream computes its formulas for each row.
def _parsed(text: str) -> ast.expr:
    if len(text) > _LONGEST:
        raise ValueError(text)
    return ast.parse(_TOKEN.sub(_as_python, text.strip()), mode="eval").body


def _as_python(token: re.Match[str]) -> str:
    """Python warns of text that is odd as code, so it is shown only numbers, and headers as its own strings."""
    if token["quote"]:
        return f"({_ESCAPE.sub(lambda it: codecs.decode(it[0], 'unicode_escape'), token['quoted'])!r})"
    if token["word"] and not all(part.isidentifier() for part in re.sub(r"\[\d+\]", "", token["word"]).split(".")):
        raise ValueError(token[0])
    return f"({token['number'] or repr(token['word'])})"


def _value(node: ast.expr, column: Callable[[str], Any]) -> Any:
    match node:
        case ast.Constant(value=str(header)):
            return column(header)
        case ast.Constant(value=int(number) | float(number)):
            return np.float64(number)
        case ast.UnaryOp() if type(node.op) in _OPERATIONS:
            return _OPERATIONS[type(node.op)](_value(node.operand, column))
        case ast.BinOp() if type(node.op) in _OPERATIONS:
            return _OPERATIONS[type(node.op)](_value(node.left, column), _value(node.right, column))
    raise ValueError(node)
