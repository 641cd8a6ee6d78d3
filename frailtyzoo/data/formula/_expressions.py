"""Arithmetic on columns. Text is parsed to a tree and interpreted: nothing is ever executed."""

import ast
import functools
import itertools
import operator
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, FormulaError, nearest
from frailtyzoo.data.columns._columns import Table, as_dates, as_numbers, combine_labels, is_text
from frailtyzoo.data.formula._calls import SURV_COLUMNS, without_packages
from frailtyzoo.data.formula._comparisons import all_of, any_of, compare_labels, truth
from frailtyzoo.data.formula._transforms import TRANSFORMS, Options, Unsuitable
from frailtyzoo.io._value_labels import codes_of

TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|(?P<quoted>`[^`]+`)|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"""
    r"""|(?P<name>[^\W\d][\w.]*)|(?P<space>\s+)|(?P<sign>\*\*|[=!<>]=|%in%|.)""",
    re.DOTALL,
)
_SPELLINGS = {"^": "**", "&": " and ", "|": " or ", "!": " not ", "%in%": " in ", "TRUE": "True", "FALSE": "False"}
_WORDS = {"True", "False", "and", "or", "not", "in"}
# R's names with a dot, as they stand in the tree.
_DOTTED = {name.replace(".", "_"): name for name in ("as.factor", "Boundary.knots", "dig.lab", "include.lowest")}
_INFINITY = "1e309"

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
SPECIALS = ("C", "cluster", "offset", "s", "strata", "Surv", "time")
_CALLABLE = [*SPECIALS, *_FUNCTIONS, *_PAIR_FUNCTIONS, *TRANSFORMS, "interaction", "c"]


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
        cuts = self._calls("cut")

        def spell(token: re.Match[str]) -> str:
            if token.lastgroup != "name" or not re.fullmatch(r"_\d+", token[0]):
                return "Inf" if token[0] == _INFINITY and cuts else _DOTTED.get(token[0], token[0])
            name = self.names[int(token[0][1:])]
            return f"`{name}`" if name == "Inf" and cuts else quoted(name)

        return TOKEN.sub(spell, ast.unparse(self.tree))

    @property
    def label(self) -> str:
        return self.source.replace("`", "")

    @property
    def call(self) -> str | None:
        """The name of the outermost function, if there is one."""
        tree = self.tree
        return tree.func.id if isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name) else None

    @property
    def is_column(self) -> bool:
        return isinstance(self.tree, ast.Name)

    @property
    def decides_missing(self) -> bool:
        """Whether it can be known where a column is missing, or needs the whole table."""
        return self._calls(*TRANSFORMS) or any(isinstance(node, ast.BoolOp) for node in ast.walk(self.tree))

    @property
    def makes_missing(self) -> bool:
        """Whether it can be missing where no column is."""
        return self._calls("cut", "factor", "as_factor")

    @property
    def basis(self) -> tuple[str, int]:
        """Of ``ns(x, 3)[2]``, the label ``ns(x, 3)`` and 2. Of anything else, its own label and 0."""
        match self.tree:
            case ast.Subscript(value=call, slice=ast.Constant(value=int(number))):
                return self._part(call).label, number
        return self.label, 0

    def basis_columns(self) -> list["Expression"]:
        """``ns(x, 3)`` as its three columns. Anything else is one column."""
        width = self._width(self.tree)
        if width is None:
            return [self]
        return [self._part(ast.Subscript(self.tree, ast.Constant(k + 1))) for k in range(width)]

    def arguments(
        self, counts: range, keywords: tuple[str, ...] = (), columns: tuple[str, ...] = ()
    ) -> tuple[list["Expression"], dict[str, Any]]:
        """The outermost call's arguments and keywords. Keywords are constants, but for those in `columns`."""
        assert isinstance(self.tree, ast.Call)
        if self.tree.keywords and not keywords:
            raise FormulaError(f"In {self.label}, give the arguments in order, without their names.")
        options = {}
        for keyword in self.tree.keywords:
            if keyword.arg is None or keyword.arg not in keywords:
                raise FormulaError(f"{self.call}() has no keyword {keyword.arg!r}. {nearest(keyword.arg, keywords)}")
            if keyword.arg in options:
                raise FormulaError(f"{self.label} has {keyword.arg}= twice. Keep one.")
            if keyword.arg in columns:
                options[keyword.arg] = self._part(keyword.value).checked()
            else:
                options[keyword.arg] = self._constant(keyword.value, f"{keyword.arg}=")
        if len(self.tree.args) not in counts:
            wanted = str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
            raise FormulaError(f"{self.label} has {len(self.tree.args)} arguments; {self.call}() takes {wanted}.")
        return [self._part(argument).checked() for argument in self.tree.args], options

    def checked(self) -> "Expression":
        self._check(self.tree)
        return self

    def evaluate(self, table: Table) -> pd.Series:
        try:
            with np.errstate(all="ignore"):
                value = self._value(self.tree, table)
        except (TypeError, OverflowError) as error:
            kinds = ", ".join(f"{name} is {table[name].dtype}" for name in self.columns)
            raise DataError(f"{self.label} cannot be computed ({kinds}): {error}") from None
        return value if isinstance(value, pd.Series) else pd.Series(value, index=range(len(table)))

    def numbers(self, table: Table, label: str | None = None) -> Array:
        """Floats, with NaN for missing values."""
        if self.is_column:
            return table.numbers(self.columns[0], label)
        return as_numbers(self.evaluate(table), label or self.label, table.index)

    def _part(self, node: ast.expr) -> "Expression":
        return Expression(node, self.names)

    def _calls(self, *functions: str) -> bool:
        return any(isinstance(node, ast.Name) and node.id in functions for node in ast.walk(self.tree))

    def _constant(self, node: ast.expr, what: str) -> Any:
        """A number, text or truth value, arithmetic on numbers, or a tuple of those."""
        if (items := _items(node)) is not None:
            return tuple(self._constant(item, what) for item in items)
        match node:
            case ast.Constant(value=int() | float() | str() as value):
                return value
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as value)):
                return -value
        if self._part(node).columns:
            raise FormulaError(f"In {self.label}, {what} must be a number or quoted text.")
        return float(self._part(node).checked().numbers(Table({"row": [0]}))[0])

    def _options(self, call: ast.Call, function: str) -> Options:
        if not call.args:
            raise FormulaError(f"In {self.label}, {function}() needs a column as its first argument.")
        ordered = [self._constant(node, f"each option of {function}()") for node in call.args[1:]]
        named = {str(keyword.arg): self._constant(keyword.value, f"{keyword.arg}=") for keyword in call.keywords}
        try:
            return TRANSFORMS[function].options(ordered, named)
        except Unsuitable as error:
            raise FormulaError(f"In {self.label}, {error}.") from None

    def _width(self, node: ast.expr) -> int | None:
        """The number of columns, if this is a call to a basis."""
        function = self._part(node).call
        width = TRANSFORMS[function].width if function in TRANSFORMS else None
        if width is None or not isinstance(node, ast.Call):
            return None
        try:
            return width(self._options(node, str(function)))
        except Unsuitable as error:
            raise FormulaError(f"In {self.label}, {error}.") from None

    def _transformed(self, call: ast.Call, function: str, table: Table) -> Any:
        transform = TRANSFORMS[function]
        options = self._options(call, function)
        argument = self._part(call.args[0])
        column = argument.numbers(table) if transform.numbers else argument.evaluate(table)
        key = self._part(call).source
        learnt = table.reading.learnt
        try:
            if key not in learnt:
                learnt[key] = transform.learn(column, options)
            return transform.apply(column, options, learnt[key])
        except Unsuitable as error:
            raise DataError(f"In {self._part(call).label}, {error}.") from None

    def _number(self, node: ast.expr, table: Table) -> Any:
        """An operand of arithmetic: numbers or dates."""
        value = self._value(node, table)
        if isinstance(value, str):
            raise TypeError(f"{value!r} is text")
        if not isinstance(value, pd.Series):
            return np.float64(value)
        if (codes := codes_of(value)) is not None:
            return codes
        if (dates := as_dates(value)) is not None:
            return dates
        part = self._part(node)
        return pd.Series(part.numbers(table) if part.is_column else as_numbers(value, part.label, table.index))

    def _compared(self, node: ast.Compare, table: Table) -> Any:
        test = _OPERATORS[type(node.ops[0])]
        nodes = [node.left, node.comparators[0]]
        sides = [self._value(side, table) for side in nodes]
        if all(isinstance(side, str) or is_text(side) for side in sides):
            names = [self._part(side).columns[0] if isinstance(side, ast.Name) else None for side in nodes]
            return compare_labels(test, sides, names, self._part(node).label, table)
        # Identifiers are compared as the integers that they are.
        if not all(
            isinstance(side, int) or (isinstance(side, pd.Series) and side.dtype.kind in "iu") for side in sides
        ):
            sides = [
                side if isinstance(side, str) else self._number(n, table) for side, n in zip(sides, nodes, strict=True)
            ]
            if any(isinstance(side, str) for side in sides) and all(as_dates(side) is None for side in sides):
                raise TypeError("it compares numbers with quoted text")
        return truth(test(*sides), sides)

    def _value(self, node: ast.expr, table: Table) -> Any:
        def number(child: ast.expr) -> Any:
            return self._number(child, table)

        match node:
            case ast.Name(id=name):
                return table[self.names[int(name[1:])]]
            case ast.Constant(value=constant):
                return constant
            case ast.Subscript(value=call, slice=ast.Constant(value=int(column))):
                return pd.Series(self._value(call, table)[:, column - 1])
            case ast.Call(func=ast.Name(id=name)) if name in TRANSFORMS:
                return self._transformed(node, name, table)
            case ast.Call(func=ast.Name(id="interaction"), args=arguments):
                codes, levels = combine_labels([self._part(argument).evaluate(table) for argument in arguments])
                return pd.Series(pd.Categorical.from_codes(codes, levels))
            case ast.Call(func=ast.Name(id=name), args=arguments):
                return (_FUNCTIONS | _PAIR_FUNCTIONS)[name](*map(number, arguments))
            case ast.BinOp(left=left, op=sign, right=right):
                return _OPERATORS[type(sign)](number(left), number(right))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return truth(number(operand) == 0, [number(operand)])
            case ast.UnaryOp(op=sign, operand=operand):
                return -number(operand) if isinstance(sign, ast.USub) else number(operand)
            case ast.BoolOp(op=sign, values=children):
                return (all_of if isinstance(sign, ast.And) else any_of)([number(child) for child in children])
            case ast.Compare(left=left, ops=[ast.In()], comparators=[choices]):
                tests = [ast.Compare(left, [ast.Eq()], [choice]) for choice in _items(choices) or []]
                return any_of([self._compared(test, table) for test in tests])
            case ast.Compare():
                return self._compared(node, table)
        raise AssertionError("unchecked expression")

    def _check(self, node: ast.expr) -> None:
        match node:
            case ast.Name() | ast.Constant(value=int() | float() | str()):
                children: list[ast.expr] = []
            case ast.Subscript(value=ast.Call() as call, slice=ast.Constant(value=int(column))) if (
                1 <= column <= (self._width(call) or 0)
            ):
                children = call.args[:1]
            case ast.Call(func=ast.Name(id=name)) if name in SPECIALS or self._width(node):
                raise FormulaError(f"{name}() cannot stand inside another expression, as in {self.label}.")
            case ast.Call(func=ast.Name(id=name)) if name in TRANSFORMS:
                self._options(node, name)
                children = node.args[:1]
            case ast.Call(func=ast.Name(id="interaction"), args=children, keywords=[]) if children:
                pass
            case ast.Call(func=ast.Name(id=name), args=children) if name in _FUNCTIONS | _PAIR_FUNCTIONS:
                if node.keywords or len(children) != (2 if name in _PAIR_FUNCTIONS else 1):
                    raise FormulaError(f"In {self.label}, {name}() has the wrong number of arguments.")
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
                children = [left, right]
            case ast.UnaryOp(op=ast.Not() | ast.USub() | ast.UAdd(), operand=operand):
                children = [operand]
            case ast.BoolOp(values=children):
                pass
            case ast.Compare(left=left, ops=[ast.In()], comparators=[choices]) if items := _items(choices):
                children = [left, *items]
            case ast.Compare(left=left, ops=[sign], comparators=[right]) if type(sign) in _OPERATORS:
                children = [left, right]
            case _:
                raise FormulaError(
                    f"{self.label} is not allowed in a formula, which holds only columns, numbers, arithmetic, "
                    f"single comparisons and the functions {', '.join([*_FUNCTIONS, *_PAIR_FUNCTIONS, *TRANSFORMS])}."
                )
        for child in children:
            self._check(child)


