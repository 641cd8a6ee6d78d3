"""What the data cannot tell: collinear columns, separation, clusters without replication, labels typed twice."""

import ast
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from frailtyzoo._backend._jit import Array
from frailtyzoo._errors import DataError, listing
from frailtyzoo.data.columns._columns import Table, is_text
from frailtyzoo.data.columns._frames import LARGEST_EXACT
from frailtyzoo.data.columns._labels import lookalikes
from frailtyzoo.data.formula._design import Design, Grouping, Rows
from frailtyzoo.data.formula._expressions import evaluate, parse_expression
from frailtyzoo.data.formula._formula import Formula, Term, columns_of, term_label
from frailtyzoo.data.outcome._transitions import Stacked

# A column is kept if this share of its length is left by those before it. A cubic in calendar year leaves
# about 2e-6; much less, and the information matrix, which squares it, is singular in double precision.
_LEAST_REMAINDER = 3e-7


@dataclass(frozen=True)
class RiskSets:
    """Row i is in the risk sets first[i] to last[i] - 1, of the `count` that are numbered by stratum and time."""

    first: Array
    last: Array
    count: int

    @classmethod
    def of(cls, follow: Stacked, stratum: Array) -> "RiskSets":
        times, ranks = np.unique(np.append(follow.start, follow.stop), return_inverse=True)
        entry, leaving = np.split(ranks + 1, 2)
        # An event at time 0 has everybody who starts then at risk.
        entry = stratum * (len(times) + 1) + entry * (follow.start > 0)
        leaving = stratum * (len(times) + 1) + leaving
        sets = np.unique(leaving[follow.event == 1])
        return cls(np.searchsorted(sets, entry, "right"), np.searchsorted(sets, leaving, "right"), len(sets))

    @cached_property
    def members(self) -> Array:
        """The rows that are in some risk set."""
        return np.flatnonzero(self.last > self.first)

    def chains(self) -> Array:
        """For each of the `members`, its chain: a run of risk sets, each sharing a row with the next.

        Cox's likelihood is flat along a column if and only if that column is constant in every chain.
        """
        first = self.first[self.members]
        final = self.last[self.members] - 1
        links = np.cumsum(np.bincount(first, minlength=self.count) - np.bincount(final, minlength=self.count))
        return np.append(0, np.cumsum(links == 0))[first]

    def events_are_highest(self, x: Array, events: Array) -> bool:
        """Whether nobody at risk at an event has a higher x than the rows `events` that had it."""
        least = np.full(self.count, np.inf)
        np.minimum.at(least, self.last[events] - 1, x[events])
        rows = self.members
        # Nearly every column fails on the first few rows.
        if (x[rows[:500]] > least[self.first[rows[:500]]]).any():
            return False
        width = 1
        # least[k] is the minimum over `width` sets from k on; two such windows cover a run of up to twice that.
        while len(rows):
            if (x[rows] > np.minimum(least[self.first[rows]], least[self.last[rows] - width])).any():
                return False
            least = np.minimum(least[:-width], least[width:])
            width *= 2
            rows = rows[self.last[rows] - self.first[rows] >= width]
        return True


def independent_columns(x: Array) -> Array:
    """Which columns add something to those before them."""
    gram = x.T @ x
    lengths = np.sqrt(np.diag(gram))
    try:
        if (np.diag(np.linalg.cholesky(gram)) > 1e-3 * lengths).all():
            return np.ones(len(gram), dtype=bool)
    except np.linalg.LinAlgError:
        pass
    # The Gram matrix has lost half the digits, so close cases need Gram-Schmidt on the triangle of x.
    triangle = np.linalg.qr(x, mode="r")
    basis = np.zeros_like(triangle)
    keep = np.zeros(len(gram), dtype=bool)
    for j in range(len(gram)):
        rest = triangle[:, j]
        for _ in range(2):
            rest = rest - basis[:, :j] @ (rest @ basis[:, :j])
        keep[j] = np.linalg.norm(rest) > _LEAST_REMAINDER * lengths[j]
        if keep[j]:
            basis[:, j] = rest / np.linalg.norm(rest)
    return keep


