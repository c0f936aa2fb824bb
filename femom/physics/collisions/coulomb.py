"""The rate of Coulomb collisions between Maxwellian species, in SI or Gaussian units."""

import math
from dataclasses import dataclass

from femom.physics.units import UNITS
from femom.symbolic.expression import Scalar
from femom.symbolic.functions import apply, maximum, sqrt

REDUCED_PLANCK = {"si": 1.054571817e-34, "gaussian": 1.054571817e-27}
LEAST_LOGARITHM = 2.0
DRIFT_WEIGHT = (2 / (9 * math.pi)) ** (1 / 3)  # gives a fast beam Rutherford's drag


@dataclass(frozen=True)
class Charges:
    """A species at a point, in the user's units."""

    charge: float
    mass: float
    density: Scalar
    thermal_speed: Scalar


def coulomb_rate(a: Charges, b: Charges, slip: Scalar, units: str, logarithm: Scalar | None = None) -> Scalar:
    """Return the rate at which a loses momentum to b, when their drifts differ by the speed `slip`:

        ν = n_b q_a² q_b² ln Λ / (3 (2π)^(3/2) ε0² m_a μ s³),     s² = T_a/m_a + T_b/m_b + (2/9π)^(1/3) slip²

    μ is the reduced mass. This is Braginskii's 1/τ_e for electrons on ions, and his 1/τ_i for a species on itself.
    Λ is the Debye length over the larger of the classical and the quantum distance of closest approach.
    """
    permittivity, reduced = UNITS[units].permittivity, a.mass * b.mass / (a.mass + b.mass)
    variance = a.thermal_speed**2 + b.thermal_speed**2 + DRIFT_WEIGHT * slip**2
    coupling = a.charge / permittivity * b.charge / reduced
    if logarithm is None:
        screening = sum(each.density * (each.charge / permittivity * each.charge / each.mass) for each in (a, b))
        classical = (coupling / (12 * math.pi) / variance) ** 2
        quantum = (REDUCED_PLANCK[units] / reduced) ** 2 / 12 / variance
        logarithm = maximum(apply("log", variance / (screening * (classical + quantum))) / 2, LEAST_LOGARITHM)
    factor = coupling**2 * (reduced / a.mass) / (3 * (2 * math.pi) ** 1.5)
    return b.density * logarithm * factor / (variance * sqrt(variance))
