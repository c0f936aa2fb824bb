"""Reading a case file as people save it, and applying overrides."""

import tomllib
from pathlib import Path
from typing import Any

from femom.encoding import decode, normalize_whitespace
from femom.errors import InputError

MAX_BYTES = 1_000_000
MAX_DEPTH = 8  # of lists and tables


def parse(text: str, name: str) -> dict[str, Any]:
    too_deep = InputError(f"{name} nests its lists or tables too deeply. Flatten them.")
    try:
        document = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(
            f"{name} is not valid TOML: {str(error)[:200]}. Correct it: values are written as in 0.5, true, "
            '"2*pi" and "folder/file".'
        ) from None
    if _is_deeper(document, MAX_DEPTH):
        raise too_deep
    if "\ufffd" in repr(document):
        numbers = [number for number, line in enumerate(text.split("\n"), 1) if "\ufffd" in line.partition("#")[0]]
        raise InputError(
            f"{name} is not in UTF-8, so line {min(numbers, default='?')} cannot be read. Save it as UTF-8."
        )
    return document


def _is_deeper(value: object, levels: int) -> bool:
    children = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return levels == 0 or any(_is_deeper(child, levels - 1) for child in children)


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


def read_value(text: str) -> Any:
    """A value that is not TOML is taken as text."""
    try:
        return parse(f"value = {text}", "")["value"]
    except InputError:
        return text.strip()


def key_path(key: str, label: str) -> list[str]:
    """Return the names in a dotted key, such as `time.end`. `label` says where the user gave it."""
    path, level = [], parse(f"{key} = 0", f"the key of {label}")
    while isinstance(level, dict) and level:
        ((name, level), *_) = level.items()
        path.append(name)
    if not path or "\n" in key:
        raise InputError(f"{label} names no key. Write it as in time.end=5.")
    return path


def constants_of(document: dict[str, Any]) -> Any:
    """Return the table `[constants]` itself, whose name may be in any letter case."""
    return next((table for key, table in document.items() if key.lower() == "constants"), {})


def assign(document: dict[str, Any], path: list[str], value: Any, label: str) -> None:
    table = document
    for depth, name in enumerate(path):
        if name not in table and (depth == 0 or path[0].lower() != "constants"):
            name = next((known for known in table if known.lower() == name.lower()), name)
        if depth == len(path) - 1:
            table[name] = value
        elif not isinstance(table := table.setdefault(name, {}), dict):
            raise InputError(f"{label}: '{name}' is a value and has no keys. Set it as a whole.")


def override(document: dict[str, Any], assignment: str) -> None:
    """Apply "time.end=5"."""
    key, equals, text = assignment.partition("=")
    if not equals or "\n" in assignment:
        raise InputError(f"--set takes KEY=VALUE, as in time.end=5, and not {assignment!r}.")
    assign(document, key_path(key, f"--set {assignment}"), read_value(text), f"--set {assignment}")
