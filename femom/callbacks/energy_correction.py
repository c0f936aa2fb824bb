"""Holding the total energy at its budget, by a small correction after each step."""

import numpy as np

from femom.fem.reference import Array
from femom.parallel import warn
from femom.discretization.system import System

LARGEST_MOVE = 0.05  # along the direction; what that cannot make up is left for later steps
SUSPECT = 0.01  # of the energy


class EnergyCorrection:
    """Moves the state away from its own running mean, and scales the fluids' centres.

    The mean has the mass, charge and div B of every state, so the move keeps those. Energy is convex, so the move
    has leverage on it even when everything is at rest for a moment. `total` sums the size of all corrections.
    """

    def __init__(self, system: System, state: Array) -> None:
        self._system = system
        self.mean = state.copy() if system.charge_is_linear else None
        self.total = 0.0

    def _direction(self, state: Array) -> Array:
        system, mean = self._system, state if self.mean is None else self.mean
        direction = state - mean
        for species, block in zip(system.species, system.blocks):
            direction[block] = species.energy_direction(state[block], mean[block])
        direction[system.totals_block] *= np.array([flow.quantity == "mass" for flow in system.flows])
        return direction

    def __call__(self, time: float, state: Array, steps: int, initial_energy: float) -> None:
        system = self._system
        if self.mean is not None:
            self.mean += (state - self.mean) / (steps + 1)
        target, energy = initial_energy + system.energy_gained(state), system.energy(time, state)
        scale = max(abs(energy), abs(initial_energy))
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
        if self.total <= SUSPECT * scale < self.total + abs(first - error):
            warn(
                f"conserve_energy has by now corrected {SUSPECT:.0%} of the energy, so the run is under-resolved "
                "whatever its energy column shows. Refine the mesh or the step."
            )
        self.total += abs(first - error)
