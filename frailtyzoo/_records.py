"""The frozen dataclasses that a saved fit may hold.

Their tags and field names are the file format: give a new field a default, and rename nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar, dataclass_transform

RECORDS: dict[str, type] = {}
# The metadata of a field that stays out of the file.
UNSAVED = {"saved": False}
_Class = TypeVar("_Class", bound=type)


@dataclass_transform(frozen_default=True)
def record(tag: str) -> Callable[[_Class], _Class]:
    """Make a frozen dataclass and admit it to saved fits under `tag`."""

    def admit(cls: _Class) -> _Class:
        RECORDS[tag] = dataclass(frozen=True, eq=False)(cls)
        return cls

    return admit
