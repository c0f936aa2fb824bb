"""Finding neighbours in phase space, and merging them with their mass, momentum and energy kept.

Groups are arrays [member, entry of a row, group], whose members lie on the same side of any periodic seam.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from femom.arrays import Array
from femom.particles.moments import Moments

BINS_PER_UNIT = 32  # of the curve that orders phase space


@cache
def _spaced_bits(axes: int) -> Array:
    """Each small number with its bits moved apart, to leave room for those of the other axes."""
    bits = min(62 // axes, 14)
    return np.sum([((np.arange(2**bits) >> bit) & 1) << (bit * axes) for bit in range(bits)], axis=0)


def curve_order(points: Array, nodes: Array, ids: Array) -> Array:
    """Sort points [axis, particle] by node, and then along Morton's curve, which keeps most neighbours together."""
    table = _spaced_bits(len(points))
    bins = np.floor(points * BINS_PER_UNIT).astype(np.int64) & (len(table) - 1)
    return np.lexsort([ids, (table[bins] << np.arange(len(bins))[:, None]).sum(axis=0), nodes])


def local_minima(costs: Array, reach: int) -> Array:
    """The places of the finite costs that are the least of all within reach."""
    least = np.isfinite(costs)
    for step in range(1, reach + 1):
        least[step:] &= costs[step:] < costs[:-step]
        least[:-step] &= costs[:-step] <= costs[step:]
    return np.flatnonzero(least)


def cheapest(comm: Any, costs: Array, count: int) -> Array:
    """Which of this rank's costs, none negative, are among the `count` least of all ranks. Collective."""
    bits = costs.view(np.int64)  # these sort as the numbers do
    ordered, low, high = np.sort(bits), 0, int(np.array(np.inf).view(np.int64))
    while low < high:
        middle = (low + high) // 2
        enough = comm.allreduce(int(ordered.searchsorted(middle, "right"))) >= count
        low, high = (low, middle) if enough else (middle + 1, high)
    return bits <= low


def _sum_about_mean(algebra: Moments, groups: Array) -> tuple[Array, Array]:
    """Each group's mean, and the moments about it of each member."""
    centres, moments = groups[:, : algebra.axes], groups[:, algebra.axes :]
    apart = centres - centres[0]
    mean = sum(moment[0] * (away + algebra.offsets(moment)) for away, moment in zip(apart, moments)) / moments[
        :, 0
    ].sum(axis=0)
    return centres[0] + mean, np.array([algebra.shifted(moment, away - mean) for away, moment in zip(apart, moments)])


def two_into_one(algebra: Moments, groups: Array, energy: Callable[[Array], Array]) -> Array:
    """From degree 2, one particle has all the moments of both. `energy` is that of each of [entry, particle].

    A relativistic energy is not a polynomial, so the variance of the momentum makes up its higher terms.
    """
    merged = np.concatenate([(found := _sum_about_mean(algebra, groups))[0], found[1].sum(axis=0)])
    if algebra.relativistic:
        variances = [algebra.axes + algebra.pure(axis, 2) for axis in range(algebra.momenta)]
        heat = np.zeros_like(merged)
        heat[: algebra.axes], heat[variances] = merged[: algebra.axes], abs(merged[variances])
        missing, leverage = sum(map(energy, groups)) - energy(merged), energy(heat)
        merged[variances] += heat[variances] * (missing / np.where(leverage > 0, leverage, np.inf))
    return merged[None]


def three_into_two(algebra: Moments, groups: Array, energy: Callable[[Array], Array], guess: Array) -> Array:
    """Below degree 2, two equal particles lie on either side of the mean, along the group's longest axis.

    They keep the spread in position, too. `guess` [axis, group] is any direction, to search for that axis from.
    """
    u, x = slice(algebra.momenta), slice(algebra.momenta, algebra.axes)
    weights = groups[:, algebra.axes]
    shares, mean = (weights / weights.sum(axis=0))[:, None], _sum_about_mean(algebra, groups)[0]
    offsets = np.array([algebra.offsets(each) for each in groups[:, algebra.axes :]])
    apart = groups[:, : algebra.axes] + offsets - mean
    variances = [(shares * apart[:, part] ** 2).sum(axis=(0, 1)) for part in (u, x)]
    noise = 1e-14 * (mean[u] ** 2).sum(axis=0) + 1e-28, 1e-14  # smaller variances may be round-off
    scaled = np.concatenate([apart[:, p] / np.sqrt(a + b) for p, a, b in zip((u, x), variances, noise)], axis=1)
    for _ in range(8):
        guess = 1e-3 * guess + (shares * scaled * (scaled * guess).sum(axis=1, keepdims=True)).sum(axis=0)
    along_u, along_x = (guess[part] / np.linalg.norm(guess[part], axis=0) for part in (u, x))
    if algebra.relativistic:  # as in a decay into two bodies, and written so that no digits cancel
        momenta = mean[u] + apart[:, u]
        gammas = np.sqrt(1 + (momenta**2).sum(axis=1))
        rises = ((momenta - momenta[0]) * (momenta + momenta[0])).sum(axis=1) / (gammas + gammas[0])
        rise = (shares[:, 0] * rises).sum(axis=0)
        variances[0] -= (shares[:, 0] * (rises - rise) ** 2).sum(axis=0)
        variances[0] /= 1 - ((mean[u] * along_u).sum(axis=0) / (gammas[0] + rise)) ** 2
    away = np.concatenate([along_u * np.sqrt(variances[0].clip(0)), along_x * np.sqrt(variances[1])])
    pair = np.zeros((2, *groups.shape[1:]))
    pair[:, : algebra.axes], pair[:, algebra.axes] = [mean - away, mean + away], weights.sum(axis=0) / 2
    if algebra.degree == 1:
        offset = np.sqrt((shares * offsets[:, u] ** 2).sum(axis=(0, 1)))
        return _with_energy(algebra, pair, along_u * offset, energy, np.sum([*map(energy, groups)], axis=0))
    return pair


def _with_energy(algebra: Moments, pair: Array, move: Array, energy: Callable[[Array], Array], wanted: Array) -> Array:
    """At degree 1 a centre that is off the mean in momentum lowers the energy. Scale such a move to reach `wanted`."""
    centred = sum(map(energy, pair))
    for _ in range(20 if algebra.relativistic and move.any() else 1):
        moved = pair.copy()
        moved[:, : algebra.momenta] += move
        moved[:, algebra.axes + 1 : algebra.axes + 1 + algebra.momenta] -= move * pair[:, algebra.axes, None]
        fall = centred - sum(map(energy, moved))
        move = move * np.sqrt(((centred - wanted) / np.where(fall > 0, fall, np.inf)).clip(0.25, 4))
    return moved
