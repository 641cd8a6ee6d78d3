"""The formula language. formulaic expands the terms; it sees placeholders only and evaluates nothing."""

import dataclasses
import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass

import formulaic
import numpy as np
from formulaic.errors import FormulaicError

from frailtyzoo._errors import FormulaError, nearest
from frailtyzoo.data.formula._calls import SURV_COLUMNS, surv_columns, without_packages
from frailtyzoo.data.formula._expressions import TOKEN, Expression, parse_expression, quoted

_INSTEAD = {
    "|": "A frailty is a term of its own, in brackets: + (1 | id).",
}
# Stands for R's dot until the table is known.
_DOT = "`.`"
_LONGEST = 20_000
_MOST_TERMS = 50_000
_EXAMPLE = "Surv(time, status) ~ x + (1 | id)"


@dataclass(frozen=True)
class Atom:
    """One factor of a term: `role` is "plain", "C", "s", "strata" or "time"."""

    label: str
    role: str
    source: str
    option: int | str | None = None

    def __str__(self) -> str:
        """Text that parses to this factor again."""
        if self.role == "strata":
            return "strata" + self.source.removeprefix("interaction")
        option = "" if self.option is None else f", {'k' if self.role == 's' else 'ref'}={self.option!r}"
        return self.source if self.role == "plain" else f"{self.role}({self.source}{option})"


Term = tuple[Atom, ...]


@dataclass(frozen=True)
class RandomTerm:
    """``(1 + slopes | a:b)``. If its clusters are the periods of subjects, `within` identifies those."""

    groups: tuple[str, ...]
    intercept: bool
    slopes: tuple[Term, ...]
    within: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return ":".join(self.groups).replace("`", "")


@dataclass(frozen=True)
class Formula:
    """A parsed formula. Its strings are the sources of expressions, but for `text` and `absorbed`.

    `response` is (time, event) or (start, stop, event); with `interval2` it is (lower, upper) and perhaps a cause,
    and `entry` may give the start. An event at t lies in (t - resolution, t]. `robust` names the clusters of
    ``cluster()``. `absorbed` has the labels of the strata that are terms of their own and also interact.
    """

    text: str
    response: tuple[str, ...]
    terms: tuple[Term, ...]
    strata: tuple[str, ...]
    offsets: tuple[str, ...]
    random: tuple[RandomTerm, ...]
    robust: tuple[str, ...] = ()
    absorbed: tuple[str, ...] = ()
    interval2: bool = False
    entry: str | None = None
    resolution: float | None = None

    @property
    def has_intervals(self) -> bool:
        """Whether an event may be known only to lie in an interval."""
        return self.interval2 or self.resolution is not None

    @property
    def has_entry(self) -> bool:
        return (len(self.response) == 3 and not self.interval2) or self.entry is not None

    @property
    def outcome_sources(self) -> tuple[str, ...]:
        return self.response if self.entry is None else (self.entry, *self.response)

    @property
    def exit_columns(self) -> list[set[str]]:
        """For each bound of the event's time, the columns that it has and the entry has not."""
        bounds = self.response[:2] if self.interval2 else self.response[-2:-1]
        entry = columns_of(self.response[0] if self.has_entry and not self.interval2 else self.entry or "")
        return [set(columns_of(bound)) - set(entry) for bound in bounds]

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
            *([f"cluster({', '.join(self.robust)})"] if self.robust else []),
            *frailties,
        ]
        left = [
            *self.response,
            *(["type='interval2'"] if self.interval2 else []),
            *([f"entry={self.entry}"] if self.entry else []),
            *([f"resolution={self.resolution!r}"] if self.resolution else []),
        ]
        return f"Surv({', '.join(left)}) ~ {' + '.join(right) or 1}"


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
        return _with_response(_right_side(text, sides[1]), left)
    except RecursionError:
        raise FormulaError("The formula is nested too deeply.") from None


def parse_terms(text: str) -> tuple[Term, ...]:
    """The terms of a right-hand side alone."""
    return _right_side(text, text).terms


