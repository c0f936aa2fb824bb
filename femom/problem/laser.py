"""The keys of a laser, and its field."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from femom.errors import InputError
from femom.physics.units import Units
from femom.problem import checks
from femom.symbolic.expression import Scalar
from femom.symbolic.functions import dot
from femom.symbolic.tracing import POSITION, TIME, as_expressions

LASER_KEYS = ("a0", "wavelength", "duration", "peak_time", "polarization", "waist", "centre")


def checked_laser(keys: Any) -> dict[str, Any]:
    given = checks.known_keys(keys, "laser", LASER_KEYS)
    for key in ("a0", "wavelength", "duration"):
        if key not in given:
            raise InputError(f"laser needs the key '{key}'.")
    laser: dict[str, Any] = {key: checks.positive(given[key], f"laser.{key}") for key in LASER_KEYS[:3]}
    laser["peak_time"] = checks.number(given.get("peak_time", 4 * laser["duration"]), "laser.peak_time")
    laser["waist"] = checks.optional_positive(given.get("waist"), "laser.waist")
    if laser["waist"] and given.get("centre") is None:
        raise InputError("a laser with a waist needs a centre: a point on its axis.")
    laser["centre"] = None if given.get("centre") is None else as_expressions(given["centre"], "laser.centre", {})
    direction = [*as_expressions(given.get("polarization", [0, 0, 1]), "laser.polarization", {}), 0, 0][:3]
    length = checks.positive(math.hypot(*direction), "the length of laser.polarization")
    laser["polarization"] = [component / length for component in direction]
    return laser


def laser_amplitude(laser: Mapping[str, Any], units: Units) -> float:
    frequency = 2 * math.pi * units.light_speed / laser["wavelength"]
    return float(laser["a0"] * units.electron_mass_over_charge * units.light_speed * frequency)


def laser_field(laser: Mapping[str, Any], units: Units, axis: Sequence[float]) -> list[Scalar]:
    """Return the electric field on the boundary. The waist is measured across the unit vector `axis`."""
    frequency = 2 * math.pi * units.light_speed / laser["wavelength"]
    delay = TIME - laser["peak_time"]
    exponent = (delay / laser["duration"]) ** 2
    if laser["waist"]:
        offset = [x - c for x, c in zip(POSITION, laser["centre"], strict=False)]
        offset = [each - dot(offset, axis) * along for each, along in zip(offset, axis)]
        exponent = exponent + dot(offset, offset) / laser["waist"] ** 2
    pulse = (-exponent).exp() * (delay * frequency).cos() * laser_amplitude(laser, units)
    return [pulse * direction for direction in laser["polarization"]]
