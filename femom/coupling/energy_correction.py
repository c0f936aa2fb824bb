"""Holding the total energy at its budget, by a small correction after each step."""

import numpy as np

from femom.arrays import Array
from femom.coupling.context import Context
from femom.coupling.species import SpeciesComponent
from femom.parallel import warn
from femom.system.component import Component
from femom.system.semidiscretization import Semidiscretization
from femom.timestepping.integrator import Integrator

LARGEST_MOVE = 0.05  # along the direction; what that cannot make up is left for later steps
SUSPECT = 0.01  # of the energy


class EnergyCorrection(Component):
    """Moves the state away from its own running mean, and scales the fluids' centres.

    The mean has the mass, charge and div B of every state, so the move keeps those. Energy is convex, so the move
    has leverage on it even when everything is at rest for a moment.
    """

    def __init__(self, context: Context) -> None:
        self._context, self._history = context, context.history

    def initialize(self, system: Semidiscretization, state: Array) -> None:
        # With particles the charge is not linear in the state, so a mean state would not have it.
        self._history.mean_state = None if self._context.problem.particles else state.copy()

    def columns(self, time: float, state: Array) -> dict[str, float]:
        return {"energy_correction": self._history.energy_correction * self._context.scales.energy}

    def _direction(self, state: Array) -> Array:
        mean, ledger = state if self._history.mean_state is None else self._history.mean_state, self._context.ledger
        direction = state - mean
        for species in self._context.all(SpeciesComponent):
            species.block(direction)[:] = species.energy_direction(species.block(state), species.block(mean))
        direction[ledger.block] *= np.array([budget.quantity == "mass" for budget in ledger.slots])
        return direction

    def after_step(self, integrator: Integrator) -> None:
        system, history, state, time = integrator.system, self._history, integrator.state, integrator.clock.time
        if history.mean_state is not None:
            history.mean_state += (state - history.mean_state) / (integrator.clock.steps + 1)
        target, energy = system.expected_energy(state), system.energy(time, state)
        scale = max(abs(energy), abs(history.initial_energy))
        first = error = energy - target
        if not abs(error) > 4e-16 * scale:
            return
        direction, move = self._direction(state), 0.0
        trial = -np.sign(error) * float(np.clip(abs(error) / scale, 1e-7, LARGEST_MOVE))
        for _ in range(8):  # the secant method, which keeps only what brings it closer
            trial_error = system.energy(time, state + trial * direction) - target
            if trial_error == error or trial == move:
                break
            following = trial - trial_error * (trial - move) / (trial_error - error)
            if abs(trial_error) < abs(error):
                move, error = trial, trial_error
            if abs(error) <= 1e-15 * scale:
                break
            trial = float(np.clip(following, -LARGEST_MOVE, LARGEST_MOVE))
        state += move * direction
        if history.energy_correction <= SUSPECT * scale < history.energy_correction + abs(first - error):
            warn(
                f"conserve_energy has by now corrected {SUSPECT:.0%} of the energy, so the run is under-resolved "
                "whatever its energy column shows. Refine the mesh or the step."
            )
        history.energy_correction += abs(first - error)


def energy_correction(context: Context) -> list[Component]:
    return [EnergyCorrection(context)] if context.problem.settings.conserve_energy else []
