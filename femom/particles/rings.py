"""Particles in a body of revolution, where each stands for a ring.

The inertial forces are singular on the axis. So for one step a particle moves in Cartesian axes, which start in its own
meridian, and it has one more unknown: its offset from that plane. After the step the axes turn to its new meridian.
"""

import numpy as np

from femom.arrays import Array
from femom.particles.equations import ParticleEquations
from femom.particles.grid import Grid
from femom.particles.kernel import Stencil

SAMPLES = 200  # between two nodes


class Rings:
    """`rows` and `offsets` are those of a stage. `turned` has the rows as they are in each particle's own meridian."""

    def __init__(self, equations: ParticleEquations, radial: int, rows: Array, offsets: Array) -> None:
        self._radial, self._place = radial, equations.momenta + radial
        radii = np.hypot(rows[:, self._place], offsets)
        self._cos = np.divide(rows[:, self._place], radii, out=np.ones(len(rows)), where=radii > 0)
        self._sin = np.divide(offsets, radii, out=np.zeros(len(rows)), where=radii > 0)
        self.turned = rows.copy()
        self.turned[:, self._place] = radii
        self.turned[:, radial], self.turned[:, 2] = self._rotated(rows[:, radial], rows[:, 2], -1)

    def _rotated(self, radial: Array, azimuthal: Array, sense: int) -> tuple[Array, Array]:
        sin = sense * self._sin
        return self._cos * radial - sin * azimuthal, sin * radial + self._cos * azimuthal

    def turn_back(self, rates: Array, azimuthal_speeds: Array) -> Array:
        """Take the rates of the turned rows to the stage's axes, in place. Return those of the offsets."""
        rates[:, self._radial], rates[:, 2] = self._rotated(rates[:, self._radial], rates[:, 2], 1)
        rates[:, self._place], offsets = self._rotated(rates[:, self._place], azimuthal_speeds, 1)
        return offsets


def vector_factors(grid: Grid, stencil: Stencil, radial: int) -> Array:
    """Return [node, component]: what a vector's mean over a node's stencil needs, to be its mean around a ring.

    The radial and azimuthal directions turn within the kernel, so those components vanish on the axis. The factor is
    the node's radius over its stencil's mean radius, with which a field that is linear in r is gathered exactly.
    """
    radii = grid.origin[radial] + stencil.spacing * np.arange(grid.shape[radial])
    fractions, width = (np.arange(SAMPLES) + 0.5) / SAMPLES, len(stencil.polynomials)
    offsets = np.concatenate([fractions + width // 2 - 1 - j for j in range(width)])
    weights = np.concatenate([polynomial(fractions) for polynomial in stencil.polynomials])
    reached = np.maximum(radii[:, None] + stencil.spacing * offsets, 0)
    factors = np.ones((grid.size, 3))
    ratios = radii * (reached @ weights) / np.maximum(reached**2 @ weights, 1e-100)
    factors[:, [radial, 2]] = ratios[np.arange(grid.size) // grid.strides[radial] % grid.shape[radial], None]
    return factors
