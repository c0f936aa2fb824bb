"""Checking a resumed run against run.json, for a folder whose checkpoints hold no description of the physics."""

import re
from collections.abc import Iterator
from typing import Any

from femom.diagnostics.checkpoints.identity import MAY_CHANGE, change, same, was_absorbing
from femom.diagnostics.checkpoints.signatures import Signer
from femom.errors import InputError
from femom.symbolic.formula import parse_formula
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME, names_of


def differences(stored: dict[str, Any], now: dict[str, Any], signer: Signer) -> Iterator[str]:
    """Yield words for what differs between two records' cases. Python functions and data cannot be told apart."""
    for key in (key for key in stored if key in now and key not in (*MAY_CHANGE, "end", "output", "boundaries")):
        yield from _differences(key, stored[key], now[key], signer)
    before, after = stored["boundaries"], now["boundaries"]
    for key in {**before, **after}:
        pair = [_with_all_species(each.get(key, each["default"]), now["species"]) for each in (before, after)]
        for name in now["species"]:
            label = f"boundaries.{key}.species.{name}"
            then, wall = (each["species"][name] for each in pair)
            is_fluid = "closure" in now["species"][name]
            if was_absorbing(label, {label: then}, {label: wall}) if is_fluid else (then, wall) == ("open", "absorb"):
                pair[1]["species"][name] = then
        yield from _differences(f"boundaries.{key}", pair[0], pair[1], signer)


def _with_all_species(boundary: dict[str, Any], species: dict[str, Any]) -> dict[str, Any]:
    walls = boundary["species"]
    return boundary | {"species": {name: walls.get(name, walls.get("default", "reflect")) for name in species}}


def _differences(label: str, stored: Any, now: Any, signer: Signer) -> Iterator[str]:
    if isinstance(stored, dict) and isinstance(now, dict):
        named_by_user = label == "species" or label.endswith(".moments") or ".inflow" in label
        for key in {**stored, **now}:
            in_both = key in stored and key in now  # any other is newer than the record, or left out as unset
            if key != "file" and (in_both or named_by_user or key.endswith("velocity") or now.get(key) is True):
                yield from _differences(f"{label}.{key}", stored.get(key), now.get(key), signer)
    elif isinstance(stored, list) and isinstance(now, list) and len(stored) == len(now):
        for pair in zip(stored, now):
            yield from _differences(label, pair[0], pair[1], signer)
    elif stored != now:
        values = [_value(each, signer) for each in (stored, now)]
        rounded = label.startswith("mesh.") and all(isinstance(value, float) and abs(value) < 1e-14 for value in values)
        if ... not in values and not same(*values) and not rounded:
            yield change(label, stored, now)


def _value(recorded: Any, signer: Signer) -> Any:
    """Return what to compare, or `...` if the record does not tell."""
    if not isinstance(recorded, str):
        return float(recorded) if type(recorded) is int else recorded
    try:
        return signer(parse_formula(recorded, names_of(*MOMENTUM, *POSITION, TIME)))
    except InputError:
        return recorded if re.fullmatch(r"[\w/ -]+", recorded) else ...
