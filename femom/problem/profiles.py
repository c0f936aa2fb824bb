"""Values that vary in space: numbers, formulas, Python functions of x or of (x, t), and UFL expressions."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

from femom.arrays import Array
from femom.errors import InputError
from femom.physics.indices import AXES, Index
from femom.problem import checks
from femom.problem.python_functions import from_interpolator, is_interpolator, sampled
from femom.problem.tables import Table
from femom.symbolic.expression import Scalar, is_number, is_zero
from femom.symbolic.external import External
from femom.symbolic.functions import maximum, padded, sqrt
from femom.symbolic.tracing import POSITION, TIME, as_expression, as_expressions, call_symbolically, names_of


class UflProfile(External):
    """A scalar UFL expression of the user's. It gets its values when a simulation puts it on its mesh."""

    def __init__(self, expression: Any, label: str) -> None:
        super().__init__(label)
        self.expression = expression

    def values(self, *arguments: Array) -> Array:
        raise InputError(f"{self.label} is a UFL expression, which has values only on a mesh. Give a formula here.")


def _from_ufl(value: Any, label: str, vector: bool | None) -> Any:
    shape = value.ufl_shape
    if len(shape) > 1 or value.ufl_free_indices or (shape[:1] or (0,))[0] > 3 or vector == (not shape):
        wanted = {True: "a vector of up to 3 components", False: "a scalar", None: "a scalar or a vector"}[vector]
        cure = "Use as_vector([...]), or a list of components." if vector else "Pick a component."
        raise InputError(f"{label} must be {wanted}, but the UFL expression has the shape {shape}. {cure}")
    if shape:
        return [_from_ufl(value[k], f"{label}[{k}]", False) for k in range(shape[0])]
    literal = type(value).__name__ in ("Zero", "IntValue", "FloatValue")
    return float(value) if literal else UflProfile(value, label)(*POSITION)


def _from_function(function: Callable[..., Any], label: str, vector: bool | None) -> Any:
    if is_interpolator(function):
        return sampled(from_interpolator(function), label, False, vector)
    try:
        parameters = inspect.signature(function).parameters.values()
        required = [parameter for parameter in parameters if parameter.default is parameter.empty]
    except ValueError:  # compiled functions may have no signature
        required = []
    count = 2 if len(required) > 1 else 1
    try:  # a formula is exact, has derivatives, and can be compiled
        result = call_symbolically(function, label, *(POSITION, TIME)[:count])
    except Exception:
        return sampled(lambda x, t: function(*(x, t)[:count]), label, count == 2, vector)
    return _as_symbolic(result, label, vector)


def _as_symbolic(value: Any, label: str, vector: bool | None) -> Any:
    """Return the value with its functions and UFL turned into expressions. `vector` is None if a scalar will do too."""
    if hasattr(value, "ufl_shape"):
        return _from_ufl(value, label, vector)
    if isinstance(value, Table):
        return value(*POSITION[: value.arity])
    if isinstance(value, list | tuple) and vector is not False:
        return [_as_symbolic(component, f"{label}[{k}]", False) for k, component in enumerate(value)]
    if callable(value) and not type(value).__module__.startswith("sympy"):
        return _from_function(value, label, vector)
    return value


def _names(timed: bool) -> Mapping[str, Scalar]:
    return names_of(*POSITION, TIME) if timed else names_of(*POSITION)


def scalar_field(value: Any, label: str, timed: bool = False) -> Scalar:
    """Return a checked expression in position, and in time if `timed`."""
    return as_expression(_as_symbolic(value, label, False), label, _names(timed))


def vector_field(value: Any, label: str, timed: bool = False) -> list[Scalar]:
    """Return three such expressions. Components that are left out are zero."""
    return padded([] if value is None else as_expressions(_as_symbolic(value, label, True), label, _names(timed)))


@dataclass(frozen=True)
class Profile:
    """A distribution function, by its density, drift, thermal speeds and any moments that override these.

    `temperature` is empty unless the thermal speeds came from it.
    """

    density: Scalar
    drift: list[Scalar]
    drift_is_proper: bool
    thermal_speed: list[Scalar]
    moments: dict[Index, Scalar]
    temperature: tuple[Scalar, ...] = ()
    label: str = ""


PROFILE_KEYS = ("density", "velocity", "proper_velocity", "thermal_speed", "temperature", "moments")
ALTERNATIVES = (("velocity", "proper_velocity"), ("thermal_speed", "temperature"))


def refuse_both(keys: Collection[str], label: str) -> None:
    """Raise InputError if two of the keys say the same thing."""
    for first, second in ALTERNATIVES:
        if first in keys and second in keys:
            raise InputError(f"{label} has both {first} and {second}. Keep one.")


def overridden(keys: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return profile keys with some replaced. A change also replaces the other way of saying the same."""
    replaced = {key for pair in ALTERNATIVES if changes.keys() & pair for key in pair}
    return {**{key: value for key, value in keys.items() if key not in replaced}, **changes}


def read_profile(keys: Mapping[str, Any], label: str, mass: float, timed: bool = False) -> Profile:
    given = {key: keys[key] for key in PROFILE_KEYS if keys.get(key) is not None}
    if is_zero(given.get("thermal_speed")):  # the default
        del given["thermal_speed"]
    refuse_both(given, label)
    drift_key = "proper_velocity" if "proper_velocity" in given else "velocity"
    thermal_key = "temperature" if "temperature" in given else "thermal_speed"
    thermal = _as_symbolic(given.get(thermal_key, 0), f"{label}.{thermal_key}", None)
    if not hasattr(thermal, "__len__") or isinstance(thermal, str):
        thermal = [thermal]
    widths = as_expressions(thermal, f"{label}.{thermal_key}", _names(timed))
    density = scalar_field(given.get("density", 1), f"{label}.density", timed)
    for key, values in (("density", [density]), (thermal_key, widths)):
        for value in filter(is_number, values):
            checks.positive(value, f"{label}.{key}", or_zero=True)
    temperature = tuple(widths) if thermal_key == "temperature" else ()
    widths = [sqrt(maximum(component, 0.0) / mass) for component in temperature] or widths
    return Profile(
        density=density,
        drift=vector_field(given.get(drift_key), f"{label}.{drift_key}", timed),
        drift_is_proper=drift_key == "proper_velocity",
        thermal_speed=widths * 3 if len(widths) == 1 else padded(widths),
        moments=_read_moments(given.get("moments", {}), f"{label}.moments", timed),
        temperature=temperature,
        label=label,
    )


def _read_moments(moments: object, label: str, timed: bool) -> dict[Index, Scalar]:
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
