"""Warnings of what is likely to spoil a run, before it starts."""

from collections.abc import Iterator

from femom.boundaries.pml.advice import mixed_entrances, thin_layers, unsafe_plasma
from femom.coupling.species import SpeciesSolver
from femom.diagnostics.resolution import Resolution
from femom.fields.maxwell import MaxwellSolver
from femom.problem.fields import Maxwell
from femom.problem.species import Particles
from femom.symbolic.expression import is_number
from femom.symbolic.functions import dot
from femom.system.semidiscretization import System


def light_speed_matters(system: System, species: SpeciesSolver) -> bool:
    """Normalised units need not count speeds in c, unless there is light."""
    has_light = isinstance(system.problem.fields, Maxwell) and bool(species.charge)
    return species.model.law is None and (has_light or system.problem.settings.units != "normalized")


def faster_than_light(system: System, what: str, speed: float) -> str:
    is_normalized = system.problem.settings.units == "normalized"
    cure = 'If your numbers are in SI, set units = "si"' if is_normalized else "Check your units"
    return (
        f"{what} reaches {speed:.3g} times the speed of light. {cure}. For true speeds near c, set relativistic = true."
    )


def advice(system: System, resolutions: list[Resolution]) -> Iterator[str]:
    """Yield the warnings. Collective."""
    domain = system.domain
    for species in system.named:
        model, statistics = species.model, species.domain.statistics
        if light_speed_matters(system, species) and not model.relativistic:
            profiles = [species.profile, *species.inflows.values()]
            squares = [value for p in profiles for value in (dot(p.centre, p.centre), *(w * w for w in p.widths))]
            if (speed := statistics(squares, model.label)[1].max() ** 0.5) > 1 + 1e-9:
                yield faster_than_light(system, f"the velocity or thermal speed of {model.label}", speed)
        is_loaded = not isinstance(model, Particles) or model.count
        if is_loaded and not (is_number(model.profile.density) or species.inflows):
            if statistics([species.profile.density], model.label)[1][0] <= 0:
                yield f"{model.label}.density is zero on all of the mesh. Check its position and units."
    for each in system.fluids.values():
        if domain.order <= each.closure.orders_lost(each.closure.degree):
            yield (
                f"{each.model.label}: the density of the {each.model.closure} closure does not converge at order "
                f"{domain.order} with degree {each.closure.degree}. Raise discretization.order to "
                f"{each.model.default_order()}."
            )
    for key in () if system.problem.manufactured else system.driving.idle():
        yield f"{key} is zero at every point of the mesh, at all times. Check its position, or refine the mesh there."
    if isinstance(system.fields, MaxwellSolver) and system.fields.layers:
        layers, medium = system.fields.layers.layers, system.field.medium
        yield from thin_layers(layers, domain)
        yield from mixed_entrances(layers, medium.permittivity.expression / medium.reluctivity.expression, domain)
        for species in (each for each in system.named if each.charge):
            yield from unsafe_plasma(layers, species, system.problem, domain)
    yield from (each.warning(domain.order) for each in resolutions if each.cells < each.needed)
