"""Holding the total energy at its budget, by a small correction after each step."""

import numpy as np

from femom.arrays import Array
from femom.parallel import warn
from femom.system.semidiscretization import System
from femom.timestepping.integrator import Callback, Integrator

LARGEST_MOVE = 0.05  # along the direction; what that cannot make up is left for later steps
SUSPECT = 0.01  # of the energy


class EnergyCorrection(Callback):
    """Moves the state away from its own running mean, and scales the fluids' centres.

    The mean has the mass, charge and div B of every state, so the move keeps those. Energy is convex, so the move
    has leverage on it even when everything is at rest for a moment.
    """

    def __init__(self, system: System, state: Array) -> None:
        self._system = system
        # With particles the charge is not linear in the state, so a mean state would not have it.
        system.history.mean_state = None if len(system.particles) > len(system.handed) else state.copy()

    def _direction(self, state: Array) -> Array:
        system = self._system
        mean = state if system.history.mean_state is None else system.history.mean_state
        direction = state - mean
        for species, block in zip(system.species, system.blocks):
            direction[block] = species.energy_direction(state[block], mean[block])
        direction[system.budget_block] *= np.array([term.quantity == "mass" for term in system.budget_terms])
        return direction

    def after_step(self, integrator: Integrator) -> None:
        system, history, state, time = self._system, self._system.history, integrator.state, integrator.clock.time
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
