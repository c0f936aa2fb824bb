"""Descriptions of the fields, their sources and the boundaries."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from femom.problem import checks
from femom.errors import InputError
from femom.problem.profiles import PROFILE_KEYS, scalar_field, vector_field
from femom.symbolic.expression import Scalar, is_zero
from femom.symbolic.functions import dot
from femom.symbolic.tracing import POSITION, TIME, as_expressions
from femom.physics.units import Units


@dataclass
class Antenna:
    """A prescribed current density, as a function of position and time."""

    name: str
    current: Any

    def __post_init__(self) -> None:
        self.name = checks.name(self.name, "antennas")
        self.current = vector_field(self.current, f"antennas.{self.name}.current", timed=True)


@dataclass(kw_only=True)
class Fields:
    """What all field models have. External fields act on the species, and are not evolved or counted as energy."""

    external_E: Any = None
    external_B: Any = None

    def __post_init__(self) -> None:
        self.external_E = vector_field(self.external_E, "fields.external_E", timed=True)
        self.external_B = vector_field(self.external_B, "fields.external_B", timed=True)

    def applied(self) -> tuple[list[Scalar], list[Scalar]]:
        """The parts of E and B that are given and not solved for."""
        return self.external_E, self.external_B

    def vectors(self) -> dict[str, list[Scalar]]:
        """Every given vector field, by its key."""
        return {key: getattr(self, key) for key in ("E", "B", "external_E", "external_B") if hasattr(self, key)}


@dataclass(kw_only=True)
class SelfConsistent(Fields):
    """Fields with charges as their source. The fixed `background` is "uniform", "matched" or "none"."""

    background: str = "uniform"

    def __post_init__(self) -> None:
        super().__post_init__()
        self.background = checks.choice(self.background, "fields.background", ("uniform", "matched", "none"))


@dataclass(kw_only=True)
class Electrostatic(SelfConsistent):
    """E from Poisson's equation."""


@dataclass(kw_only=True)
class Maxwell(SelfConsistent):
    """Maxwell's equations, from the initial `E` and `B`. A gradient is added to E so that Gauss's law holds."""

    E: Any = None
    B: Any = None
    antennas: Sequence[Antenna] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        self.E, self.B = vector_field(self.E, "fields.E"), vector_field(self.B, "fields.B")
        if not isinstance(self.antennas, Sequence) or not all(isinstance(each, Antenna) for each in self.antennas):
            raise InputError("antennas must be a list of femom.Antenna.")

    def vectors(self) -> dict[str, list[Scalar]]:
        return {**super().vectors(), **{f"antennas.{each.name}.current": each.current for each in self.antennas}}


@dataclass(kw_only=True)
class Prescribed(Fields):
    """`E` and `B` given for all time. The species do not act back on them."""

    E: Any = None
    B: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self.E, self.B = vector_field(self.E, "fields.E", timed=True), vector_field(self.B, "fields.B", timed=True)

    def applied(self) -> tuple[list[Scalar], list[Scalar]]:
        return (
            [a + b for a, b in zip(self.E, self.external_E, strict=True)],
            [a + b for a, b in zip(self.B, self.external_B, strict=True)],
        )


LASER_KEYS = ("a0", "wavelength", "duration", "peak_time", "polarization", "waist", "centre")


@dataclass(kw_only=True)
class Boundary:
    """The conditions on one boundary.

    `fields` is "conductor", "magnetic" or "absorbing". An absorbing wall lets in the wave whose electric field is
    `incoming`, or a `laser` pulse. `potential` is a conductor's, in electrostatic runs. `species` is "reflect", "open"
    or "inflow", for all species or by name. What flows in is the initial profile, with the keys of `inflow[name]`
    in place of its own.
    """

    fields: str | None = None
    species: Any = "reflect"
    potential: Any = 0
    incoming: Any = None
    laser: Any = None
    inflow: Any = None

    def __post_init__(self) -> None:
        driven = self.incoming is not None or self.laser is not None
        default = "absorbing" if driven else "conductor"
        self.fields = checks.choice(
            default if self.fields is None else self.fields, "fields", ("conductor", "magnetic", "absorbing")
        )
        if driven and self.fields != "absorbing":
            raise InputError('a wave can only come in through an absorbing wall. Set fields = "absorbing".')
        self.potential = scalar_field(self.potential, "potential")
        if not is_zero(self.potential) and self.fields != "conductor":
            raise InputError('only a conductor has a potential. Set fields = "conductor".')
        if self.incoming is not None:
            self.incoming = vector_field(self.incoming, "incoming", timed=True)
        if self.laser is not None:
            self.laser = _checked_laser(self.laser)
        by_name = self.species if isinstance(self.species, Mapping) else {"default": self.species}
        self.species = {
            name: checks.choice(value, "species", ("reflect", "open", "inflow"), {"absorb": "open", "inject": "inflow"})
            for name, value in by_name.items()
        }
        self.inflow = {
            name: checks.known_keys(keys, f"inflow.{name}", PROFILE_KEYS)
            for name, keys in checks.table(self.inflow or {}, "inflow").items()
        }
        for name in self.inflow:
            if self.condition(name) != "inflow":
                raise InputError(
                    f'inflow.{name} has no effect on a wall that is not an inflow. Set species = "inflow".'
                )

    def condition(self, species: str) -> str:
        return str(self.species.get(species, self.species.get("default", "reflect")))

    def incoming_wave(self, units: Units) -> list[Scalar]:
        """The electric field of all that comes in."""
        wave = self.incoming or [0, 0, 0]
        if self.laser is None:
            return list(wave)
        laser = self.laser
        frequency = 2 * math.pi * units.light_speed / laser["wavelength"]
        delay = TIME - laser["peak_time"]
        exponent = (delay / laser["duration"]) ** 2
        if laser["waist"]:
            offset = [x - c for x, c in zip(POSITION, laser["centre"], strict=False)]
            exponent = exponent + dot(offset, offset) / laser["waist"] ** 2
        peak = laser["a0"] * units.electron_mass_over_charge * units.light_speed * frequency
        pulse = (-exponent).exp() * (delay * frequency).cos() * peak
        return [given + pulse * direction for given, direction in zip(wave, laser["polarization"], strict=True)]


def _checked_laser(keys: Any) -> dict[str, Any]:
    given = checks.known_keys(keys, "laser", LASER_KEYS)
    for key in ("a0", "wavelength", "duration"):
        if key not in given:
            raise InputError(f"laser needs the key '{key}'.")
    laser: dict[str, Any] = {key: checks.positive(given[key], f"laser.{key}") for key in LASER_KEYS[:3]}
    laser["peak_time"] = checks.number(given.get("peak_time", 4 * laser["duration"]), "laser.peak_time")
    laser["waist"] = checks.optional_positive(given.get("waist"), "laser.waist")
    if laser["waist"] and given.get("centre") is None:
        raise InputError("a laser with a waist needs a centre: the point on the boundary where its axis enters.")
    laser["centre"] = laser["waist"] and as_expressions(given["centre"], "laser.centre", {})
    direction = [*as_expressions(given.get("polarization", [0, 0, 1]), "laser.polarization", {}), 0, 0][:3]
    length = checks.positive(math.hypot(*direction), "the length of laser.polarization")
    laser["polarization"] = [component / length for component in direction]
    return laser