def _within(x: Array, group: Array) -> Array:
    """Deviations from each group's mean; exactly zero in a column that is constant in every group."""
    counts = np.bincount(group).clip(1)
    deviations = np.empty_like(x)
    for j in range(x.shape[1]):
        deviations[:, j] = x[:, j] - (np.bincount(group, x[:, j]) / counts)[group]
    constant = np.abs(deviations).max(axis=0, initial=0.0) <= 1e-11 * np.abs(x).max(axis=0, initial=0.0)
    deviations[:, constant] = 0.0
    return deviations


def estimable_columns(design: Design, rows: Rows, sets: RiskSets | None, notes: list[str]) -> tuple[Array, float]:
    """Which linear columns vary within strata, or within risk `sets`, and are no combination of other terms.

    Also how nearly collinear those are, as `Design.least_remainder`.
    """
    smooths = [term[0] for term in design.terms if design.variables[term[0]].kind == "smooth" and len(term) == 1]
    x = np.column_stack([*(rows.variables[label] for label in smooths), rows.x])
    in_strata = _within(x, rows.stratum)
    deviations = in_strata if sets is None else _within(x[sets.members], sets.chains())
    keep = independent_columns(deviations)
    by_strata = keep if sets is None or keep.all() else independent_columns(in_strata)
    absorbed = "the same for everybody at risk at each event, so the baseline hazard absorbs it"
    for j, name in enumerate([*smooths, *design.names]):
        if keep[j] or (j < len(smooths) and not by_strata[j]):
            continue
        if by_strata[j]:
            reason = "collinear with the terms before it in every risk set" if deviations[:, j].any() else absorbed
        elif in_strata[:, j].any():
            reason = "collinear with the terms before it"
        else:
            reason = "constant within strata" if len(design.strata) > 1 else "constant"
        if j < len(smooths):
            raise DataError(f"{name} is {reason}. Remove it.")
        advice = " Powers of a large number are nearly so: centre it, or use poly()."
        is_power = reason.startswith("collinear") and ("**" in name or "raw=" in name)
        notes.append(f"{name} is {reason}, and is dropped.{advice if is_power else ''}")
    kept = deviations[:, keep]
    remainders = np.abs(np.diag(np.linalg.qr(kept, mode="r"))) / np.linalg.norm(kept, axis=0)
    # Only the estimator of Cox's model keeps its digits on such columns.
    if sets is None and (remainders < 1e-4).any():
        close = np.array([*smooths, *design.names])[keep][remainders < 1e-4]
        notes.append(
            f"{listing(close)}: so nearly collinear with the terms before it that the coefficients may be inaccurate. "
            "Centre the covariate before taking its powers, or use poly()."
        )
    return keep[len(smooths) :], float(remainders.min(initial=1.0))


def note_separation(design: Design, rows: Rows, follow: Stacked, sets: RiskSets, notes: list[str]) -> None:
    """Name each covariate along which the likelihood rises for ever.

    That is so if the events have the highest value, or the lowest, of their stratum; or, with exact times, of
    their risk sets.
    """
    candidates = dict(zip(design.names, rows.x.T, strict=True))
    for label, variable in design.variables.items():
        if len(variable.levels) > 2 and any(column.variables == (label,) for column in design.columns):
            candidates[f"{label}[{variable.levels[0]}]"] = (rows.variables[label] == 0) * 1.0
    events = np.flatnonzero(follow.event)
    whole_strata = RiskSets(rows.stratum, rows.stratum + 1, len(design.strata))
    comparisons = [whole_strata] if (follow.lower < follow.stop).any() else [whole_strata, sets]

    def separates(x: Array, among: RiskSets) -> bool:
        extreme = among.events_are_highest(x, events) or among.events_are_highest(-x, events)
        return extreme and bool(_within(x[among.members, None], among.chains()).any())

    names = [name for name, x in candidates.items() if any(separates(x, among) for among in comparisons)]
    if names:
        notes.append(
            f"Perfect separation by {listing(names)}: the events all lie at one end of it, so the data give its "
            "effect no bound. An estimate of it is meaningless and a posterior leans on the prior. "
            "Merge its levels or drop it."
        )


