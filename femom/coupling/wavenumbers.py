"""The typical wavenumber of an initial state."""

import numpy as np

from femom.coupling.species import SpeciesComponent
from femom.errors import InputError
from femom.fem.domain import Domain
from femom.problem.problem import Problem
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Scalar, free_symbols
from femom.symbolic.functions import dot
from femom.symbolic.tracing import POSITION

MINOR = 1e-2  # a variation counts less and less below this share of the largest one
FAINTEST = 1e-9  # and below this share of the density or of the thermal speed


def variation(domain: Domain, value: Scalar) -> tuple[float, float]:
    """Return a function's standard deviation and its root-mean-square wavenumber. Collective."""
    if not free_symbols([value]) - {"t"}:
        return 0.0, 0.0
    mean = domain.statistics([value], "a profile")[2][0]
    slopes = [derivative([value], x)[0] for x in POSITION[: domain.dimension]]
    try:
        variance, steepness = domain.statistics([(value - mean) ** 2, dot(slopes, slopes)], "a slope")[2]
    except InputError:  # a profile may have a cusp
        return 0.0, 0.0
    return (float(np.sqrt(variance)), float(np.sqrt(steepness / variance))) if variance > 1e-28 * mean**2 else (0, 0)


def lowest_wavenumber(domain: Domain) -> float:
    return 2 * np.pi / domain.extent


def initial_wavenumber(species: SpeciesComponent, problem: Problem, speed: float) -> float:
    """Return the largest wavenumber among the profiles and fields that stir a species with this spread of speeds.

    Each is weighed by how far it moves the species from rest, so that a negligible ripple changes nothing. Collective.
    """
    domain, scales, own = species.domain, species.scales, species.model
    found: list[tuple[float, float]] = []
    for member in problem.species:
        profile, label = member.profile, f"{member.label}.density"
        peak = domain.statistics(scales.to_solver([profile.density]), label)[1][0]
        charge_share = own.charge and abs(member.charge * peak / (own.charge * species.density_unit))
        if share := 1 if member is own else min(charge_share, 1):
            values = scales.to_solver([profile.density], peak or 1)
            values += scales.to_solver([*profile.drift, *profile.thermal_speed], scales.speed * speed)
            found += [(share * size, k) for size, k in (variation(domain, value) for value in dict.fromkeys(values))]
    for key, vector in problem.fields.vectors().items() if own.charge else ():
        # The first two deflect the species as it crosses the length 1/k. A current compares with its thermal one.
        unit = {"E": scales.electric * speed, "B": scales.magnetic}.get(key[-1])
        for value in scales.to_solver(vector, speed * (unit or scales.charge_density * scales.speed)):
            size, k = variation(domain, value)
            found += [(abs(size * species.acceleration / k if unit else size / species.charge), k)] if k else []
    counted = max(MINOR * max([min(size, 1) for size, _ in found], default=0.0), FAINTEST)
    return max([lowest_wavenumber(domain), *(k * min(size / counted, 1) ** 2 for size, k in found)])
