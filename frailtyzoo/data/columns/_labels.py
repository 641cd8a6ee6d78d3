"""The spelling of labels: when two are one, and when two may have been meant as one."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from frailtyzoo._backend._jit import Array

_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u2060\ufeff\xad"))
# Unicode also folds these, but "10²" does not look like "102".
_DISTINCT_FORMS = ("<super>", "<sub>", "<fraction>", "<circle>")


def label_text(value: Any) -> str:
    """One spelling for a label, so that 5, 5.0 and "5" are the same cluster."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, Decimal) and value.is_finite():
        return str(int(value)) if value == int(value) else format(value, "f").rstrip("0")
    text = str(value)
    return (text if text.isascii() else unicodedata.normalize("NFC", text.translate(_INVISIBLE))).strip()


def label_key(label: str) -> str:
    """What labels that look alike share: composed or not, full-width or not, with any kind of space."""
    if label.isascii():
        return label
    letters = (
        letter
        if unicodedata.decomposition(letter).startswith(_DISTINCT_FORMS)
        else unicodedata.normalize("NFKC", letter)
        for letter in label
    )
    return label_text("".join(letters))


def one_spelling(labels: list[str]) -> list[str]:
    """The labels, with those that look alike spelt as the plainest of them."""
    if all(map(str.isascii, labels)):
        return labels
    spellings = defaultdict(set)
    for label in labels:
        spellings[label_key(label)].add(label)
    chosen = {label: key if key in own else min(own) for key, own in spellings.items() for label in own}
    return [chosen[label] for label in labels]


def positions(labels: Sequence[str], known: Sequence[str]) -> Array:
    """Where each label stands among the distinct labels `known`, or -1."""
    found = pd.Index(known, dtype=object).get_indexer(pd.Index(labels, dtype=object))
    if (found < 0).any():
        by_key = defaultdict(list)
        for position, label in enumerate(known):
            by_key[_loose_key(label)].append(position)
        for absent in np.flatnonzero(found < 0).tolist():
            matches = by_key[_loose_key(labels[absent])]
            found[absent] = matches[0] if len(matches) == 1 else -1
    return found.astype(np.int64)


def _loose_key(label: str) -> str:
    """Also joins True to 1, and 0.2 to the 0.20000000298023224 that a float32 becomes."""
    parts = []
    for part in label_key(label).split(":"):
        part = {"true": "1", "false": "0"}.get(part.lower(), part)
        if "." in part and len(part) < 25 and part.lstrip("-").replace(".", "", 1).isdecimal():
            short = np.float32(part)
            part = str(short) if repr(float(short)) == part else part
        parts.append(part)
    return ":".join(parts)


def lookalikes(labels: Iterable[str]) -> list[list[str]]:
    """The groups of labels that differ only in case, in spaces or in a full stop at the end."""
    groups = defaultdict(list)
    for label in labels:
        groups[" ".join(label_key(label).casefold().rstrip(".。").split())].append(label)
    return [sorted(group) for group in groups.values() if len(group) > 1]
