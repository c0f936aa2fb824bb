"""Values that vary in space: numbers, formulas, or Python functions of x or of (x, t)."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from femom.problem import checks
from femom.errors import InputError
from femom.physics.indices import AXES, Index
from femom.symbolic.expression import Scalar, is_number
from femom.symbolic.functions import padded
from femom.symbolic.tracing import POSITION, TIME, as_expression, as_expressions, call_symbolically, names_of


def _called(value: Any, label: str) -> Any:
    if not callable(value) or type(value).__module__.partition(".")[0] in ("sympy", "ufl", "firedrake"):
        return value
    required = [each for each in inspect.signature(value).parameters.values() if each.default is each.empty]
    return call_symbolically(value, label, *(POSITION, TIME)[: max(len(required), 1)])


def _names(timed: bool) -> Mapping[str, Scalar]:
    return names_of(*POSITION, TIME) if timed else names_of(*POSITION)


def scalar_field(value: Any, label: str, timed: bool = False) -> Scalar:
    return as_expression(_called(value, label), label, _names(timed))


def vector_field(value: Any, label: str, timed: bool = False) -> list[Scalar]:
    """Three components. Those left out are zero."""
    return padded([] if value is None else as_expressions(_called(value, label), label, _names(timed)))


@dataclass(frozen=True)
class Profile:
    """A distribution function, by its density, drift, thermal speeds and any moments that override these."""

    density: Scalar
    drift: list[Scalar]
    drift_is_proper: bool
    thermal_speed: list[Scalar]
    moments: dict[Index, Scalar]


PROFILE_KEYS = ("density", "velocity", "proper_velocity", "thermal_speed", "moments")


def read_profile(keys: Mapping[str, Any], label: str, timed: bool = False) -> Profile:
    given = {key: _called(keys[key], f"{label}.{key}") for key in PROFILE_KEYS if keys.get(key) is not None}
    if "velocity" in given and "proper_velocity" in given:
        raise InputError(f"{label} has both velocity and proper_velocity. Keep one.")
    drift_key = "proper_velocity" if "proper_velocity" in given else "velocity"
    thermal = given.get("thermal_speed", 0)
    if not hasattr(thermal, "__len__") or isinstance(thermal, str):
        thermal = [thermal]
    widths = as_expressions(thermal, f"{label}.thermal_speed", _names(timed))
    density = scalar_field(given.get("density", 1), f"{label}.density", timed)
    for key, values in (("density", [density]), ("thermal_speed", widths)):
        for value in filter(is_number, values):
            checks.positive(value, f"{label}.{key}", or_zero=True)
    return Profile(
        density=density,
        drift=vector_field(given.get(drift_key), f"{label}.{drift_key}", timed),
        drift_is_proper=drift_key == "proper_velocity",
        thermal_speed=widths * 3 if len(widths) == 1 else padded(widths),
        moments=_read_moments(given.get("moments", {}), f"{label}.moments", timed),
    )


def _read_moments(moments: Any, label: str, timed: bool) -> dict[Index, Scalar]:
    result: dict[Index, Scalar] = {}
    for key, value in checks.table(moments, label).items():
        spelled = str(key).lower()
        if not spelled or set(spelled) - set(AXES):
            raise InputError(f"{label}: '{key}' is not a moment. Name one by its indices, such as x, xy or xxz.")
        index = tuple(spelled.count(axis) for axis in AXES)
        if index in result:
            raise InputError(f"{label} gives the moment '{key}' twice; the order of indices does not matter. Keep one.")
        result[index] = scalar_field(value, f"{label}.{key}", timed)
    return result
