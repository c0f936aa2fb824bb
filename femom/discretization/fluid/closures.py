"""Choosing a closure's constants from a species' initial state."""

import numpy as np

from femom.errors import InputError
from femom.problem.species import Fluid
from femom.physics.closures.base import Closure
from femom.physics.closures.exact import ExactClosure
from femom.physics.indices import AXES, stepped
from femom.physics.closures.warm import WarmClosure
from femom.discretization.species import ScaledProfile, SpeciesSolver, jacobian_norm
from femom.symbolic.calculus import derivative
from femom.symbolic.expression import Scalar, free_symbols
from femom.symbolic.functions import dot
from femom.symbolic.tracing import MOMENTUM, POSITION, TIME, at

VACUUM = 1e-8  # of the peak density
DAMPING_FACTOR = 1.8  # from 1.5 to 2, Landau damping converges fastest in the degree


def make_closure(species: SpeciesSolver, model: Fluid) -> Closure:
    if model.closure == "exact":
        return ExactClosure(model.degree, species.dimensions, momentum_spread(species) * _mobility(species))
    origin, widths = _hermite_basis(species)
    if model.damping is not None:
        damping = model.damping * species.context.scales.time
    else:  # the rate at which streaming carries the initial wave from one degree to the next
        speed = max(widths[: species.domain.dimension]) * _mobility(species)
        damping = DAMPING_FACTOR * np.sqrt(model.degree) * speed * _wavenumber(species) if model.degree > 2 else 0
    return WarmClosure(model.degree, widths, origin, float(damping), VACUUM)


def _profiles(species: SpeciesSolver) -> list[ScaledProfile]:
    return [species.profile, *map(species.scaled, species.inflows.values())]


def momentum_spread(species: SpeciesSolver) -> float:
    """The width in momentum that the moments imply."""
    spread, degree = 0.0, species.model.degree
    for profile in _profiles(species):
        moments = {index: value for index, value in profile.moments(min(degree, 2)).items() if any(index)}
        moments |= {index: value for index, value in profile.overrides.items() if sum(index) <= degree}
        least, most, _ = species.domain.statistics(list(moments.values()), f"the moments of {species.model.label}")
        spread = max(
            [spread, *(max(-a, b) ** (1 / sum(index)) for index, a, b in zip(moments, least, most, strict=True))]
        )
    return float(spread)


def _mobility(species: SpeciesSolver) -> float:
    """A bound on ∂G/∂u."""
    if species.model.law is None:
        return 1.0
    u, x = MOMENTUM[: species.dimensions], POSITION[: species.domain.dimension]
    slope = at([jacobian_norm(species.law.G(u, x, TIME)[: len(x)], u)], u=species.profile.centre)
    return float(species.domain.statistics(slope, f"{species.model.label}.law.G")[1][0])


def _hermite_basis(species: SpeciesSolver) -> tuple[list[float], list[float]]:
    """The mean momentum, and the thermal width in each direction, both weighted by the density."""
    count, zero, sums = species.dimensions, (0,) * species.dimensions, np.zeros(1 + 2 * species.dimensions)
    for profile in _profiles(species):
        moments = profile.moments(2)
        first = [profile.density * profile.centre[j] + moments[stepped(zero, j)] for j in range(count)]
        second = [moments[stepped(zero, j, 2)] for j in range(count)]
        sums = sums + species.domain.statistics([profile.density, *first, *second], species.model.label)[2]
    means = sums[1:] / (sums[0] or 1)
    variances = means[count:]
    if variances.min() <= 0:
        if species.model.degree > 2 or variances.max() <= 0:
            raise InputError(
                f"{species.model.label} is warm, but has no thermal speed along {AXES[variances.argmin()]}. Give it "
                "a thermal_speed, lower discretization.momentum_dimensions, or use the exact closure of degree 0."
            )
        variances = np.where(variances > 0, variances, variances.max())  # at degree 2 the width is only a unit
    # Rounded, so that equal widths are equal and a mean of zero is zero on any number of ranks.
    widths = [float(f"{width:.10g}") for width in np.sqrt(variances)]
    return [round(mean / width, 6) * width for mean, width in zip(means[:count], widths, strict=True)], widths


def _wavenumber(species: SpeciesSolver) -> float:
    """The root-mean-square wavenumber of the initial state, or the lowest that the mesh holds."""
    domain, scales = species.domain, species.context.scales
    candidates: list[Scalar] = [
        value
        for each in species.context.problem.species
        for value in (each.profile.density, *each.profile.drift, *each.profile.thermal_speed)
    ]
    candidates += [value for vector in species.context.problem.fields.vectors().values() for value in vector]
    found = [2 * np.pi / max(domain.mesh.upper - domain.mesh.lower) * scales.length]
    for value in scales.inside(candidates):
        if free_symbols([value]) - {"t"}:
            mean = domain.statistics([value], "a profile")[2][0]
            slopes = [derivative([value], x)[0] for x in POSITION[: domain.dimension]]
            try:
                variance, steepness = domain.statistics([(value - mean) ** 2, dot(slopes, slopes)], "a slope")[2]
            except InputError:  # a profile may have a cusp
                continue
            found += [np.sqrt(steepness / variance)] if variance > 1e-28 * mean**2 else []
    return float(max(found))
