"""Checks of single input values. Each returns the value in its plain form, or raises InputError."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from femom.errors import InputError, suggestion
from femom.symbolic.formula import rounded_if_whole
from femom.symbolic.tracing import as_expression


def number(value: object, label: str) -> float:
    """A finite number, or a formula in constants."""
    return float(as_expression(value, label, {}))


def positive(value: object, label: str, or_zero: bool = False) -> float:
    result = number(value, label)
    if result < 0 or (result == 0 and not or_zero):
        raise InputError(f"{label} is {result:g}, but must be {'zero or more' if or_zero else 'positive'}.")
    return result


def optional_positive(value: object, label: str) -> float | None:
    return None if value is None else positive(value, label)


def whole_number(value: object, label: str, least: int, most: int) -> int:
    result = rounded_if_whole(number(value, label))
    if result % 1 or not least <= result <= most:
        raise InputError(f"{label} is {result:.16g}, but must be a whole number from {least} to {most}.")
    return int(result)


def flag(value: object, label: str) -> bool:
    if isinstance(value, str) and value.strip().lower() in ("true", "false"):
        return value.strip().lower() == "true"
    if not isinstance(value, bool):
        raise InputError(f"{label} must be true or false, not {value!r}.")
    return value


def choice(value: object, label: str, options: Iterable[str], synonyms: Mapping[str, str] | None = None) -> str:
    """One of the options, in any letter case."""
    folded = str(value).strip().lower()
    folded = (synonyms or {}).get(folded, folded)
    if not isinstance(value, str) or folded not in options:
        raise InputError(f"{label}: unknown option {value!r}. {suggestion(folded, options)}")
    return folded


def name(value: object, label: str) -> str:
    """A name that can head a column of a table."""
    if not isinstance(value, str) or not value[:1].isalnum() or not value.isprintable() or len(value) > 64:
        raise InputError(
            f"{label}: the name {value!r} will not do. Start with a letter or digit, and use up to 64 printable ones."
        )
    return str(value)


def table(value: object, label: str) -> dict[Any, Any]:
    if not isinstance(value, Mapping):
        raise InputError(f"{label} must be a table of names and values, not {value!r}.")
    return dict(value)


def known_keys(value: object, label: str, keys: Iterable[str]) -> dict[str, Any]:
    """A table with only these keys, in any letter case."""
    spelled = {key.lower(): key for key in keys}
    result: dict[str, Any] = {}
    for key, entry in table(value, label).items():
        proper = spelled.get(str(key).strip().lower())
        if proper is None:
            raise InputError(f"unknown key {key!r} in {label}. {suggestion(str(key), spelled.values())}")
        if proper in result:
            raise InputError(f"{label} has the key '{proper}' twice, in different letter case. Remove one.")
        result[proper] = entry
    return result


def number_range(value: object, label: str, most: int, is_positive: bool = False) -> list[float]:
    """The values of a table with `from`, `to` and `count`: in equal steps, or with `log` in equal ratios."""
    keys = known_keys(value, label, ("from", "to", "count", "log"))
    if not {"from", "to", "count"} <= set(keys):
        raise InputError(f"{label} needs all of from, to and count, as in {{ from = 1, to = 2, count = 11 }}.")
    is_log = flag(keys.get("log", False), f"{label}.log")
    check = positive if is_log or is_positive else number
    first, last = (check(keys[end], f"{label}.{end}") for end in ("from", "to"))
    count = whole_number(keys["count"], f"{label}.count", 1, most)
    return (np.geomspace if is_log else np.linspace)(first, last, count).tolist()
