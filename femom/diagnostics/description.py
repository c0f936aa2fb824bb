"""A system in words, for `femom check` and `Simulation.describe`."""

from collections.abc import Iterator

from femom.coupling.sides import Side, solid_markers
from femom.diagnostics.resolution import Resolution
from femom.fields.maxwell import MaxwellSolver
from femom.problem.memory import estimate_memory
from femom.solvers.small_cells import small_width
from femom.system.all_forms import matrix_forms
from femom.system.semidiscretization import System


def describe_problem(system: System) -> list[str]:
    """Return lines on the mesh, the conditions, the fields, the species and the size."""
    problem, mesh = system.problem, system.domain.mesh
    background = f", background {problem.fields.background}" if hasattr(problem.fields, "background") else ""
    memory = estimate_memory(problem, mesh.cell_type, mesh.cell_count)
    unknowns = system.domain.total(system.unknowns)
    return [
        mesh.describe(),
        *(line for side in system.sides for line in _describe_side(system, side)),
        *(f"solid: {key}, which species stay out of" for key, each in problem.materials.items() if not each.plasma),
        f"fields: {type(problem.fields).__name__.lower()}{background}",
        *(f"species {each.name}: {each.describe()}" for each in system.species),
        f"unknowns: {unknowns} at order {system.domain.order}, in about {memory / 1e6:.3g} MB",
    ]


def _describe_side(system: System, side: Side) -> Iterator[str]:
    """Yield a line for its exterior facets, and one for each kind of interior ones."""
    words = {each.name: side.conditions.condition(each.name) for each in system.named}
    if side.markers:
        species = "".join(f", {name} {word}" for name, word in words.items())
        yield f"conditions on {side.key}: fields {side.conditions.fields}{species}"
    mesh = system.domain.mesh
    solid = solid_markers(system.problem, mesh)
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
    counts = [f"{each.cells:.3g} cells per {each.length} of {each.source}" for each in resolutions]
    return f"resolution: {'; '.join(counts) or 'no wavelength, Debye length or skin depth is known in advance'}"


def describe_forms(system: System) -> list[str]:
    """Return lines that say how each form is evaluated."""
    groups: dict[str | None, list[str]] = {None: []}
    for operator in system.operators():
        for label, obstacle in operator.obstacles().items():
            groups.setdefault(obstacle, []).append(label)
    tuned = [*matrix_forms(system), *groups.pop(None)]
    return [
        *[f"tuned terms: {', '.join(tuned)}"] * bool(tuned),
        *(f"assembled by Firedrake, since {obstacle}: {', '.join(labels)}" for obstacle, labels in groups.items()),
    ]


def describe_step(
    system: System, automatic: float, stable: float, unresolved: float, implicit: bool, until: float | None
) -> str:
    """Return a line on the time step. `unresolved` is the accurate step if the oscillations are passed over."""
    settings, unit = system.problem.settings, system.scales.time
    if (step := settings.given_step or automatic * unit) > 1e200:
        return f"time step: {settings.scheme}, limited only by the output interval"
    line = f"time step: {settings.scheme}, {step:.4g} (stable up to {stable * unit:.4g})"
    stiff = "oscillations" if system.oscillations else "collisions" if system.collisions else "conduction"
    line += f", with implicit {stiff}" * implicit
    line += f", {until / step:.3g} steps" if until else ""
    if settings.step is None and (gain := min(stable, unresolved) / automatic) > 2:
        line += f'. If plasma and cyclotron oscillations carry no signal, step = "stable" is {gain:.2g} times longer.'
    if isinstance(system.fields, MaxwellSolver) and not (settings.implicit_small_cells or settings.scheme == "imex"):
        gain = small_width(system.domain) * system.domain.maximum(1 / system.domain.cell_widths)
        if gain > 2 and automatic * system.fields.highest_frequency() > 1:
            line = line.removesuffix(".") + ". Light in a few small cells limits it: try implicit_small_cells = true."
    return line
