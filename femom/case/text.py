"""Reading a case file as people save it, and applying overrides."""

import re
import tomllib
from pathlib import Path
from typing import Any

from femom.errors import InputError
from femom.problem.encoding import decode, normalize_whitespace

MAX_BYTES = 1_000_000
_HINTS = (
    (r"[“”„‘’«»]", 'Replace its curly quotes with straight ones, ".'),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r'"[^"]*\\', "Write paths with / and not \\."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point."),
    (r"[=,\[]\s*[-+]?(\.\d|\d+\.(?!\d))", "Write a digit on both sides of a decimal point, as in 0.5 and 1.0."),
    (r"=[^\"']*([*/^(]|\b(?!true|false)[a-df-zA-DF-Z])", 'Put words and formulas in quotes, as in "2*pi".'),
)


def parse(text: str, name: str) -> dict[str, Any]:
    lines = text.split("\n")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{name} nests its lists or tables too deeply. Flatten them.") from None
    except ValueError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = lines[int(place[1]) - 1] if place else next((each for each in reversed(lines) if each.strip()), "")
        hint = next(
            (advice for pattern, advice in _HINTS if re.search(pattern, line.partition(" #")[0])), "Correct it."
        )
        shown = "".join(each if each.isprintable() else "?" for each in line.strip()[:80])
        raise InputError(f"{name} is not valid TOML: {str(error)[:200]}, in `{shown}`. {hint}") from None
    if _depth(document) > 8:
        raise InputError(f"{name} nests its lists or tables too deeply. Flatten them.")
    if "\ufffd" in repr(document):
        numbers = [k for k, line in enumerate(lines, 1) if "\ufffd" in line.partition("#")[0]]
        raise InputError(
            f"{name} is not in UTF-8, so line {min(numbers, default='?')} cannot be read. Save it as UTF-8."
        )
    return document


def _depth(document: Any) -> int:
    depth, level = 0, [document]
    while level:
        level = [
            child
            for each in level
            if isinstance(each, dict | list)
            for child in (each.values() if isinstance(each, dict) else each)
        ]
        depth += 1
    return depth


def read(path: Path) -> dict[str, Any]:
    try:
        with open(path, "rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the case file {path}: {error.strerror}. Check the path.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is larger than {MAX_BYTES:,} bytes, the limit for a case file. Is it the right file?")
    # The code page of a name cannot be known, so `parse` refuses a byte that is replaced outside a comment.
    return parse(normalize_whitespace(decode(content, errors="replace")), str(path))


def override(document: dict[str, Any], assignment: str) -> None:
    """Apply "time.end=5". A value that is not TOML is taken as text."""
    key, equals, text = assignment.partition("=")
    if not equals or "\n" in assignment:
        raise InputError(f"--set takes KEY=VALUE, as in time.end=5, and not {assignment!r}.")
    path, level = [], parse(f"{key} = 0", f"the key of --set {assignment}")
    while isinstance(level, dict) and level:
        ((name, level),) = level.items()
        path.append(name)
    if not path:
        raise InputError(f"--set {assignment} names no key. Write it as in time.end=5.")
    try:
        value = parse(f"value = {text}", "")["value"]
    except InputError:
        value = text.strip()
    table = document
    for depth, name in enumerate(path):
        if name not in table and (depth == 0 or path[0].lower() != "constants"):
            name = next((known for known in table if known.lower() == name.lower()), name)
        if depth == len(path) - 1:
            table[name] = value
        elif not isinstance(table := table.setdefault(name, {}), dict):
            raise InputError(f"--set {assignment}: '{name}' is a value and has no keys. Set it as a whole.")
