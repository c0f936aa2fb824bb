"""Collisions with a fixed background gas."""

import numpy as np

from femom.arrays import Array
from femom.physics.collisions.base import Friction, Operator


class GasCollisions(Operator):
    """∂t g = ν ∂/∂u · ((u − V) g + (T/m) ∂g/∂u): drag towards the gas's velocity V, and diffusion at its temperature T.

    Momentum relaxes at the rate ν, and temperature at 2ν. The operator is linear, so it needs no care in vacuum.
    """

    needs_temperature = False
    has_gas = True

    def frictions(self) -> list[Friction]:
        (own,) = self.species
        variance = self.gas_temperature / own.mass
        return [Friction(own, self.rate, own.closure.kinetic_freedoms, 0, None, self.gas_velocity, variance)]


def langevin_kick(rate: Array, diffusion: Array, step: float) -> tuple[Array, Array, Array]:
    """Return the noise that a particle gathers in a step, under du = −ν u dt + √(2 D) dW and dx = u dt.

    For standard normal a and b, the velocity gains first · a, and the position second · a + third · b. This is exact
    for a step of any length, so particles reach the gas's temperature, and diffuse as fast as they should.
    """
    z = np.maximum(rate * step, 1e-100)
    gained = -np.expm1(-z) / z
    velocity = diffusion * step * gained * (1 + np.exp(-z))
    rest = np.where(z < 0.01, z / 6 - z**3 / 60, (2 - 4 * np.tanh(z / 2) / z) / np.maximum(z, 0.01)) / z
    return np.sqrt(velocity), np.sqrt(velocity) * step * np.tanh(z / 2) / z, np.sqrt(diffusion * step**3 * rest)