def expand_dot(formula: Formula, columns: Iterable[str], reserved: Iterable[str] = ()) -> Formula:
    """Write out R's dot as the columns that have no other part: in the response, a frailty, s() or `reserved`."""
    left, right = _split(formula.text, "~")
    if not any(token[0] == "." for token in TOKEN.finditer(right)):
        return formula
    groups = (source for term in formula.random for source in term.groups)
    smooth = (atom.source for term in formula.terms for atom in term if atom.role == "s")
    used = columns_of(*formula.outcome_sources, *formula.strata, *formula.offsets, *formula.robust, *groups, *smooth)
    columns = list(columns)
    taken = {
        own
        for name in (*used, *reserved)
        for own in ([name] if name in columns else [own for own in columns if own.casefold() == name.casefold()])
    }
    names = [name for name in columns if name not in taken]
    if not names:
        raise FormulaError(f"The dot in {formula.text!r} stands for no column. For no covariates, write ~ 1.")
    for name in names:
        if not name or "`" in name:
            raise FormulaError(f"The dot cannot stand for the column named {name!r}. Rename it.")
    every = f"({' + '.join(map(quoted, names))})"
    expanded = parse_formula(f"{left}~{TOKEN.sub(lambda token: every if token[0] == '.' else token[0], right)}")

    # Terms that a model added to the user's are kept.
    written = parse_formula(formula.text).terms
    kept = [atom for term in expanded.terms for atom in term if atom.role == "plain" and atom.label in names]
    terms = {frozenset(term): term for term in expanded.terms}
    for term in formula.terms:
        if term not in written:
            for product in itertools.product(*(kept if atom.source == _DOT else [atom] for atom in term)):
                terms.setdefault(frozenset(product), tuple(dict.fromkeys(product)))
    return dataclasses.replace(expanded, terms=tuple(sorted(terms.values(), key=len)), random=formula.random)


def _with_response(formula: Formula, left: Expression) -> Formula:
    columns = (*SURV_COLUMNS, "entry")
    arguments, options = left.arguments(range(4), (*columns, "type", "resolution"), columns=columns)
    response = tuple(argument.source for argument in surv_columns(left.label, arguments, options))
    counts = {"interval2": 2, "right": 2, "counting": 3}
    kind = options.get("type")
    if kind is not None and kind not in counts:
        raise FormulaError(
            f"type={kind!r} is not read. {nearest(kind, counts)} Surv(lower, upper, type='interval2') holds exact, "
            "left-, right- and interval-censored times."
        )
    if kind is not None and len(response) != counts[kind] and (kind, len(response)) != ("interval2", 3):
        raise FormulaError(
            f"{left.label} has {len(response)} columns, and type={kind!r} takes {counts[kind]}. "
            "Give a time of entry as entry=."
        )
    resolution = options.get("resolution")
    if resolution is not None and (type(resolution) not in (int, float) or not 0 < resolution < np.inf):
        raise FormulaError(f"In {left.label}, resolution= must be a positive number, in the unit of the times.")
    entry = options["entry"].source if "entry" in options else None
    if entry is not None and len(response) == 3 and kind != "interval2":
        raise FormulaError(f"{left.label} has both a start and entry=. Give one of them.")
    if entry is not None and kind != "interval2":
        response = (entry, *response)
        entry = None
    return dataclasses.replace(
        formula,
        response=response,
        interval2=kind == "interval2",
        entry=entry,
        resolution=None if resolution is None else float(resolution),
    )


def _right_side(text: str, right: str) -> Formula:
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
    special: dict[str, list[str]] = {"strata": [], "offset": [], "cluster": []}
    alone = []
    for product in _expand("+".join(fixed) or "1")[1]:
        calls = [factor for factor in product if factor.call in special]
        for factor in calls:
            if factor.call != "strata" and len(product) > 1:
                whole = ":".join(other.label for other in product)
                raise FormulaError(f"{factor.call}() cannot be part of the interaction {whole}.")
            if factor.call == "cluster" and special["cluster"]:
                raise FormulaError(f"{text!r} has two cluster() terms. Keep the one with the larger clusters.")
            counts = range(1, 2 if factor.call == "offset" else 10)
            special[str(factor.call)] += [argument.source for argument in factor.arguments(counts)[0]]
        if len(calls) < len(product):
            terms += _terms(product)
        else:
            alone += [factor.label for factor in calls]
    names = [term.name for term in random]
    for name in names:
        if names.count(name) > 1:
            raise FormulaError(f"The grouping {name} has two terms. Join them in one, as in (1 + x | {name}).")
    return Formula(
        text,
        (),
        tuple(terms),
        tuple(dict.fromkeys(special["strata"])),
        tuple(special["offset"]),
        tuple(random),
        robust=tuple(special["cluster"]),
        absorbed=tuple(label for label in alone if any(atom.label == label for term in terms for atom in term)),
    )