def _items(node: ast.expr) -> list[ast.expr] | None:
    """The members of ``[a, b]`` or ``c(a, b)``."""
    match node:
        case ast.List(elts=items) | ast.Call(func=ast.Name(id="c"), args=items, keywords=[]):
            return [inner for item in items for inner in _items(item) or [item]]
    return None


def quoted(name: str) -> str:
    """A column's name as a formula spells it."""
    plain = re.fullmatch(r"[^\W\d][\w.]*", name) and name not in _WORDS and name not in _SPELLINGS
    return name if plain else f"`{name}`"


@functools.lru_cache(maxsize=512)
def parse_expression(text: str) -> Expression:
    """Read `text`. The caller must take its `arguments` or ask for it `checked`."""
    tokens = [token for token in TOKEN.finditer(without_packages(text)) if token.lastgroup != "space"]
    words = ["", "", *(token[0] for token in tokens), ""]
    cuts = ("cut", "(") in itertools.pairwise(words)
    names: list[str] = []
    pieces: list[str] = []
    for position, token in enumerate(tokens):
        earlier, previous, _, following = words[position : position + 4]
        piece = _SPELLINGS.get(token[0], token[0])
        if token.lastgroup == "text":
            piece = repr(piece[1:-1])
        elif previous == ":" and re.fullmatch(r"\d{1,4}:\d{1,4}", f"{earlier}:{piece}"):
            step = 1 if int(piece) >= int(earlier) else -1
            piece = str(list(range(int(earlier), int(piece) + step, step)))
            del pieces[-2:]
        elif piece in ("T", "F") and previous == "=" and earlier not in ("entry", *SURV_COLUMNS):
            piece = str(piece == "T")
        elif piece == "Inf" and cuts:
            piece = _INFINITY
        elif token.lastgroup == "quoted" or (token.lastgroup == "name" and piece not in _WORDS):
            if following in ("(", "="):
                piece = piece.replace(".", "_") if piece in _DOTTED.values() else piece
            else:
                names.append(piece.strip("`"))
                piece = f"_{len(names) - 1}"
            if following == "(" and piece not in _CALLABLE:
                raise FormulaError(f"{piece}() is not a function that a formula can call. {_instead(piece)}")
        pieces.append(piece)
    try:
        return Expression(ast.parse(" ".join(pieces).strip(), mode="eval").body, tuple(names))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"{text!r} cannot be read. Check its brackets, compare with ==, and put a name with spaces in `backticks`."
        ) from None


def _instead(name: str) -> str:
    listed = "the numbers themselves, as in c(40, 60, 80)"
    from_r = {"frailty": "(1 | g)", "pspline": "s(x)", "rcs": "ns(x, 3)", "seq": listed, "quantile": listed}
    return f"Write {from_r[name]}." if name in from_r else nearest(name, _CALLABLE)


def evaluate(source: str, table: Table) -> pd.Series:
    return parse_expression(source).checked().evaluate(table)


def evaluate_numbers(source: str, table: Table, label: str | None = None) -> Array:
    return parse_expression(source).checked().numbers(table, label)
