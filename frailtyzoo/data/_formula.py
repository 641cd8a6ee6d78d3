"""The formula language. formulaic expands the terms; it sees placeholders only and evaluates nothing."""

import re
from dataclasses import dataclass

import formulaic
import numpy as np
from formulaic.errors import FormulaicError

from frailtyzoo._errors import FormulaError
from frailtyzoo.data._expressions import TOKEN, Expression, parse_expression

_INSTEAD = {
    "|": "A frailty is a term of its own, in brackets: + (1 | id).",
    ".": "R's dot is not read: name each covariate.",
}
_LONGEST = 20_000
_MOST_TERMS = 50_000
_EXAMPLE = "Surv(time, status) ~ x + (1 | id)"


@dataclass(frozen=True)
class Atom:
    """One factor of a term: `role` is "plain", "C", "s" or "time"."""

    label: str
    role: str
    source: str
    option: int | str | None = None

    def __str__(self) -> str:
        """Text that parses to this factor again."""
        option = "" if self.option is None else f", {'k' if self.role == 's' else 'ref'}={self.option!r}"
        return self.source if self.role == "plain" else f"{self.role}({self.source}{option})"


Term = tuple[Atom, ...]


@dataclass(frozen=True)
class RandomTerm:
    """``(1 + slopes | a:b)``."""

    groups: tuple[str, ...]
    intercept: bool
    slopes: tuple[Term, ...]

    @property
    def name(self) -> str:
        return ":".join(self.groups).replace("`", "")


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Every string but `text` is the source of an expression."""

    text: str
    response: tuple[str, ...]
    terms: tuple[Term, ...]
    strata: tuple[str, ...]
    offsets: tuple[str, ...]
    random: tuple[RandomTerm, ...]

    def has(self, role: str) -> bool:
        return any(atom.role == role for term in self.terms for atom in term)

    def spelt_with(self, terms: list[Term]) -> str:
        """The text of this formula with other terms."""

        def spell(term: Term) -> str:
            return ":".join(map(str, term))

        frailties = [
            f"({' + '.join([str(int(r.intercept)), *map(spell, r.slopes)])} | {':'.join(r.groups)})"
            for r in self.random
        ]
        right = [
            *map(spell, terms),
            *(f"strata({s})" for s in self.strata),
            *(f"offset({s})" for s in self.offsets),
            *frailties,
        ]
        return f"Surv({', '.join(self.response)}) ~ {' + '.join(right) or 1}"


def columns_of(*sources: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for source in sources if source for name in parse_expression(source).columns))


def term_label(term: Term) -> str:
    return ":".join(atom.label for atom in term)


def parse_formula(text: str) -> Formula:
    if not isinstance(text, str):
        raise FormulaError(f"The formula must be text such as {_EXAMPLE!r}, not {type(text).__name__}. It comes first.")
    if len(text) > _LONGEST:
        raise FormulaError(f"The formula has {len(text):,} characters; the limit is {_LONGEST:,}.")
    sides = _split(text, "~")
    if len(sides) != 2 or not sides[0].strip():
        raise FormulaError(f"{text!r} needs one ~ with the response before it, as in {_EXAMPLE!r}.")
    try:
        left = parse_expression(sides[0])
        if left.call != "Surv":
            raise FormulaError(
                f"The response {sides[0].strip()!r} must be Surv(time, event) or Surv(start, stop, event)."
            )
        response = tuple(argument.source for argument in left.arguments(range(2, 4))[0])
        return _right_side(text, response, sides[1])
    except RecursionError:
        raise FormulaError("The formula is nested too deeply.") from None


def parse_terms(text: str) -> tuple[Term, ...]:
    """The terms of a right-hand side alone."""
    return _right_side(text, (), text).terms


def _right_side(text: str, response: tuple[str, ...], right: str) -> Formula:
    random: list[RandomTerm] = []
    fixed = []
    for piece in _split(right, "+"):
        inside = piece.strip()[1:-1] if piece.strip().startswith("(") and piece.strip().endswith(")") else None
        if not piece.strip():
            raise FormulaError(f"{text!r} has a missing term. For no covariates, write ~ 1.")
        if inside is not None and _balanced(inside) and len(bars := _split(inside, "|")) > 1:
            random += _random_terms(piece.strip(), bars)
        else:
            fixed.append(piece)
    terms: list[Term] = []
    special: dict[str, list[str]] = {"strata": [], "offset": []}
    for product in _expand("+".join(fixed) or "1")[1]:
        calls = [factor.call for factor in product if factor.call in special]
        if calls and len(product) > 1:
            raise FormulaError(f"{calls[0]}() cannot be part of the interaction {':'.join(f.label for f in product)}.")
        if calls:
            counts = range(1, 2 if calls[0] == "offset" else 10)
            special[str(calls[0])] += [argument.source for argument in product[0].arguments(counts)[0]]
        else:
            terms.append(tuple(map(_atom, product)))
    names = [term.name for term in random]
    for name in names:
        if names.count(name) > 1:
            raise FormulaError(f"The grouping {name} has two terms. Join them in one, as in (1 + x | {name}).")
    return Formula(text, response, tuple(terms), tuple(special["strata"]), tuple(special["offset"]), tuple(random))


def _atom(factor: Expression) -> Atom:
    if factor.call == "time":
        factor.arguments(range(1))
        return Atom("time()", "time", "")
    if factor.call in ("s", "C"):
        keyword = "k" if factor.call == "s" else "ref"
        (argument,), options = factor.arguments(range(1, 2), (keyword,))
        option = options.get(keyword)
        if keyword == "k" and option is not None and (not isinstance(option, int) or option < 3):
            raise FormulaError(f"In {factor.label}, k is the number of knots: a whole number, 3 or more.")
        return Atom(f"{factor.call}({argument.label})", factor.call, argument.source, option)
    return Atom(factor.checked().label, "plain", factor.source)


def _random_terms(whole: str, bars: list[str]) -> list[RandomTerm]:
    if len(bars) != 2 or not all(side.strip() for side in bars):
        raise FormulaError(f"{whole} must have one bar with something on each side, as in (1 | id).")
    intercept, products = _expand(bars[0])
    slopes = tuple(tuple(map(_atom, product)) for product in products)
    if any(atom.role in ("s", "time") for term in slopes for atom in term):
        raise FormulaError(f"In {whole}, a random slope must be a linear term.")
    groupings = _expand(bars[1])[1]
    if not groupings or not (intercept or slopes):
        raise FormulaError(f"{whole} needs an effect before the bar and a column after it, as in (1 | id).")
    return [RandomTerm(tuple(_atom(factor).source for factor in group), intercept, slopes) for group in groupings]


def _expand(text: str) -> tuple[bool, list[tuple[Expression, ...]]]:
    """Whether there is an intercept, and each term's factors."""
    factors: dict[str, Expression] = {}
    masked = []
    tokens = [token for token in TOKEN.finditer(text) if token.lastgroup != "space"]
    position = 0
    while position < len(tokens):
        token, end = tokens[position], position
        if token.lastgroup in ("name", "quoted"):
            if position + 1 < len(tokens) and tokens[position + 1][0] == "(":
                end = _closing(tokens, position + 1, text)
            factor = parse_expression(text[token.start() : tokens[end].end()])
            factors.setdefault(factor.source, factor)
            masked.append(f"v{list(factors).index(factor.source)}")
        elif re.fullmatch(r"\d|\*\*|[-+*/:()^]", token[0]):
            masked.append("**" if token[0] == "^" else token[0])
        else:
            advice = _INSTEAD.get(token[0], "Put arithmetic inside I().")
            raise FormulaError(f"{token[0]!r} is out of place in {text.strip()!r}. {advice}")
        position = end + 1
    for summand in _split(" ".join(masked), "+"):
        power = np.prod([float(digit) for digit in re.findall(r"\*\*[ (]*(\d)", summand)])
        sizes = [part.count("v") + 1.0 for part in _split(summand, "*")]
        if power * np.log(sizes).sum() > np.log(_MOST_TERMS) or summand.count(" * ") > 12:
            raise FormulaError(f"{text.strip()!r} expands to too many interactions. List the ones that you need.")
    try:
        expanded = [[factor.expr for factor in term.factors] for term in formulaic.Formula(" ".join(masked))]
    except (FormulaicError, ValueError, TypeError, AttributeError, SyntaxError):
        raise FormulaError(
            f"The terms {text.strip()!r} cannot be read. Join terms with +, and put a name with spaces in `backticks`."
        ) from None
    known = list(factors.values())
    if any(not name.startswith("v") for term in expanded if term != ["1"] for name in term):
        raise FormulaError(f"A number is not a term, in {text.strip()!r}. Put arithmetic inside I().")
    return ["1"] in expanded, [tuple(known[int(name[1:])] for name in term) for term in expanded if term != ["1"]]


def _closing(tokens: list[re.Match[str]], opening: int, text: str) -> int:
    depth = 0
    for position in range(opening, len(tokens)):
        depth += {"(": 1, ")": -1}.get(tokens[position][0], 0)
        if depth == 0:
            return position
    raise FormulaError(f"A bracket is not closed in {text.strip()!r}.")


def _balanced(text: str) -> bool:
    depth = 0
    for token in TOKEN.finditer(text):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if depth < 0:
            return False
    return depth == 0


def _split(text: str, sign: str) -> list[str]:
    """Split at each `sign` that stands outside brackets and quotes."""
    if not _balanced(text):
        raise FormulaError(f"The brackets do not match in {text.strip()!r}.")
    pieces, depth, begin = [], 0, 0
    for token in TOKEN.finditer(text):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if token[0] == sign and depth == 0:
            pieces.append(text[begin : token.start()])
            begin = token.end()
    return [*pieces, text[begin:]]