def note_outcome_in_covariates(formula: Formula, exits: list[set[str]], table: Table, follow: Stacked) -> None:
    """Name each term that is made from one of the sets of columns `exits`, which say when a row ends.

    That end is known only afterwards. Rows that were split at every event time, or wherever the term changes, are
    exempt: their term is a function of time itself.
    """
    slopes = [slope for term in formula.random for slope in term.slopes]
    sources = [*(atom.source for term in (*formula.terms, *slopes) for atom in term), *formula.strata, *formula.offsets]
    suspects = [
        source
        for source in dict.fromkeys(sources)
        if any(names and names <= set(columns_of(source)) for names in exits)
    ]
    if suspects and len(np.unique(follow.start)) > 1:
        events = np.unique(follow.stop[follow.event == 1])
        if (np.searchsorted(events, follow.stop) == np.searchsorted(events, follow.start, "right")).all():
            return
        suspects = [source for source in suspects if evaluate(source, table).groupby(follow.start).nunique().max() > 1]
    if suspects:
        table.note(
            f"{listing(suspects)} is made from the response's own time, which is known only when the row ends. Its "
            "effect is then an artefact, and it biases the others. For an effect that changes with time, use "
            "time() * x with hazard='anova', or split the rows in time and use each row's start."
        )


def note_logicals(terms: tuple[Term, ...], table: Table) -> None:
    """R takes a logical as a factor, which differs from 0 and 1 where an interaction lacks the rest of its term."""
    present = {frozenset(atom.label for atom in term) for term in terms}
    for term in terms:
        for atom in term if len(term) > 1 else ():
            rest = frozenset(other.label for other in term) - {atom.label}
            if atom.role == "plain" and rest not in present and _is_logical(atom.source, table):
                table.note(
                    f"{atom.label} counts as 0 or 1, so {term_label(term)} has no effect where it is false. R takes it "
                    f"as a factor, with an effect for each value. For that write C({atom.source}); to keep 0 and 1, "
                    f"I(1 * {atom.source})."
                )


def _is_logical(source: str, table: Table) -> bool:
    expression = parse_expression(source)
    if not expression.is_column:
        tree = expression.tree
        while isinstance(tree, ast.Call) and getattr(tree.func, "id", "") == "I":
            tree = tree.args[0]
        # A threshold, as in x:I(time > 90), is meant to switch an effect on.
        return isinstance(tree, ast.Compare) and isinstance(tree.ops[0], ast.Eq | ast.NotEq)
    name = table.spelling(expression.columns[0])
    return name in table.frame and table.frame[name].dtype.kind == "b"


def check_clusters(grouping: Grouping, codes: Array, notes: list[str]) -> None:
    if len(grouping.levels) < 2:
        raise DataError(
            f"{grouping.name} has one cluster only ({grouping.levels[0]!r}), so its frailty cannot be told from "
            f"the baseline hazard. Remove (1 | {grouping.name}), or use data from more clusters."
        )
    if len(grouping.levels) == len(codes) and grouping.within is None:
        notes.append(
            f"Every cluster of {grouping.name} has one row. The data cannot tell frailty from the hazard's shape "
            "or from non-proportional hazards, so the frailty variance rests on the model's assumptions."
        )


def note_lookalikes(names: Iterable[str], table: Table) -> None:
    """Name the labels that may be one label typed in two ways."""
    for name in names:
        if not is_text(table[name]) or name in table.reading.measured:
            continue
        groups = lookalikes(map(str, table[name].dropna().unique()))
        if groups:
            shown = "; ".join(" and ".join(map(repr, group)) for group in sorted(groups)[:6])
            more = f"; and {len(groups) - 6} more" if len(groups) > 6 else ""
            table.note(
                f"Labels of {name} differ only in case, spacing or a final full stop, and are kept apart: "
                f"{shown}{more}. If they are one label, spell them alike."
            )


def note_rounded_identifiers(names: Iterable[str], table: Table) -> None:
    for name in names:
        if table[name].dtype.kind == "f" and (table[name].abs() > LARGEST_EXACT).any():
            table.note(
                f"{name} holds identifiers above 2**53 as floats, which keep only 16 digits, so different ones may "
                "have merged. Read the column as text or as nullable integers ('Int64')."
            )
