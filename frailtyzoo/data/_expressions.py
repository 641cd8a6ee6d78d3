"""Arithmetic on columns. Text is parsed to a tree and interpreted: nothing is ever executed."""

import ast
import functools
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._errors import DataError, FormulaError, nearest
from frailtyzoo.data._columns import Table, as_dates, as_numbers, is_text
from frailtyzoo.data._value_labels import codes_of

TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|(?P<quoted>`[^`]+`)|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"""
    r"""|(?P<name>[^\W\d][\w.]*)|(?P<space>\s+)|(?P<sign>\*\*|[=!<>]=|%in%|.)""",
    re.DOTALL,
)
_SPELLINGS = {"^": "**", "&": " and ", "|": " or ", "!": " not ", "%in%": " in ", "TRUE": "True", "FALSE": "False"}
_WORDS = {"True", "False", "and", "or", "not", "in"}

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda x: x,
    "abs": np.abs,
    "ceil": np.ceil,
    "exp": np.exp,
    "floor": np.floor,
    "log": np.log,
    "log10": np.log10,
    "log1p": np.log1p,
    "log2": np.log2,
    "sqrt": np.sqrt,
}
_PAIR_FUNCTIONS: dict[str, Callable[..., Any]] = {"pmax": np.maximum, "pmin": np.minimum}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
SPECIALS = ("C", "offset", "s", "strata", "Surv", "time")


@dataclass(frozen=True)
class Expression:
    """A checked tree, whose names ``_0``, ``_1``, ... stand for `names`."""

    tree: ast.expr
    names: tuple[str, ...]

    @property
    def columns(self) -> tuple[str, ...]:
        used = (node.id for node in ast.walk(self.tree) if isinstance(node, ast.Name))
        return tuple(dict.fromkeys(self.names[int(name[1:])] for name in used if re.fullmatch(r"_\d+", name)))

    @property
    def source(self) -> str:
        """Text that parses to this expression again."""

        def spell(token: re.Match[str]) -> str:
            if token.lastgroup != "name" or not re.fullmatch(r"_\d+", token[0]):
                return token[0]
            name = self.names[int(token[0][1:])]
            plain = re.fullmatch(r"[^\W\d][\w.]*", name) and name not in _WORDS and name not in _SPELLINGS
            return name if plain else f"`{name}`"

        return TOKEN.sub(spell, ast.unparse(self.tree))

    @property
    def label(self) -> str:
        return self.source.replace("`", "")

    @property
    def call(self) -> str | None:
        """The name of the outermost function, if there is one."""
        tree = self.tree
        return tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None

    def arguments(self, counts: range, keywords: tuple[str, ...] = ()) -> tuple[list["Expression"], dict[str, Any]]:
        """The outermost call's arguments, and its keywords, which must be constants."""
        assert isinstance(self.tree, ast.Call)
        if self.tree.keywords and not keywords:
            raise FormulaError(f"In {self.label}, give the arguments in order, without their names.")
        if len(self.tree.args) not in counts:
            wanted = str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
            raise FormulaError(f"{self.label} has {len(self.tree.args)} arguments; {self.call}() takes {wanted}.")
        options = {}
        for keyword in self.tree.keywords:
            if keyword.arg is None or keyword.arg not in keywords:
                raise FormulaError(f"{self.call}() has no keyword {keyword.arg!r}. {nearest(keyword.arg, keywords)}")
            if not isinstance(keyword.value, ast.Constant):
                raise FormulaError(f"In {self.label}, {keyword.arg}= must be a number or quoted text.")
            options[keyword.arg] = keyword.value.value
        return [Expression(argument, self.names).checked() for argument in self.tree.args], options

    def checked(self) -> "Expression":
        _check(self.tree, self)
        return self

    def evaluate(self, table: Table) -> pd.Series:
        try:
            with np.errstate(all="ignore"):
                value = self._value(self.tree, table)
        except (TypeError, OverflowError) as error:
            kinds = ", ".join(f"{name} is {table[name].dtype}" for name in self.columns)
            raise DataError(f"{self.label} cannot be computed ({kinds}): {error}") from None
        return value if isinstance(value, pd.Series) else pd.Series(value, index=range(len(table)))

    def _value(self, node: ast.expr, table: Table) -> Any:
        def number(child: ast.expr) -> Any:
            value = self._value(child, table)
            if isinstance(value, str):
                raise TypeError(f"{value!r} is text")
            if not isinstance(value, pd.Series):
                return np.float64(value)
            if (codes := codes_of(value)) is not None:
                return codes
            if (dates := as_dates(value)) is not None:
                return dates
            return pd.Series(as_numbers(value, Expression(child, self.names).label, table.index))

        match node:
            case ast.Name(id=name):
                return table[self.names[int(name[1:])]]
            case ast.Constant(value=constant):
                return constant
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return (_FUNCTIONS | _PAIR_FUNCTIONS)[name](*map(number, arguments))
            case ast.BinOp(left=left, op=sign, right=right):
                return _OPERATORS[type(sign)](number(left), number(right))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return _truth(number(operand) == 0, [number(operand)])
            case ast.UnaryOp(op=sign, operand=operand):
                return -number(operand) if isinstance(sign, ast.USub) else number(operand)
            case ast.BoolOp(op=sign, values=children):
                values = [number(child) for child in children]
                combine = operator.and_ if isinstance(sign, ast.And) else operator.or_
                return _truth(functools.reduce(combine, [value != 0 for value in values]), values)
            case ast.Compare(left=left, ops=[ast.In()], comparators=[ast.List() as choices]):
                tests: list[ast.expr] = [ast.Compare(left, [ast.Eq()], [choice]) for choice in choices.elts]
                return self._value(ast.BoolOp(ast.Or(), tests), table)
            case ast.Compare(left=left, ops=[sign], comparators=[right]):
                sides = [self._value(left, table), self._value(right, table)]
                if not all(isinstance(side, str) or is_text(side) for side in sides):
                    sides = [
                        side if isinstance(side, str) else number(n)
                        for side, n in zip(sides, (left, right), strict=True)
                    ]
                    if any(isinstance(side, str) for side in sides) and all(as_dates(side) is None for side in sides):
                        raise TypeError("it compares numbers with quoted text")
                return _truth(_OPERATORS[type(sign)](*sides), sides)
        raise AssertionError("unchecked expression")


