"""Cutting particles in two, so that the halves together have the same moments."""

import numpy as np

from femom.arrays import Array
from femom.particles.moments import Algebra, Moments
from femom.physics.indices import Index, first_axis, stepped

NODES = 10  # of the quadrature rule that stands for a particle along the cut axis
BLADE = 0.3  # standard deviations: the mass nearer to the cut than this is shared by both halves
PLAUSIBLE = 1.8  # standard deviations: no n-th moment of a usual distribution is more than this to the power n
KEPT_VARIANCE = 0.1  # of the variance across the cut axis: the least that each half is left with
SLACK = 0.01  # of an axis's whole variance: a thin filament's variance across itself is no more accurate than that


def _quadrature(skewness: Array, kurtosis: Array | None) -> tuple[Array, Array]:
    """Nodes and positive weights [particle, node] with mean 0, variance 1 and these moments (Golub and Welsch).

    The moments fix the first terms of the orthogonal polynomials' recurrence. The rest are like Legendre's, with a
    tail that is cut off smoothly.
    """
    second = np.full(len(skewness), 0.8) if kurtosis is None else np.maximum(kurtosis - 1 - skewness**2, 0.2)
    jacobi, k = np.zeros((len(skewness), NODES, NODES)), np.arange(2, NODES)
    jacobi[:, k, k], jacobi[:, k, k - 1] = skewness[:, None] / 2, np.sqrt(np.maximum(second, 0.77))[:, None]
    jacobi[:, 1, 0], jacobi[:, 1, 1], jacobi[:, 2, 1] = 1, skewness, np.sqrt(second)
    nodes, vectors = np.linalg.eigh(jacobi)
    return nodes, vectors[:, 0] ** 2


