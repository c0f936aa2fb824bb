"""The last small changes that give new particles exactly the mass, momentum and energy that a fluid has lost."""

from collections.abc import Callable

import numpy as np

from femom.arrays import Array
from femom.particles.species import ParticleSpecies

LARGEST_STRETCH = 0.5  # of the momenta about their mean in a cell


def _stretch(excess: Callable[[Array], Array], shape: tuple[int, ...], tolerance: Array) -> Array:
    """Return the stretches at which each excess of energy vanishes, by Newton's method with a fixed difference."""
    stretch = np.zeros(shape)
    for _ in range(6):
        now = excess(stretch)
        slope = (excess(stretch + 1e-3) - now) / 1e-3
        useful = (abs(now) > tolerance) & (abs(slope) > 1e3 * tolerance)
        if not useful.any():
            break
        stretch = np.clip(stretch - useful * now / np.where(useful, slope, 1), -LARGEST_STRETCH, LARGEST_STRETCH)
    return stretch


def match(species: ParticleSpecies, rows: Array, groups: Array, wanted: Array, rest: Array, time: float) -> None:
    """Shift and stretch the momenta in place, so that each group of rows has its totals. Collective.

    `wanted` is [group, TOTALS]. All particles together then take on `rest`, and what a group could not.
    """
    count, column, total = species.dimensions, species.equations.weight, species.domain.total
    momenta, weights = rows[:, :count], rows[:, column]

    def sums(values: Array) -> Array:
        return np.column_stack([np.bincount(groups, each, len(wanted)) for each in values.T])

    def energies(stretch: Array) -> Array:
        trial = rows.copy()
        trial[:, :count] += stretch * apart
        return species.pointwise(species.total_expressions[:1], trial, time)

    def totals() -> Array:
        return species.pointwise(species.total_expressions, rows, time)

    masses = wanted[:, 1:2]
    apart = momenta - (sums(momenta * weights[:, None]) / masses)[groups]
    # Where a density of both signs all but cancels, the mean of what was lost may lie anywhere.
    reach = np.sqrt(sums(apart**2 * weights[:, None]) / masses)
    momenta += np.clip((wanted - sums(totals()))[:, 2 : 2 + count] / (masses * species.inertia), -reach, reach)[groups]
    energy = wanted[:, :1]
    momenta += _stretch(lambda s: sums(energies(s[groups])) - energy, energy.shape, 1e-11 * abs(energy))[groups] * apart

    whole = total(wanted.sum(axis=0) + rest)
    rows[:, column:] *= whole[1] / total(weights.sum())
    momenta += (whole - total(totals().sum(axis=0)))[2 : 2 + count] / (whole[1] * species.inertia)
    momenta += _stretch(lambda s: np.array(total(energies(s).sum()) - whole[0]), (), 1e-11 * abs(whole[0])) * apart
