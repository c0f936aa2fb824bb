"""Warnings of what is likely to spoil a run, before it starts."""

from collections.abc import Iterator

from femom.coupling.context import Context
from femom.coupling.species import SpeciesComponent
from femom.diagnostics.resolution import Resolution
from femom.problem.species import Particles
from femom.symbolic.expression import is_number
from femom.symbolic.functions import dot
from femom.system.driving import Driving


def light_speed_matters(context: Context, species: SpeciesComponent) -> bool:
    """Normalised units need not count speeds in c, unless there is light."""
    has_light = bool(context.field.magnetic and species.charge)
    return species.model.law is None and (has_light or context.problem.settings.units != "normalized")


def faster_than_light(context: Context, what: str, speed: float) -> str:
    is_normalized = context.problem.settings.units == "normalized"
    cure = 'If your numbers are in SI, set units = "si"' if is_normalized else "Check your units"
    return (
        f"{what} reaches {speed:.3g} times the speed of light. {cure}. For true speeds near c, set relativistic = true."
    )


def advice(context: Context, driving: Driving, resolutions: list[Resolution]) -> Iterator[str]:
    """Yield the warnings. Collective."""
    domain = context.domain
    for species in context.species:
        model, statistics = species.model, species.domain.statistics
        if light_speed_matters(context, species) and not model.relativistic:
            profiles = [species.profile, *species.inflows.values()]
            squares = [value for p in profiles for value in (dot(p.centre, p.centre), *(w * w for w in p.widths))]
            if (speed := statistics(squares, model.label)[1].max() ** 0.5) > 1 + 1e-9:
                yield faster_than_light(context, f"the velocity or thermal speed of {model.label}", speed)
        is_loaded = not isinstance(model, Particles) or model.count
        if is_loaded and not (is_number(model.profile.density) or species.inflows):
            if statistics([species.profile.density], model.label)[1][0] <= 0:
                yield f"{model.label}.density is zero on all of the mesh. Check its position and units."
    for key in () if context.problem.manufactured else driving.idle():
        yield f"{key} is zero at every point of the mesh, at all times. Check its position, or refine the mesh there."
    for component in context.components:
        yield from component.advice()
    yield from (resolution.warning(domain.order) for resolution in resolutions if resolution.cells < resolution.needed)
