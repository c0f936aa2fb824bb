"""A system in words, for `femom check` and `Simulation.describe`."""

from collections.abc import Iterator

from femom.coupling.context import Context
from femom.coupling.sides import Side, solid_markers
from femom.coupling.species import SpeciesComponent
from femom.diagnostics.resolution import Resolution
from femom.problem.memory import estimate_memory
from femom.solvers.small_cells import small_width
from femom.system.compiled import fallback_reasons
from femom.system.semidiscretization import Semidiscretization, equations_of
from femom.timestepping.step_size import Limits


def describe_problem(context: Context, unknowns: int) -> list[str]:
    """Return lines on the mesh, the conditions, the fields, the species and the size."""
    problem, mesh = context.problem, context.domain.mesh
    background = f", background {problem.fields.background}" if hasattr(problem.fields, "background") else ""
    memory = estimate_memory(problem, mesh.cell_type, mesh.cell_count)
    return [
        mesh.describe(),
        *(line for side in context.sides for line in _describe_side(context, side)),
        *(
            f"solid: {key}, which species stay out of"
            for key, material in problem.materials.items()
            if not material.plasma
        ),
        f"fields: {type(problem.fields).__name__.lower()}{background}",
        *(
            f"field {field.name}: {'evolving' if field.evolving else 'solved for in each stage'}"
            for field in problem.own_fields
        ),
        *(f"species {member.name}: {member.describe()}" for member in context.all(SpeciesComponent)),
        f"unknowns: {unknowns} at order {context.domain.order}, in about {memory / 1e6:.3g} MB",
    ]


def _describe_side(context: Context, side: Side) -> Iterator[str]:
    """Yield a line for its exterior facets, and one for each kind of interior ones."""
    words = {member.name: side.conditions.condition(member.name) for member in context.species}
    if side.markers:
        species = "".join(f", {name} {word}" for name, word in words.items())
        yield f"conditions on {side.key}: fields {side.conditions.fields}{species}"
    mesh = context.domain.mesh
    solid = solid_markers(context.problem, mesh)
    kinds = {
        (sum(each in solid for each in mesh.interior_markers[k]), k in side.metal_markers)
        for k in side.interior_markers
    }
    for solids, is_metal in sorted(kinds):
        place = ("a sheet", "the surface of a solid", "a sheet within a solid")[solids]
        species = "".join(
            f", {name} {'transparent' if word == 'open' and not solids else word}" for name, word in words.items()
        )
        yield f"conditions on {side.key}, as {place}: {'metal' if is_metal else 'no metal'}{species * (solids < 2)}"


def describe_resolution(resolutions: list[Resolution]) -> str:
    counts = [
        f"{resolution.cells:.3g} cells per {resolution.length} of {resolution.source}" for resolution in resolutions
    ]
    return f"resolution: {'; '.join(counts) or 'no wavelength, Debye length or skin depth is known in advance'}"


def describe_forms(system: Semidiscretization) -> list[str]:
    """Return lines that say how each form is evaluated."""
    groups: dict[str | None, list[str]] = {None: []}
    for label, reason in fallback_reasons(equations_of(system.unknowns, system.terms)).items():
        groups.setdefault(reason, []).append(label)
    tuned = groups.pop(None)
    return [
        *[f"tuned terms: {', '.join(tuned)}"] * bool(tuned),
        *(f"assembled by Firedrake, since {reason}: {', '.join(labels)}" for reason, labels in groups.items()),
    ]


def describe_step(context: Context, system: Semidiscretization, limits: Limits, until: float | None) -> str:
    """Return a line on the time step."""
    automatic, stable, problem = limits.automatic, limits.stable, context.problem
    settings, unit = context.problem.settings, context.scales.time
    if (step := settings.given_step or automatic * unit) > 1e200:
        return f"time step: {settings.scheme}, limited only by the output interval"
    line = f"time step: {settings.scheme}, {step:.4g} (stable up to {stable * unit:.4g})"
    stiff = "collisions" if problem.collisions else "conduction" if context.field.medium.conductivity else "fields"
    line += f", with implicit {'oscillations' if problem.oscillates_implicitly else stiff}" * limits.implicit
    line += f", {until / step:.3g} steps" if until else ""
    if settings.step is None and (gain := min(stable, limits.unresolved) / automatic) > 2:
        line += f'. If plasma and cyclotron oscillations carry no signal, step = "stable" is {gain:.2g} times longer.'
    if context.field.magnetic and not (settings.implicit_small_cells or settings.scheme == "imex"):
        gain = small_width(context.domain) * context.domain.maximum(1 / context.domain.cell_widths)
        if gain > 2 and automatic * system.wave_frequency > 1:
            line = line.removesuffix(".") + ". Light in a few small cells limits it: try implicit_small_cells = true."
    return line
