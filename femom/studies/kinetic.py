"""Roots of the kinetic dispersion relation, for non-relativistic Maxwellians that drift along x, with B along x."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import wofz

from femom.arrays import Array


@dataclass(frozen=True)
class Maxwellian:
    """In units with c = 1."""

    plasma_frequency: float
    cyclotron_frequency: float
    drift: float
    thermal_speeds: Array


def _responses(frequency: Array, width: float) -> tuple[Array, Array]:
    """<1/(ω − w)> and <1/(ω − w)²> over a Gaussian w of this width, continued below the real axis."""
    zeta = frequency / (np.sqrt(2) * max(width, 1e-100))
    far = (abs(zeta) > 30) & (abs(zeta.imag) < abs(zeta.real) + (zeta.imag > 0) * 1e200)
    ratio = (width / frequency) ** 2
    first = -1j * np.sqrt(np.pi) * wofz(zeta) * zeta / frequency
    return (
        np.where(far, (1 + ratio + 3 * ratio**2) / frequency, first),
        np.where(
            far, (1 + 3 * ratio + 15 * ratio**2) / frequency**2, (frequency * first - 1) / max(width, 1e-100) ** 2
        ),
    )


def _longitudinal(species: Sequence[Maxwellian], k: float, omega: Array) -> Array:
    return 1 - np.sum(
        [s.plasma_frequency**2 * _responses(omega - k * s.drift, k * s.thermal_speeds[0])[1] for s in species], axis=0
    )


def _transverse(species: Sequence[Maxwellian], k: float, axis: int, omega: Array) -> Array:
    total = omega**2 - k**2
    for s in species:
        doppler = omega - k * s.drift
        first, second = _responses(doppler + (-1) ** axis * s.cyclotron_frequency, k * s.thermal_speeds[0])
        anisotropy = s.thermal_speeds[axis] ** 2 - s.thermal_speeds[0] ** 2
        total = total - s.plasma_frequency**2 * (doppler * first + k**2 * anisotropy * second)
    return total


def kinetic_roots(species: Sequence[Maxwellian], k: float, guesses: Array, electromagnetic: bool) -> Array:
    """The roots that Newton's method reaches from the guesses."""
    relations: list[Callable[[Array], Array]] = [lambda omega: _longitudinal(species, k, omega)]
    for axis in range(1, len(species[0].thermal_speeds) if electromagnetic else 1):
        relations.append(lambda omega, axis=axis: _transverse(species, k, axis, omega))  # type: ignore[misc]
    scale, found = max(member.plasma_frequency for member in species), []
    starts = np.concatenate([guesses, guesses - 0.05j * scale]) + 1e-6j * scale
    for relation in relations:
        with np.errstate(all="ignore"):
            points = starts
            for _ in range(60):
                step = 1e-7 * scale
                points = points - 2 * step * relation(points) / (relation(points + step) - relation(points - step))
            settled = abs(relation(points)) < 1e-6 * abs(relation(points + 1e-3 * scale))
        found.append(points[settled])
    return np.unique((np.concatenate(found) / scale).round(9)) * scale
