"""What the name of an outcome's column, and its labels, say of events and of censoring."""

import re
from collections.abc import Sequence

from frailtyzoo.data.columns._labels import label_key

EVENT_WORDS = {"yes", "y", "true", "t", "dead", "died", "death", "deceased", "event"}
CENSORED_WORDS = {"no", "n", "false", "f", "alive", "living", "censored", "censor"}
# These answer whatever the column's name asks.
ANSWERS = {"0", "1", "yes", "y", "true", "t", "no", "n", "false", "f"}

_CENSORING_NAME = re.compile(
    r"\b(\w*cnsr|cens|cnsrd|\w*censor(ed|ing)?|censur[aeé]\w*|zensiert|alive|living|survived"
    r"|(event|disease|progression|relapse|recurrence) free$)\b"
)
_DENIED_NAME = re.compile(r"\b(un|non|not|no) ?(cens|cnsr|alive|living|survived)")
_NO_EVENT = re.compile(
    r"((right|administrative(ly)?) )?censor(ed|ing)?( .*)?|(still )?(alive|living)( at .*| (and )?well)?|surviv(ed|or)"
    r"|no event|(event|disease|progression|relapse|recurrence) ?free|ongoing|end of (study|follow ?up)|study end(ed)?"
)
_LOSS = re.compile(r"(alive )?los[st]( (to )?(follow ?up|fu))?|lt?fu|withdr\w+ (of )?consent|consent withdrawn")
_PERHAPS_CENSORING = re.compile(
    r"\b(alive|living|\w*censor\w*|lost|ltfu|withdr\w+|drop(ped)? ?out|emigrat\w+|moved|transfer\w*|unknown|missing"
    r"|completed|administrative|remission|free|no|not|none|without)\b"
)
_EVENT = re.compile(r"\b(dead|died|deaths?|deceased|expired|event|yes|fail\w*|relaps\w+|recur\w+|progress\w+)\b")


def _words(text: str) -> str:
    """The letters alone: "isCensored", "IS_CENSORED" and "1:is censored" are one."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", label_key(text))
    return " ".join(re.findall(r"[^\W\d_]+", spaced.lower()))


def names_censoring(name: str) -> bool:
    """Whether a column of this name is likely to be 1 where there was no event, as CDISC's CNSR is."""
    return bool(_CENSORING_NAME.search(_words(name))) and not _DENIED_NAME.search(_words(name))


def means_no_event(label: str) -> bool:
    return label.lower() in CENSORED_WORDS or bool(_NO_EVENT.fullmatch(_words(label)))


def means_censored(label: str) -> bool:
    """Also loss to follow-up, which is the event only where nothing else is."""
    return means_no_event(label) or bool(_LOSS.fullmatch(_words(label)))


def may_mean_censored(label: str) -> bool:
    """Also what is censoring in most studies and an outcome in some, such as "withdrawn"."""
    return means_censored(label) or bool(_PERHAPS_CENSORING.search(_words(label)))


def means_event(label: str) -> bool:
    return label.lower() in EVENT_WORDS or (bool(_EVENT.search(_words(label))) and not may_mean_censored(label))


def likely_events(labels: Sequence[str]) -> list[str]:
    """The labels that name an event; else those left by the ones that suggest censoring; else none."""
    others = [label for label in labels if not may_mean_censored(label)]
    return [label for label in labels if means_event(label)] or (others if len(others) < len(labels) else [])
