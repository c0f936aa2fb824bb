"""Systems of units, and the scaling from the user's units to those of the solver."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from femom.symbolic.expression import Scalar, evaluate
from femom.symbolic.tracing import POSITION, TIME


@dataclass(frozen=True)
class Units:
    """Gauss's law is div E = ρ/permittivity, and the Lorentz force is q (E + v × B/magnetic_divisor)."""

    name: str
    light_speed: float
    permittivity: float
    magnetic_divisor: float
    electron_mass_over_charge: float


# CODATA 2022
UNITS = {
    "normalized": Units("normalized", 1.0, 1.0, 1.0, 1.0),
    "gaussian": Units(
        "gaussian", 2.99792458e10, 1 / (4 * math.pi), 2.99792458e10, 9.1093837139e-28 / 4.803204712570263e-10
    ),
    "si": Units("si", 2.99792458e8, 8.8541878188e-12, 1.0, 9.1093837139e-31 / 1.602176634e-19),
}
CONSTANT_NAMES = ("q_e", "c", "eps0", "mu0", "m_e", "m_p", "amu", "k_B", "eV", "keV", "MeV")


@cache
def physical_constants(name: str) -> dict[str, float]:
    """Return the constants that formulas may use, in a system of units.

    In normalised units the electron has unit charge and mass, so energies are in m_e c². In every system eps0 and mu0
    are such that the fields' energy density is eps0 E²/2 + B²/(2 mu0).
    """
    from scipy import constants as si

    units = UNITS[name]
    mass, speed, charge = {  # one unit of each, in SI
        "si": (1.0, 1.0, 1.0),
        "gaussian": (si.gram, si.centi, 0.1 / si.c),
        "normalized": (si.m_e, si.c, si.e),
    }[name]
    energy = mass * speed**2
    return {
        "q_e": si.e / charge,
        "c": units.light_speed,
        "eps0": units.permittivity,
        "mu0": (units.magnetic_divisor / units.light_speed) ** 2 / units.permittivity,
        "m_e": si.m_e / mass,
        "m_p": si.m_p / mass,
        "amu": si.atomic_mass / mass,
        "k_B": si.k / energy,
        "eV": si.eV / energy,
        "keV": si.kilo * si.eV / energy,
        "MeV": si.mega * si.eV / energy,
    }


class Scales:
    """What one unit of each quantity in the solver is, in the user's units.

    Inside, c = ε0 = μ0 = 1, the mesh is about one unit across, and a unit field gives the most mobile species a unit
    acceleration.
    """

    def __init__(
        self, units: Units, length: float, dimension: int, charge_over_mass: float, revolved: bool = False
    ) -> None:
        self.units = units
        self.dimension = dimension
        self.length = length
        self.speed = units.light_speed
        self.time = length / self.speed
        self.volume = length ** (dimension + revolved)
        self.electric = self.speed / (self.time * charge_over_mass)
        self.magnetic = self.electric * units.magnetic_divisor / self.speed
        self.charge_density = units.permittivity * self.electric / length
        self.energy_density = units.permittivity * self.electric**2
        self.energy = self.energy_density * self.volume

    def to_solver(self, expressions: Sequence[Scalar], unit: float = 1.0) -> list[Scalar]:
        """Turn functions of the user's position and time into functions of the solver's, in multiples of a unit."""
        position = [each * self.length if axis < self.dimension else 0.0 for axis, each in enumerate(POSITION)]
        values = {**dict(zip("xyzt", [*position, TIME * self.time], strict=True)), **self._mesh_data(expressions)}
        return [value * (1 / unit) for value in evaluate(expressions, values)]

    def _mesh_data(self, expressions: Sequence[Scalar]) -> dict[Any, Scalar]:
        """Return the values of those external functions that need a mesh."""
        return {}