def _truth(result: Any, operands: list[Any]) -> Any:
    """A test's result as 0 or 1, and missing where an operand is."""
    if not isinstance(result, pd.Series):
        return float(result)
    missing = functools.reduce(operator.or_, [pd.isna(operand) for operand in operands])
    return result.astype(float).mask(missing)


def _check(node: ast.expr, whole: Expression) -> None:
    match node:
        case ast.Name() | ast.Constant(value=int() | float() | str()):
            children: list[ast.expr] = []
        case ast.Call(func=ast.Name(id=name), args=children, keywords=keywords):
            if name in SPECIALS:
                raise FormulaError(f"{name}() cannot stand inside another expression, as in {whole.label}.")
            if keywords or len(children) != (2 if name in _PAIR_FUNCTIONS else 1):
                raise FormulaError(f"In {whole.label}, {name}() has the wrong number of arguments.")
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            children = [left, right]
        case ast.UnaryOp(op=ast.Not() | ast.USub() | ast.UAdd(), operand=operand):
            children = [operand]
        case ast.BoolOp(values=children):
            pass
        case ast.Compare(left=left, ops=[ast.In()], comparators=[ast.List(elts=choices)]) if choices:
            children = [left, *choices]
        case ast.Compare(left=left, ops=[sign], comparators=[right]) if type(sign) in _OPERATORS:
            children = [left, right]
        case _:
            raise FormulaError(
                f"{whole.label} is not allowed in a formula, which holds only columns, numbers, arithmetic, "
                f"single comparisons and the functions {', '.join(_FUNCTIONS | _PAIR_FUNCTIONS)}."
            )
    for child in children:
        _check(child, whole)


@functools.lru_cache(maxsize=512)
def parse_expression(text: str) -> Expression:
    """Read `text`. The caller must take its `arguments` or ask for it `checked`."""
    tokens = [token for token in TOKEN.finditer(text) if token.lastgroup != "space"]
    names: list[str] = []
    pieces = []
    for token, following in zip(tokens, [*(token[0] for token in tokens[1:]), ""], strict=False):
        piece = _SPELLINGS.get(token[0], token[0])
        if token.lastgroup == "text":
            piece = repr(piece[1:-1])
        elif token.lastgroup == "quoted" or (token.lastgroup == "name" and piece not in _WORDS):
            functions = [*SPECIALS, *_FUNCTIONS, *_PAIR_FUNCTIONS]
            if following == "(" and piece not in functions:
                raise FormulaError(f"{piece}() is not a function that a formula can call. {_instead(piece, functions)}")
            if following not in ("(", "="):
                names.append(piece.strip("`"))
                piece = f"_{len(names) - 1}"
        pieces.append(piece)
    try:
        return Expression(ast.parse(" ".join(pieces).strip(), mode="eval").body, tuple(names))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"{text!r} cannot be read. Check its brackets, compare with ==, and put a name with spaces in `backticks`."
        ) from None


def _instead(name: str, functions: list[str]) -> str:
    from_r = {"frailty": "(1 | g)", "cluster": "(1 | g)", "factor": "C(x)", "as.factor": "C(x)", "pspline": "s(x)"}
    return f"Write {from_r[name]}." if name in from_r else nearest(name, functions)


def evaluate(source: str, table: Table) -> pd.Series:
    return parse_expression(source).checked().evaluate(table)