class Cut:
    """Cuts particles through their means, across one axis s of phase space. All moments are about those means.

    A particle is sheared until no other axis is correlated with s. Along s it is taken to be a positive distribution
    with its moments, and its moments in the other axes to be polynomials in s. So a filament is cut across its length,
    a curved one into halves of different slopes. Only the difference of the halves comes from this model.
    """

    def __init__(self, algebra: Moments, axis: int) -> None:
        self._algebra, self._axis, indices = algebra, axis, algebra.indices
        self._powers = np.array([index[axis] for index in indices])
        self._crossed = [algebra.place[stepped(stepped(indices[0], axis), each)] for each in range(algebra.axes)]
        self._variances = [algebra.pure(each, 2) for each in range(algebra.axes)]
        self._others = others = Algebra(algebra.axes - 1, algebra.degree)
        self._other_places = [others.place[index[:axis] + index[axis + 1 :]] for index in indices]

        def place(other: Index, power: int) -> int:
            return algebra.place[(*other[:axis], power, *other[axis:])]

        self._across = [place(other, 0) for other in others.indices]
        self._series = []  # for each degree in the other axes: the places [moment, power of s], and those in `others`
        for degree in range(algebra.degree + 1):
            rows = [k for k, other in enumerate(others.indices) if sum(other) == degree]
            powers = range(algebra.degree - degree + 1)
            self._series.append((np.array([[place(others.indices[k], n) for n in powers] for k in rows]), rows))

    def _slack(self, moments: Array) -> Array:
        """[axis, particle]: the variance that may be an error of truncation, or of round-off."""
        return SLACK * abs(moments[self._variances] / moments[0]) + 1e-24

    def repair(self, moments: Array) -> Array:
        """Replace, in place, the moments that cuts would only amplify. Return which particles that has changed.

        Truncation errors can leave moments that belong to no usual distribution. Those above degree 2 then become a
        Gaussian's, and a negative variance along s becomes zero. The mass and the mean stay.
        """
        algebra, variance = self._algebra, moments[self._variances[self._axis]]
        hollow = variance <= 0
        if algebra.degree > 2:
            slopes = moments[self._crossed] / np.where(hollow, np.inf, variance)
            upright, orders = algebra.shifted(moments, -slopes, self._axis) / moments[0], np.array(algebra.indices)
            widths = PLAUSIBLE * np.sqrt(abs(upright[self._variances]) + self._slack(moments))
            higher = orders.sum(axis=1) > 2
            hollow |= (abs(upright[higher]) > np.exp(orders[higher] @ np.log(widths))).any(axis=0)
        if hollow.any():
            mended = moments[:, hollow] / moments[0, hollow]
            mended[self._powers > 0] *= variance[hollow] > 0
            for k, index in enumerate(algebra.indices):
                if sum(index) > 2:  # Isserlis's theorem
                    first = stepped(algebra.indices[0], first_axis(index))
                    rest = stepped(index, first_axis(index), -1)
                    mended[k] = sum(
                        count * mended[algebra.place[stepped(first, j)]] * mended[algebra.place[stepped(rest, j, -1)]]
                        for j, count in enumerate(rest)
                        if count
                    )
            moments[:, hollow] = mended * moments[0, hollow]
        return hollow

    def __call__(self, moments: Array) -> Array:
        """Return the moments of all the left halves, and then of all the right ones."""
        algebra, axis, degree = self._algebra, self._axis, self._algebra.degree
        slopes = moments[self._crossed] / moments[self._crossed[axis]]
        units = (
            moments[0]
            * (np.sqrt(moments[self._variances[axis]] / moments[0]) ** np.arange(degree + 1)[:, None])[self._powers]
        )
        upright = algebra.shifted(moments, -slopes, axis) / units
        along = upright[self._series[0][0][0]]
        nodes, weights = _quadrature(along[3] if degree > 2 else np.zeros(1), along[4] if degree > 3 else None)
        powers, signs = nodes[:, None] ** np.arange(degree + 1)[:, None], np.clip(nodes / BLADE, -1, 1)
        rule = powers, weights[:, None], signs[:, None]  # [particle, power or 1, node]
        difference = self._difference(upright, upright[self._across, :, None], *rule)
        if degree > 2:
            detail = self._difference(upright, self._profiles(upright, *rule[:2]), *rule) - difference
            difference += detail * self._safe_share(upright, difference + detail, self._slack(moments))
        difference = algebra.shifted(difference * units, slopes, axis)
        return np.concatenate([moments - difference, moments + difference], axis=1) / 2

    def _profiles(self, upright: Array, powers: Array, weights: Array) -> Array:
        """The moments in the other axes at each node: [moment, particle, node].

        Their mean, and their moments about that mean, are the polynomials in s that have the particle's moments.
        """
        others, weighted = self._others, powers * weights
        central, mean = np.zeros((2, len(others.indices), *weights[:, 0].shape))
        central[0], profiles = 1, central
        for places, rows in self._series[1:]:
            terms = slice(places.shape[1])
            missing = upright[places].T - weighted[:, terms] @ profiles[rows].transpose(1, 2, 0)
            coefficients = np.linalg.solve(weighted[:, terms] @ powers[:, terms].swapaxes(1, 2), missing)
            (mean if rows[0] == 1 else central)[rows] = np.einsum("pkm,pkn->mpn", coefficients, powers[:, terms])
            flat = others.shifted(central.reshape(len(central), -1), mean[1 : 1 + others.axes].reshape(others.axes, -1))
            profiles = flat.reshape(central.shape)
        return profiles

    def _difference(self, upright: Array, profiles: Array, powers: Array, weights: Array, signs: Array) -> Array:
        """The right half's moments less the left's. What the model leaves out is shared as the weight is."""
        lean = (weights * signs).sum(axis=-1, keepdims=True)
        table = (powers * weights * (signs - lean)) @ (profiles * np.ones(NODES)).transpose(1, 2, 0)
        return table[:, self._powers, self._other_places].T + lean[:, 0, 0] * upright

    def _safe_share(self, upright: Array, difference: Array, slack: Array) -> Array:
        """How much of the other axes' dependence on s leaves both halves a positive variance across s."""
        algebra, axis = self._algebra, self._axis
        plain, share = np.maximum(upright[self._variances], 0) + slack, np.ones_like(slack)
        for half in (upright - difference, upright + difference):
            means = algebra.offsets(half)
            crossed = half[self._crossed] / half[0] - means * means[axis]
            left = half[self._variances] / half[0] - means**2 - crossed**2 / np.maximum(crossed[axis], 0.01) + slack
            # It is concave in the share, so the chord is a bound.
            share = np.minimum(share, (1 - KEPT_VARIANCE) * plain / np.maximum(plain - left, 1e-3 * plain))
        return np.delete(share, axis, axis=0).min(axis=0)
