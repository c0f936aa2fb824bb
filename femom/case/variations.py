"""The keys that a scan varies, and the case that each combination of their values makes."""

import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from copy import deepcopy
from itertools import product
from pathlib import Path
from typing import Any

from femom.case import text
from femom.case.case import Case, make_case
from femom.errors import InputError, suggestion
from femom.parallel import warn
from femom.problem import checks

MOST_CASES = 10_000


def _split_at_commas(line: str) -> list[str]:
    """Commas in brackets or quotes belong to a value, as in `[8, 4]` or `max(x, 0)`."""
    parts, depth = [""], 0
    for token in re.findall(r""""[^"]*"|'[^']*'|.""", line):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return parts


def read_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Turn the command line's `KEY=VALUE,VALUE` into the argument of `scan`."""
    vary: dict[str, Any] = {}
    for assignment in assignments:
        key, _, listed = (part.strip() for part in assignment.partition("="))
        values = [text.read_value(part) for part in _split_at_commas(listed) if part.strip()]
        if not values or "\n" in assignment:
            raise InputError(f"--vary takes KEY=VALUE,VALUE, as in constants.n=0.5,2,3, and not {assignment!r}.")
        if key in vary:
            raise InputError(f"--vary has {key} twice. List all its values in one place.")
        vary[key] = values[0] if len(values) == 1 and isinstance(values[0], dict) else values
    return vary


def _values(given: Any, key: str) -> list[Any]:
    """Return them as a case file would hold them."""
    if isinstance(given, Mapping):
        # Rounded, so that a resumed scan takes the 0.3 of a range and that of a list as one case.
        return [float(f"{value:.14g}") for value in checks.number_range(given, key, MOST_CASES)]
    if isinstance(given, str) or not hasattr(given, "__len__") or not len(given):
        raise InputError(f"the values of {key} must be a list, as in [0.5, 2, 3], and not {given!r}.")
    checks.whole_number(len(given), f"the number of values of {key}", 1, MOST_CASES)
    try:
        return list(
            json.loads(json.dumps(list(given), default=lambda v: str(v) if isinstance(v, Path) else v.tolist()))
        )
    except (AttributeError, TypeError):
        raise InputError(f"the values of {key} must be numbers, text, lists or tables, as in a case file.") from None


def _words(value: Any) -> Iterator[str]:
    """Yield the names in all formulas."""
    if isinstance(value, str):
        yield from re.findall(r"[^\W\d]\w*", value)
    elif isinstance(value, dict | list):
        for entry in value.values() if isinstance(value, dict) else value:
            yield from _words(entry)


class Variations:
    """`combinations` has a list of values for each case, in the order of `keys`. The last key varies fastest."""

    def __init__(self, document: dict[str, Any], path: Path, vary: Any) -> None:
        self.document, self._path = document, path
        values = {str(key): _values(given, key) for key, given in checks.table(vary, "vary").items()}
        if not values:
            raise InputError("a scan needs a key to vary, as in constants.n=0.5,2,3.")
        if (count := math.prod(map(len, values.values()))) > MOST_CASES:
            raise InputError(f"the scan has {count:,} cases, and the limit is {MOST_CASES:,}. Give fewer values.")
        self.keys, self._paths = list(values), [text.key_path(key, f"--vary {key}") for key in values]
        self.combinations = [list(combination) for combination in product(*values.values())]
        self._check_constants(set(_words([document, *values.values()])))

    def _check_constants(self, used: set[str]) -> None:
        """A misspelt constant is a valid key, and would give the same case again and again."""
        defined = text.constants_of(self.document)
        for name in (path[-1] for path in self._paths if path[0].lower() == "constants" and len(path) == 2):
            if name not in used and name not in checks.table(defined, "[constants]"):
                raise InputError(f"the case has no constant '{name}' to vary. {suggestion(name, defined)}")
            if name not in used:
                warn(f"no formula uses constants.{name}, so varying it changes nothing. Use it, or vary another key.")

    def case(self, values: list[Any]) -> Case:
        document = deepcopy(self.document)
        for key, path, value in zip(self.keys, self._paths, deepcopy(values)):
            text.assign(document, path, value, f"--vary {key}")
        return make_case(document, self._path)

    def first_valid_case(self) -> Case:
        """If there is none, the fault is in the file or in a key, so raise the first case's error."""
        errors = []
        for values in self.combinations:
            try:
                return self.case(values)
            except InputError as error:
                errors.append(error)
        raise errors[0]
