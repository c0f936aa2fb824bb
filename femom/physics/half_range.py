"""The moments of the half of a distribution that moves towards a wall, where s = offset + slopes · ξ is positive."""

import math
from collections.abc import Sequence
from functools import cache

from femom.physics.functional import Moments, at_centre, mapped
from femom.physics.indices import Index, first_axis, multi_indices, stepped
from femom.physics.jets import Jet
from femom.symbolic.expression import Scalar, is_zero
from femom.symbolic.functions import apply, dot, maximum, sqrt, where

FAR = 25.0  # standard deviations, beyond which nothing is left of a Gaussian
TINY = 1e-100


class HalfSpace:
    """Where a jet, the velocity along a wall's normal, is positive.

    Its edge is that of the jet's linear part. That costs little, since a flux vanishes at the true edge.
    """

    def __init__(self, velocity: Scalar, dimensions: int) -> None:
        terms = velocity.coefficients if isinstance(velocity, Jet) else {}
        self._zero = (0,) * dimensions
        self.offset = at_centre(velocity)
        self.slopes = [terms.get(stepped(self._zero, axis), 0) for axis in range(dimensions)]
        self.order = max(map(sum, terms), default=0)  # of the jet, as far as it has terms

    def of_gaussian(self, covariance: Sequence[Sequence[Scalar]], degree: int) -> Moments:
        """Return the plain moments of that part of a centred Gaussian of unit mass.

        Integration by parts turns ξ into derivatives of the polynomial and of the step at the edge.
        """
        pulls = [dot(row, self.slopes) for row in covariance]
        size = sum(abs(row[j]) for j, row in enumerate(covariance)) * dot(self.slopes, self.slopes)
        width = sqrt(maximum(dot(pulls, self.slopes), 1e-12 * size + TINY))
        edge = _bounded(-self.offset / width)
        steps = [_beyond(edge), *_hermite(edge, degree, _gaussian(edge))]

        @cache
        def moment(index: Index, derivatives: int) -> Scalar:
            if not any(index):
                return steps[derivatives]
            axis = first_axis(index)
            lower = stepped(index, axis, -1)
            return pulls[axis] / width * moment(lower, derivatives + 1) + sum(
                count * covariance[axis][j] * moment(stepped(lower, j, -1), derivatives)
                for j, count in enumerate(lower)
                if count
            )

        return {index: moment(index, 0) for index in multi_indices(len(covariance), degree)}

    def of_series(self, series: Moments, degree: int) -> Moments:
        """Return the Hermite moments of that part of the series of unit variance whose own are given.

        It is turned so that the edge lies across the first axis, where a recurrence keeps the digits of high degrees.
        """
        length = sqrt(dot(self.slopes, self.slopes) + TINY)
        turn = _onto_first_axis([slope / length for slope in self.slopes])
        turned, edge = mapped(series, turn), _bounded(-self.offset / length)
        plain, weighted = _hermite(edge, degree, 1), _hermite(edge, degree, _gaussian(edge))

        @cache
        def overlap(j: int, k: int) -> Scalar:
            """∫ He_j He_k φ dξ beyond the edge, for j ≥ k."""
            if not j:
                return _beyond(edge)
            return weighted[j - 1] * plain[k] + (k * overlap(j - 1, k - 1) if k else 0)

        half = {
            index: sum(
                turned.get((k, *index[1:]), 0) * (1 / math.factorial(k)) * overlap(max(k, index[0]), min(k, index[0]))
                for k in range(degree + 1 - sum(index[1:]))
            )
            for index in multi_indices(len(self.slopes), degree)
        }
        return mapped(half, turn)


def _bounded(value: Scalar) -> Scalar:
    return maximum(apply("minimum", value, FAR), -FAR)


def _gaussian(z: Scalar) -> Scalar:
    return apply("exp", z * z * -0.5) * (1 / math.sqrt(2 * math.pi))


def _beyond(z: Scalar) -> Scalar:
    return 0.5 - 0.5 * apply("erf", z * math.sqrt(0.5))


def _hermite(z: Scalar, degree: int, factor: Scalar) -> list[Scalar]:
    """Return factor · He_k(z), up to a degree."""
    values = [factor, factor * z]
    for k in range(1, degree):
        values.append(z * values[k] - k * values[k - 1])
    return values


def _onto_first_axis(unit: Sequence[Scalar]) -> list[list[Scalar]]:
    """Return a matrix that is its own inverse and transpose, and takes a unit vector to the first axis."""
    axes, sign = range(len(unit)), where(unit[0] < 0, -1, 1)
    moved = [j for j in axes if not (j and is_zero(unit[j]))]
    matrix: list[list[Scalar]] = [[int(i == j) for j in axes] for i in axes]
    for i in moved:
        for j in moved:
            first, last = unit[min(i, j)], unit[max(i, j)]
            matrix[i][j] = (first * last / (1 + abs(unit[0])) - (i == j)) * sign if i and j else last
    return matrix
