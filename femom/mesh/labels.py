"""What boundaries and regions share: they are known by a name, a number or both."""

from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from typing import TypeVar

UNTAGGED = "untagged"


@dataclass(frozen=True)
class Labelled:
    name: str | None
    number: int | None

    @property
    def label(self) -> str:
        """The name and number as messages show them, such as `wall (2)`."""
        if self.name is not None and self.number is not None:
            return f"{self.name} ({self.number})"
        return self.name or str(self.number)


Entry = TypeVar("Entry", bound=Labelled)


def matching(entries: Sequence[Entry], key: str | int) -> list[Entry]:
    """Return the entries with this name, or else those with this number."""
    text = str(key).strip()
    found = [entry for entry in entries if entry.name == key]
    if not found and text.isdecimal() and len(text) < 20:
        found = [entry for entry in entries if entry.number == int(text)]
    return found


def nearest_name(entries: Sequence[Labelled], key: str | int) -> str:
    """Return a sentence, after a space, that suggests a name like `key`, or nothing."""
    close = get_close_matches(str(key).strip().lower(), [entry.name for entry in entries if entry.name], n=1)
    return f" Did you mean '{close[0]}'?" if close else ""
