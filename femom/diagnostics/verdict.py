"""What a run says at its end, if its own books show that it is not to be trusted."""

from femom.coupling.context import Context
from femom.diagnostics.advice import faster_than_light, light_speed_matters
from femom.diagnostics.resolution import Resolution
from femom.parallel import warn
from femom.solvers.small_cells import GradedMass
from femom.system.component import Callback
from femom.timestepping.integrator import Integrator

TOLERATED = 0.01  # of the energy
FIRST_STEPS = 10  # of a run that starts empty, in which it has next to no energy to compare with


class Verdict(Callback):
    def __init__(self, context: Context, resolutions: list[Resolution]) -> None:
        self._context, self._resolutions = context, resolutions
        self._too_fast: set[str] = set()

    def _mean_speeds(self, integrator: Integrator) -> dict[str, float]:
        """Return the root mean square of one component of the velocity, for the species that should stay below c."""
        context = self._context
        totals = [species.whole_totals(integrator.clock.time, integrator.state) for species in context.species]
        return {
            member.model.label: (2 * energy / (member.inertia * mass * member.dimensions)) ** 0.5
            for member, (energy, mass, *_) in zip(context.species, totals)
            if light_speed_matters(context, member) and not member.model.relativistic and energy > 0 and mass > 0
        }

    def start(self, integrator: Integrator, end: float) -> None:
        self._too_fast = {label for label, speed in self._mean_speeds(integrator).items() if speed > 0.999}

    def finish(self, integrator: Integrator, status: str, message: str) -> None:
        context, history, state = self._context, self._context.history, integrator.state
        if status != "finished" or context.problem.manufactured:
            return
        for label, speed in self._mean_speeds(integrator).items():
            if speed > 1 and label not in self._too_fast:
                warn(faster_than_light(context, f"by the end, the mean speed of {label}", speed))
        if integrator.clock.steps < FIRST_STEPS and not history.initial_energy:
            return
        gains = {term: total for term, total in context.ledger.totals(state).items() if term.quantity == "energy"}
        limiters = {term: total for term, total in gains.items() if term.source == "limiter"}
        energy = integrator.system.energy(integrator.clock.time, state)
        true_gains = [abs(total) for term, total in gains.items() if term not in limiters]
        scale = max(abs(history.initial_energy), *true_gains, 0.0) or max(history.peak_energy, abs(energy))
        debye = [
            resolution
            for resolution in self._resolutions
            if resolution.length == "Debye length" and resolution.cells < 1
        ]
        hint = "".join(f" The mesh has {each.cells:.2g} cells per Debye length of {each.source}." for each in debye)
        for term, total in limiters.items():
            if abs(total) > TOLERATED * scale:
                warn(
                    f"the limiter of species.{term.receiver} has changed the energy by {100 * total / scale:+.3g} % "
                    f"({term.column}).{hint} Refine the mesh, or smooth the sharp edges."
                )
        if (electric := context.field.ampere) and isinstance(mass := electric.mass_matrix, GradedMass):
            if (share := mass.added_energy(state[electric.block]) / (history.peak_energy or 1)) > TOLERATED:
                warn(
                    "time.implicit_small_cells has slowed waves that only the small cells resolve, and its term holds "
                    f"{100 * share:.3g} % of the fields' peak energy. Remove it, or refine the rest of the mesh."
                )
        if abs(residual := energy - history.initial_energy - sum(gains.values())) > TOLERATED * scale > 0:
            warn(
                f"the energy has changed by {100 * residual / scale:+.3g} % that no budget explains "
                f"(energy_residual).{hint} Refine the mesh, or lower time.step."
            )