def _terms(product: tuple[Expression, ...]) -> list[Term]:
    """A product of factors as terms: one for each column of a basis such as ``ns(x, 3)``."""
    choices = [[_atom(column) for column in factor.basis_columns()] for factor in product]
    if np.prod([float(len(atoms)) for atoms in choices]) > _MOST_TERMS:
        raise FormulaError(f"{':'.join(factor.label for factor in product)} has too many columns. Use smaller bases.")
    return [term[::-1] for term in itertools.product(*choices[::-1])]


def _atom(factor: Expression) -> Atom:
    if factor.call == "time":
        factor.arguments(range(1))
        return Atom("time()", "time", "")
    if factor.call == "strata":
        return Atom(factor.label, "strata", "interaction" + factor.source.removeprefix("strata"))
    if factor.call in ("s", "C"):
        keyword = "k" if factor.call == "s" else "ref"
        (argument,), options = factor.arguments(range(1, 2), (keyword,))
        option = options.get(keyword)
        if isinstance(option, tuple):
            raise FormulaError(f"In {factor.label}, {keyword}= takes one value.")
        if keyword == "k" and option is not None and (not isinstance(option, int) or option < 3):
            raise FormulaError(f"In {factor.label}, k is the number of knots: a whole number, 3 or more.")
        return Atom(f"{factor.call}({argument.label})", factor.call, argument.source, option)
    return Atom(factor.checked().label, "plain", factor.source)


def _random_terms(whole: str, bars: list[str]) -> list[RandomTerm]:
    if len(bars) != 2 or not all(side.strip() for side in bars):
        raise FormulaError(f"{whole} must have one bar with something on each side, as in (1 | id).")
    if any(token[0] == "." for token in TOKEN.finditer(whole)):
        raise FormulaError(f"In {whole}, name the columns: a frailty term takes no dot.")
    intercept, products = _expand(bars[0])
    slopes = tuple(term for product in products for term in _terms(product))
    if any(atom.role in ("s", "time", "strata") for term in slopes for atom in term):
        raise FormulaError(f"In {whole}, a random slope must be a linear term.")
    groupings = _expand(bars[1])[1]
    if not groupings or not (intercept or slopes):
        raise FormulaError(f"{whole} needs an effect before the bar and a column after it, as in (1 | id).")
    return [RandomTerm(tuple(_atom(factor).source for factor in group), intercept, slopes) for group in groupings]


def _expand(text: str) -> tuple[bool, list[tuple[Expression, ...]]]:
    """Whether there is an intercept, and each term's factors."""
    factors: dict[str, Expression] = {}
    masked = []
    text = without_packages(text)
    tokens = [token for token in TOKEN.finditer(text) if token.lastgroup != "space"]
    position = 0
    while position < len(tokens):
        token = tokens[position]
        end = position
        if token.lastgroup in ("name", "quoted") or token[0] == ".":
            if position + 1 < len(tokens) and tokens[position + 1][0] == "(":
                end = _closing(tokens, position + 1, text)
                if re.fullmatch(r"\[\d+\]", "".join(after[0] for after in tokens[end + 1 : end + 4])):
                    end += 3
            piece = text[token.start() : tokens[end].end()]
            factor = parse_expression(_DOT if piece == "." else piece)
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
    pieces = []
    depth = 0
    begin = 0
    for token in TOKEN.finditer(text):
        depth += {"(": 1, ")": -1}.get(token[0], 0)
        if token[0] == sign and depth == 0:
            pieces.append(text[begin : token.start()])
            begin = token.end()
    return [*pieces, text[begin:]]
