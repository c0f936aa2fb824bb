"""Binding constants to formulas. In Python, species and fields are made before the problem's units are known."""

import copy
import dataclasses
from collections.abc import Mapping
from functools import wraps
from typing import Any, TypeVar

from femom.errors import InputError
from femom.physics.law import Law
from femom.physics.units import CONSTANT_NAMES, physical_constants
from femom.symbolic.formula import UnknownName
from femom.symbolic.tracing import Formula

Kind = TypeVar("Kind", bound=type)


def with_constants(value: Any, constants: Mapping[str, Any]) -> Any:
    """Return a copy in which every formula may use these constants. A formula that has constants keeps its own."""
    if isinstance(value, str) and not isinstance(value, Formula):
        value = Formula(value)
        value.constants = constants
    elif isinstance(value, dict):
        return {key: with_constants(entry, constants) for key, entry in value.items()}
    elif type(value) in (list, tuple):
        return type(value)(with_constants(entry, constants) for entry in value)
    elif isinstance(value, Law):
        return Law(**with_constants(vars(value), constants))
    elif getattr(type(value), "_waits_for_units", False):
        given = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        if vars(value).get("_unchecked"):
            return type(value)(**with_constants(given, constants))
        value = copy.copy(value)  # its laws, inflows and antennas may still hold text
        vars(value).update(with_constants({k: v for k, v in given.items() if not isinstance(v, str)}, constants))
    return value


def in_units(value: Any, units: str) -> Any:
    """Return a copy in which every formula may use the physical constants."""
    return with_constants(value, physical_constants(units))


def waits_for_units(kind: Kind) -> Kind:
    """Let a dataclass defer its checks until `in_units`, if one of its formulas uses a physical constant."""
    check = kind.__post_init__  # type: ignore[attr-defined]

    @wraps(check)
    def check_if_possible(self: Any) -> None:
        given = dict(vars(self))
        try:
            check(self)
        except UnknownName as error:
            if error.had_constants:
                raise
            if error.name not in CONSTANT_NAMES:
                raise InputError(f"{error} The physical constants are {', '.join(CONSTANT_NAMES)}.") from None
            vars(self).clear()
            vars(self).update(given, _unchecked=True)

    kind.__post_init__, kind._waits_for_units = check_if_possible, True  # type: ignore[attr-defined]
    return kind
