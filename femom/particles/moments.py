"""Changes of variable on the moments of many particles at once. Arrays are [moment or axis, particle]."""

from math import comb

import numpy as np

from femom.arrays import Array
from femom.particles.equations import ParticleEquations
from femom.physics.indices import multi_indices, stepped

RELATIVISTIC_REACH = 0.4  # of γ m c: the spread in momentum that counts as much as a kernel's width in position


class Algebra:
    """Moments up to a degree, in the order of `multi_indices`."""

    def __init__(self, axes: int, degree: int) -> None:
        self.axes, self.degree, self.indices = axes, degree, multi_indices(axes, degree)
        self.place = {index: k for k, index in enumerate(self.indices)}
        self._binomials: dict[tuple[int, int | None], list[tuple[Array, Array, Array]]] = {}

    def pure(self, axis: int, power: int) -> int:
        """The place of the moment along one axis alone."""
        return self.place[stepped(self.indices[0], axis, power)]

    def _terms(self, axis: int, by: int | None) -> list[tuple[Array, Array, Array]]:
        """For each power of a in the expansion of (ξ_axis + a ξ_by)^κ: the moments, their sources and the factors."""
        if (axis, by) not in self._binomials:
            self._binomials[axis, by] = terms = []
            for k in range(1, self.degree + 1):
                targets = [index for index in self.indices if index[axis] >= k]
                sources = [stepped(index, axis, -k) for index in targets]
                sources = sources if by is None else [stepped(index, by, k) for index in sources]
                places = (np.array([self.place[index] for index in each]) for each in (targets, sources))
                terms.append((next(places), next(places), np.array([[comb(target[axis], k)] for target in targets])))
        return self._binomials[axis, by]

    def shifted(self, moments: Array, amounts: Array, by: int | None = None) -> Array:
        """The moments of ξ + amounts, or of ξ + amounts ξ_by with that axis left as it is."""
        for axis in (each for each in range(self.axes) if each != by):
            before, moments = moments, moments.copy()
            for k, (targets, sources, factors) in enumerate(self._terms(axis, by), 1):
                moments[targets] += factors * amounts[axis] ** k * before[sources]
        return moments

    def offsets(self, moments: Array) -> Array:
        """From each particle's centre to its mean."""
        return moments[1 : 1 + self.axes] / moments[0] if self.degree else np.zeros((self.axes, moments.shape[1]))


class Moments(Algebra):
    """The moments W of one species' particles. The axes of phase space are the momentum's, and then the position's."""

    def __init__(self, equations: ParticleEquations, width: float, relativistic: bool) -> None:
        super().__init__(equations.weight, sum(equations.indices[-1]))
        self.momenta, self.relativistic, self._width = equations.momenta, relativistic, width
        # The axes along which the law and the kernel are expanded in series that have a limited reach.
        self.limited = range(0 if relativistic else self.momenta, self.axes)

    def reach(self, centres: Array, axis: int) -> Array | float:
        """The length along an axis over which the series hold."""
        if axis >= self.momenta:
            return self._width
        return RELATIVISTIC_REACH * np.sqrt(1 + (centres[: self.momenta] ** 2).sum(axis=0))

    def extent(self, moments: Array, axis: int) -> Array:
        """The largest n-th root of an n-th moment along an axis, for a unit weight."""
        weights, powers = np.where(moments[0] > 0, moments[0], np.inf), range(1, self.degree + 1)
        return np.asarray(np.max([(abs(moments[self.pure(axis, n)]) / weights) ** (1 / n) for n in powers], axis=0))

    def sizes(self, centres: Array, moments: Array) -> Array:
        """[limited axis, particle]: the extent over the reach."""
        return np.array([self.extent(moments, axis) / self.reach(centres, axis) for axis in self.limited])
