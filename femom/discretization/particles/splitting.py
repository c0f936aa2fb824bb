"""Cutting particles in two, so that the halves together have the same moments."""

from functools import cache

import numpy as np

from femom.arrays import Array
from femom.discretization.particles.moments import Moments
from femom.physics.indices import stepped


@cache
def _difference(degree: int) -> Array:
    """The matrix from the moments of a polynomial on (−1, 1) to those of its right half less those of its left."""
    powers = np.add.outer(np.arange(degree + 1), np.arange(degree + 1))
    even, odd = (np.where(powers % 2 == parity, 2 / (powers + 1), 0) for parity in (0, 1))
    return odd @ np.linalg.inv(even)


class Cut:
    """Cuts particles through their means, across one axis s of phase space.

    A particle is sheared until no other axis is correlated with s. Each moment in those other axes is then taken to be
    a polynomial in s, over the particle's extent, and integrated over either half. So a filament is cut across its
    length, a curved one into halves of different slopes, and each half has over a fifth of the weight.
    """

    def __init__(self, algebra: Moments, axis: int) -> None:
        self._algebra, self._axis, indices = algebra, axis, algebra.indices
        self._powers = np.array([index[axis] for index in indices])
        others = [stepped(index, axis, -index[axis]) for index in indices]
        self._along = [algebra.pure(axis, power) for power in self._powers]
        self._across = [algebra.place[each] for each in others]
        self._crossed = [algebra.place[stepped(stepped(indices[0], axis), each)] for each in range(algebra.axes)]
        self._matrix = np.zeros((len(indices), len(indices)))
        for row, other in enumerate(others):
            for power, entry in enumerate(_difference(algebra.degree - sum(other))[self._powers[row]]):
                self._matrix[row, algebra.place[stepped(other, axis, power)]] = entry

    def __call__(self, moments: Array) -> Array:
        """From moments about the mean to those of the halves about the same point: all left ones, then all right."""
        algebra, axis = self._algebra, self._axis
        extent, weights = algebra.extent(moments, axis), moments[0]
        slopes = moments[self._crossed] / np.maximum(moments[self._crossed[axis]], weights * extent**2 / 4)
        units = weights * ((np.sqrt(3) * extent) ** np.arange(algebra.degree + 1)[:, None])[self._powers]
        upright = algebra.shifted(moments, -slopes, axis) / units
        # The part that is a product of a shape along s and one across it is shared as the weight is.
        across = upright[self._across]
        difference = self._matrix @ (upright - upright[self._along] * across)
        difference += (self._matrix[self._along] @ upright) * across
        difference = algebra.shifted(difference * units, slopes, axis)
        return np.concatenate([moments - difference, moments + difference], axis=1) / 2
